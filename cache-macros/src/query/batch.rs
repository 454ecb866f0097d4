//! `batch(..)`: checking it against the signature, and its expansion.
//!
//! The list leaves the key, and is an input by value: each run of the body gets a `Vec` of its own.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, Expr, Result, Type};

use super::{Query, background, hazards};
use crate::emit::{self, Handover};
use crate::function::{Function, Input, Passing};
use crate::options::{Batch, bare, string};
use crate::tokens::{code, find_ident, generated, suggestion, uses_variable};
use crate::{tags, types};

/// Collections that are often mistaken for a list.
const OTHER_COLLECTIONS: &[&str] =
    &["HashSet", "BTreeSet", "VecDeque", "Option", "Box", "Arc", "Cow"];

impl Query<'_> {
    fn list(&self, batch: &Batch) -> Result<&Input> {
        let (name, function) = (batch.list.unraw().to_string(), self.function);
        function.input(&name).ok_or_else(|| {
            let fix = suggestion(&name, &function.input_names(), "arguments");
            let message = format!("`{}` has no argument `{name}`; {fix}", function.item.sig.ident);
            Error::new(batch.list.span(), message)
        })
    }

    pub(super) fn check_batch(&self, batch: &Batch) -> Result<()> {
        let (Batch { element, list: name, .. }, list) = (batch, self.list(batch)?);
        let collection = pointee(&list.ty).unwrap_or(types::bare(&list.ty));
        let is_list = match types::last_segment(collection) {
            Some(segment) => {
                let is_parameter = types::bounds_of(collection, &self.function.item.sig.generics);
                is_parameter.is_none() && !OTHER_COLLECTIONS.iter().any(|it| segment.ident == it)
            }
            None => matches!(collection, Type::Slice(_)),
        };
        if !is_list || types::contents(&list.ty).mutable_borrow.is_some() {
            let message = format!(
                "the body gets a list of the missing ids in the place of `{name}`, so that must be a `&[Id]` or a `Vec<Id>`"
            );
            return Err(Error::new_spanned(&list.ty, message));
        }
        if self.function.input(&element.unraw().to_string()).is_some() {
            let message = format!(
                "`{element}` is an argument already; give one id another name, as in `batch(one in {name})`"
            );
            return Err(Error::new(element.span(), message));
        }
        if let Some(skipped) =
            self.options.skip.iter().find(|it| !it.inherited && it.value == *name)
        {
            let message = format!(
                "each id of `{name}` is in the key of its own entry; remove `{name}` from `skip`"
            );
            return Err(Error::new(skipped.value.span(), message));
        }
        self.check_names_in_batch(batch)?;
        self.check_batch_output(batch)?;
        self.check_merged_inputs(batch)?;
        self.check_captured_self("batch")
    }

    fn check_names_in_batch(&self, Batch { element, list, .. }: &Batch) -> Result<()> {
        for expr in self.key_expressions() {
            if let Some(used) = variable(expr, list).or(variable(expr, element)) {
                let message = format!(
                    "the key of each entry ends with its own `{element}` already; leave `{used}` out of this"
                );
                return Err(Error::new(used.span(), message));
            }
        }
        let names_list = |tag: &Expr| match string(tag) {
            Some(text) => {
                ["}", ":", "."].iter().any(|end| text.value().contains(&format!("{{{list}{end}")))
            }
            None => variable(tag, list).is_some(),
        };
        let Some(tag) = self.options.tags.iter().find(|tag| names_list(tag)) else { return Ok(()) };
        let message = format!(
            "a tag belongs to the entry of one id, which other lists share; name `{element}` in the place of `{list}`"
        );
        Err(Error::new_spanned(tag, message))
    }

    fn check_batch_output(&self, batch: &Batch) -> Result<()> {
        let value = types::value_of(&self.function.output);
        let is_vec = types::last_segment(value).is_some_and(|it| it.ident == "Vec");
        let message = if types::contents(&self.function.output).has_impl_trait {
            "a batch takes its value apart by id; write its type out, as a `HashMap`, a `BTreeMap` or a `Vec`".into()
        } else if is_vec && batch.by.is_none() {
            format!(
                "the cache must know which id each of these rows belongs to; write `batch({} in {}, by = |row| row.id)`, or return a map by id",
                batch.element, batch.list
            )
        } else {
            return Ok(());
        };
        Err(Error::new_spanned(value, message))
    }

    fn check_merged_inputs(&self, batch: &Batch) -> Result<()> {
        let mut inputs = self.function.receiver.iter().chain(&self.function.inputs);
        let mutable = inputs.find(|input| types::contents(&input.ty).mutable_borrow.is_some());
        let Some(input) = mutable.filter(|_| batch.wait.is_some()) else { return Ok(()) };
        let message = "with `wait` the body runs for other callers too, and may run a second time, so it cannot take a `&mut`; take it by `&`, pass a pool in place of a connection, or remove `wait`";
        Err(Error::new_spanned(&input.ty, message))
    }

    pub(super) fn expand_batch(&self, batch: &Batch) -> Result<TokenStream> {
        let (function, options, list) = (self.function, &self.options, self.list(batch)?);
        let (runtime, cache) = (options.runtime(), emit::cache(options, function));
        let (site, returns, shape, rules) =
            (self.site(), self.returns(), self.shape(), function.localize(self.rules()));
        let (ids, element) = (&list.ident, &batch.element);
        let tags = tags::statements(&options.tags, &with_element(function, list, element))?;
        let (bypass_if, key) =
            (self.bypass_if(), self.key(function.receiver.as_ref().map(|it| &it.ident)));
        let transactions = self.bypass_transactions();
        let (layout, warnings, remote) =
            (self.layout(batch, list), hazards::of_read(self), self.remote());

        let (keys, owning) = (self.key_expressions(), with_own_list(function, list));
        let handover =
            Handover::new(&owning, &code!(#cache #rules #tags #bypass_if #ids #(#keys)*), true);
        let pack = handover.pack();
        let slot = handover.unpack(|input, _, index| {
            if input.ident == *ids { code!(&mut __cache_inputs.#index) } else { code!() }
        });
        let repeats = handover.unpack(|input, _, mut index| {
            index.span = generated(input.ident.span());
            let is_checked = batch.wait.is_some() && input.passing == Passing::Value && input.ident != *ids;
            let check = quote_spanned!(index.span=> #runtime::runs_again(&__cache_inputs.#index, #runtime::unnamed););
            if is_checked { check } else { code!() }
        });
        let (prepare, body, refresh) =
            background::parts(options, &handover, || self.key(handover.receiver.as_ref()));
        let run = code! {
            #prepare
            let __cache_copy = (&&#runtime::type_of(&__cache_inputs)).cache_copy();
            let __cache_inputs = #runtime::inputs(__cache_copy, __cache_inputs, |__cache_inputs| #slot);
            #runtime::run_batch(__cache_lookup, __cache_layout, __cache_shape, __cache_inputs, #body, #refresh)
        };
        let detachable = code!(for_batch(&__cache_lookup, &__cache_layout, &__cache_shape));
        let (run, finish) = (self.detachable(&handover, &detachable, run), self.finish());
        Ok(code! {
            let __cache_future = {
                use #runtime::prelude::*;
                static __CACHE_SITE: #runtime::Site = #site;
                #returns
                #warnings
                let __cache_layout = #layout;
                #[allow(clippy::used_underscore_binding)]
                let __cache_lookup = match __cache_layout.lookup(
                    &__CACHE_SITE,
                    || (),
                    #cache,
                    &#ids[..],
                    |__cache_key| { #bypass_if #transactions #key },
                    |__cache_plan, #element| { let _ = #element; #rules #tags },
                ) {
                    ::core::result::Result::Ok(__cache_output) => return __cache_output,
                    ::core::result::Result::Err(__cache_lookup) => __cache_lookup,
                };
                let __cache_shape = {
                    let __cache_returns = __cache_layout.one_id();
                    #shape
                };
                #remote
                let #ids = __cache_layout.no_ids();
                #pack
                #repeats
                #run
            };
            #finish
        })
    }

    fn layout(&self, batch: &Batch, list: &Input) -> TokenStream {
        let (runtime, name) = (self.options.runtime(), &list.ident);
        let (at_list, at_value) = (generated(list.ty.span()), emit::value_span(self.function));
        let ids = quote_spanned!(at_list=> #runtime::ids(&#name[..], #runtime::unnamed));
        let mut layout = match &batch.by {
            None => quote_spanned!(at_value=> #runtime::by_key(#ids, __cache_returns)),
            Some(by) => {
                let (row, id) = row_and_id(by);
                let id =
                    quote_spanned!(generated(id.span())=> #runtime::row_id(__cache_ids, &(#id)));
                quote_spanned!(at_value=> #runtime::by_row(#ids, __cache_returns, |#row, __cache_ids| #id))
            }
        };
        if let Some((name, wait)) = &batch.wait {
            let max = batch.max.as_ref().map_or(
                code!(::core::option::Option::None),
                |max| code!(::core::option::Option::Some(#max)),
            );
            let (wait, max) = (self.function.localize(wait), self.function.localize(max));
            layout.extend(
                quote_spanned!(generated(name.span())=> .merge(#wait, #max, #runtime::unnamed)),
            );
        }
        layout
    }
}

/// The parameter and the result of `by`. A closure is taken apart, so that its result is only
/// borrowed, and may be a field of any type.
fn row_and_id(by: &Expr) -> (TokenStream, TokenStream) {
    let Expr::Closure(closure) = bare(by) else {
        return (code!(__cache_row), quote_spanned!(generated(by.span())=> (#by)(__cache_row)));
    };
    let id = match bare(&closure.body) {
        Expr::Reference(borrowed) => &*borrowed.expr,
        id => id,
    };
    (closure.inputs.to_token_stream(), id.to_token_stream())
}

/// A use of the variable `name`, as opposed to a field or a closure's parameter with that name.
fn variable(expr: &Expr, name: &Ident) -> Option<Ident> {
    struct Uses<'a>(&'a Ident, Option<Ident>);
    impl syn::visit::Visit<'_> for Uses<'_> {
        fn visit_expr_path(&mut self, path: &syn::ExprPath) {
            self.1 = self.1.take().or(path.path.get_ident().filter(|it| *it == self.0).cloned());
        }

        fn visit_expr_closure(&mut self, closure: &syn::ExprClosure) {
            if find_ident(closure.inputs.to_token_stream(), &self.0.to_string()).is_none() {
                self.visit_expr(&closure.body);
            }
        }

        fn visit_macro(&mut self, call: &syn::Macro) {
            let name = self.0.to_string();
            if uses_variable(call.tokens.clone(), &name) {
                self.1 = self.1.take().or(find_ident(call.tokens.clone(), &name));
            }
        }
    }
    let mut uses = Uses(name, None);
    syn::visit::Visit::visit_expr(&mut uses, expr);
    uses.1
}

fn pointee(ty: &Type) -> Option<&Type> {
    if let Type::Reference(reference) = types::bare(ty) {
        Some(types::bare(&reference.elem))
    } else {
        None
    }
}

/// The function as a tag sees it.
fn with_element(function: &Function, list: &Input, element: &Ident) -> Function {
    let mut function = function.clone();
    function
        .inputs
        .iter_mut()
        .filter(|it| it.ident == list.ident)
        .for_each(|it| it.ident = element.clone());
    function
}

/// The function as if it took its list as a `Vec`, which its body then borrows.
fn with_own_list(function: &Function, list: &Input) -> Function {
    let (mut function, Input { ident, mutability, .. }) = (function.clone(), list);
    let Some(pointee) = pointee(&list.ty) else { return function };
    for input in function.inputs.iter_mut().filter(|it| it.ident == *ident) {
        (input.passing, input.mutability) = (Passing::Value, None);
    }
    let borrowed =
        if matches!(pointee, Type::Slice(_)) { code!(&#ident[..]) } else { code!(&#ident) };
    function.rebinding = code!(let #mutability #ident = #borrowed;);
    function
}
