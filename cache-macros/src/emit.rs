//! Pieces of code that reads and writes share.

use proc_macro2::{Ident, Span, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::{Error, Expr, Index, Result};

use crate::function::{Function, Input, RENAMED_SELF, with_receiver};
use crate::options::Options;
use crate::tokens::{code, find_ident, find_self, generated};
use crate::types;

/// The inputs that are handed to the body as one tuple, which has them in reverse order: a tuple
/// drops its fields first to last, and a function its parameters last to first.
pub(crate) struct Handover<'a> {
    function: &'a Function,
    /// The arguments that an option names, and that are in use even if the body ignores them.
    named: Vec<&'a Ident>,
    /// In the order of the signature, each with the name under which the body gets it.
    pub(crate) inputs: Vec<(&'a Input, Ident)>,
    pub(crate) receiver: Option<Ident>,
}

impl<'a> Handover<'a> {
    /// A plain `self` is captured unless `captures_nothing`, and then gets another name.
    pub(crate) fn new(
        function: &'a Function,
        options: &TokenStream,
        captures_nothing: bool,
    ) -> Self {
        let receiver = function.receiver.as_ref().and_then(|input| {
            if input.ident != "self" {
                return Some((input, input.ident.clone()));
            }
            captures_nothing
                .then(|| (input, Ident::new(RENAMED_SELF, generated(input.ident.span()))))
        });
        let others = function.inputs.iter().map(|input| (input, input.ident.clone()));
        let idents = function.inputs.iter().map(|input| &input.ident);
        Self {
            function,
            named: idents
                .filter(|ident| find_ident(options.clone(), &ident.to_string()).is_some())
                .collect(),
            inputs: receiver.clone().into_iter().chain(others).collect(),
            receiver: receiver.map(|(_, name)| name),
        }
    }

    /// A tuple of what `field` makes of each input, its name in the body, and its index.
    pub(crate) fn tuple<T: ToTokens>(
        &self,
        field: impl Fn(&Input, &Ident, Index) -> T,
    ) -> TokenStream {
        let fields = self
            .inputs
            .iter()
            .rev()
            .enumerate()
            .map(|(index, (input, name))| field(input, name, index.into()));
        code!((#(#fields,)*))
    }

    pub(crate) fn pack(&self) -> TokenStream {
        let tuple = self.tuple(|input, _, _| input.ident.clone());
        code!(#[allow(clippy::used_underscore_binding)] let __cache_inputs = #tuple;)
    }

    /// A `let` for each input, in the order of the signature.
    pub(crate) fn unpack(
        &self,
        binding: impl Fn(&Input, &Ident, Index) -> TokenStream,
    ) -> TokenStream {
        let indices = (0..self.inputs.len()).rev();
        self.inputs
            .iter()
            .zip(indices)
            .map(|((input, name), index)| binding(input, name, index.into()))
            .collect()
    }

    /// The user's body as an `async` block over `__cache_inputs`.
    pub(crate) fn body(&self) -> TokenStream {
        let Self { function, named, .. } = self;
        let (output, rebinding) = (types::nameable(&function.output), &function.rebinding);
        let bindings = self.unpack(|Input { mutability, lints, .. }, name, index| {
            code!(#(#lints)* #[allow(clippy::no_effect_underscore_binding)] let #mutability #name = __cache_inputs.#index;)
        });
        let (capture, body) = match &function.receiver {
            Some(Input { ident, .. }) if ident == "self" && self.receiver.is_some() => {
                (None, with_receiver(function.body.clone(), self.receiver.as_ref()))
            }
            Some(Input { ident, .. }) if ident == "self" => {
                (Some(code!(let _ = &#ident;)), function.body.clone())
            }
            _ => (None, function.body.clone()),
        };
        // This settles the block's type, so that `?` and `return` can be checked.
        let settle = quote_spanned! {value_span(function)=>
            if let ::core::option::Option::Some(__cache_output) = ::core::option::Option::None::<#output> {
                return __cache_output;
            }
        };
        code! {
            async move {
                #settle
                #capture
                #bindings
                #rebinding
                #(#[allow(clippy::used_underscore_binding)] let _ = &#named;)*
                let __cache_output: #output = #body;
                #[allow(unreachable_code)]
                __cache_output
            }
        }
    }
}

/// The `Option<&Cache>` that the options choose.
pub(crate) fn cache(options: &Options, function: &Function) -> TokenStream {
    let Some(cache) = &options.cache else { return code!(::core::option::Option::None) };
    let expr = function.localize(&cache.value);
    quote_spanned!(generated(cache.name.span())=> ::core::option::Option::Some(&(#expr)))
}

/// Refuses an option that uses `self` in a function without one, as a block's option may.
pub(crate) fn check_receiver<'a>(
    function: &Function,
    expressions: impl IntoIterator<Item = &'a Expr>,
) -> Result<()> {
    let used = expressions.into_iter().find_map(|expr| find_self(expr.to_token_stream()));
    let Some(used) = used.filter(|_| function.receiver.is_none()) else { return Ok(()) };
    let name = &function.item.sig.ident;
    let message = format!(
        "this option uses `self`, but `{name}` has none; give it a receiver, or in a `#[cache_proxy]` name it in `exclude(..)`"
    );
    Err(Error::new(used.span(), message))
}

/// Where an error about the stored value should point.
pub(crate) fn value_span(function: &Function) -> Span {
    match &function.item.sig.output {
        syn::ReturnType::Default => generated(function.item.sig.ident.span()),
        syn::ReturnType::Type(..) => {
            generated(syn::spanned::Spanned::span(types::value_of(&function.output)))
        }
    }
}
