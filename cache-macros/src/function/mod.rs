//! An annotated function: as written, and taken apart for wrapping.

mod boxed;
mod inputs;
mod returned;

use proc_macro2::{Delimiter, Group, Ident, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream, Parser};
use syn::{Attribute, Error, FnArg, Result, ReturnType, Signature, Type, Visibility, parse_quote};

pub(crate) use self::inputs::{Input, Passing};
use crate::tokens::{code, find_ident, rename_self, substitute};

pub(crate) const RENAMED_SELF: &str = "__cache_self";

/// Stands where the wrapped body will go.
const PLACEHOLDER: &str = "__cache_wrapped_body";

/// A function whose body is left as tokens, so that a half-typed one gets the compiler's own error.
#[derive(Clone)]
pub(crate) struct Item {
    pub(crate) attrs: Vec<Attribute>,
    vis: Visibility,
    pub(crate) sig: Signature,
    /// The braces, or the `;` of a declaration.
    body: TokenTree,
}

impl Parse for Item {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let (attrs, vis, sig) =
            (input.call(Attribute::parse_outer)?, input.parse()?, input.parse()?);
        let mut body = input.parse()?;
        // A `$body:block` of `macro_rules!` comes in invisible parentheses.
        while let TokenTree::Group(group) = &body
            && group.delimiter() == Delimiter::None
        {
            body = syn::parse2(group.stream())?;
        }
        Ok(Self { attrs, vis, sig, body })
    }
}

impl ToTokens for Item {
    fn to_tokens(&self, tokens: &mut TokenStream) {
        let Self { attrs, vis, sig, body } = self;
        tokens.extend(quote!(#(#attrs)* #vis #sig #body));
    }
}

impl Item {
    pub(crate) fn is_async(&self) -> bool {
        self.sig.asyncness.is_some() || boxed::output(&self.sig).is_some()
    }

    pub(crate) fn returns_impl_future(&self) -> bool {
        returned::impl_output(&self.sig).is_some()
    }

    /// Whether it is a plain `fn` that returns a future, as `impl Future` or otherwise.
    pub(crate) fn returns_future(&self) -> bool {
        !self.is_async() && (self.returns_impl_future() || returned::is_other_future(&self.sig))
    }

    fn check_kind(&self, attribute: &str, sync: Option<&Ident>) -> Result<()> {
        let name = &self.sig.ident;
        let (span, message) = match (sync, &self.sig.constness) {
            (Some(sync), _) if self.is_async() || self.returns_future() => (
                sync.span(),
                format!("`sync` is for a plain `fn`, and `{name}` gives a future; remove `sync`"),
            ),
            (Some(_), Some(constness)) => {
                (constness.span, "a cache exists only at run time; remove `const`".into())
            }
            (None, _) if self.returns_impl_future() => {
                return returned::check_may_borrow(&self.sig, attribute);
            }
            (None, _) if self.returns_future() => (
                self.sig.fn_token.span,
                format!(
                    "`#[{attribute}]` cannot wrap a future of this type; write `async fn {name}`"
                ),
            ),
            (None, _) if !self.is_async() => (
                self.sig.fn_token.span,
                format!(
                    "`{name}` is not async; write `async fn {name}`, or keep it a plain `fn` with the option `sync`, as in `#[{attribute}(sync, ..)]`"
                ),
            ),
            _ => return Ok(()),
        };
        Err(Error::new(span, message))
    }

    /// The function with `statements` at the start of its body.
    pub(crate) fn prepend(mut self, statements: &TokenStream) -> Self {
        if let TokenTree::Group(braces) = &self.body
            && let Ok((inner_attrs, rest)) = split_body(braces)
        {
            self.body = braced(quote!(#(#inner_attrs)* #statements #rest), braces).into();
        }
        self
    }

    /// What the function's future gives.
    pub(crate) fn output(&self) -> Type {
        match (boxed::output(&self.sig).or(returned::impl_output(&self.sig)), &self.sig.output) {
            (Some(output), _) => output.clone(),
            (None, ReturnType::Type(_, output)) => (**output).clone(),
            (None, ReturnType::Default) => parse_quote!(()),
        }
    }

    /// One copy for each way in which the `cfg`s on its parameters can turn out, under that `cfg`.
    /// All later steps can then take the parameters as given.
    pub(crate) fn for_each_cfg(mut self) -> Vec<Self> {
        let mut gated = self.sig.inputs.iter_mut().enumerate().filter_map(|(position, input)| {
            let FnArg::Typed(input) = input else { return None };
            let cfg = input.attrs.iter().position(|attr| attr.path().is_ident("cfg"))?;
            Some((position, input.attrs.remove(cfg).meta.require_list().ok()?.tokens.clone()))
        });
        let Some((gated, condition)) = gated.next() else { return vec![self] };
        let mut without = self.clone();
        let others = self.sig.inputs.iter().enumerate().filter(|(position, _)| *position != gated);
        without.sig.inputs = others.map(|(_, input)| input.clone()).collect();
        without.attrs.insert(0, parse_quote!(#[cfg(not(#condition))]));
        self.attrs.insert(0, parse_quote!(#[cfg(#condition)]));
        [self, without].into_iter().flat_map(Self::for_each_cfg).collect()
    }
}

/// An async function, ready to have its body wrapped.
#[derive(Clone)]
pub(crate) struct Function {
    /// Its body has [`PLACEHOLDER`] where the user's was.
    pub(crate) item: Item,
    pub(crate) output: Type,
    /// How the receiver is named where the placeholder is.
    pub(crate) receiver: Option<Input>,
    pub(crate) inputs: Vec<Input>,
    pub(crate) body: TokenStream,
    /// Statements between the binding of the inputs and the body.
    pub(crate) rebinding: TokenStream,
}

impl Function {
    /// `sync` is that option, if it is given.
    pub(crate) fn new(mut item: Item, attribute: &str, sync: Option<&Ident>) -> Result<Self> {
        item.check_kind(attribute, sync)?;
        let TokenTree::Group(braces) = item.body.clone() else {
            let message = format!(
                "`#[{attribute}]` wraps a body, and this method has none; move it to the method in each `impl`, or write a default body"
            );
            return Err(Error::new(item.body.span(), message));
        };
        let placeholder = Ident::new(PLACEHOLDER, Span::call_site());
        let output = item.output();
        let (frame, body, (receiver, inputs)) = if boxed::output(&item.sig).is_none() {
            let (inner_attrs, statements) = split_body(&braces)?;
            let body =
                if inner_attrs.is_empty() { braces.clone() } else { braced(statements, &braces) };
            let inputs = inputs::of(&mut item.sig, &mut []);
            if item.returns_impl_future() {
                // A closure keeps the meaning of `return`. This one is `FnOnce`, so the future that
                // it makes may borrow mutably.
                let body = code!(::core::option::Option::None.unwrap_or_else(|| #body).await);
                // Around a bare `async` block, clippy would ask for an `async fn`.
                (
                    code!(#(#inner_attrs)* ::core::convert::identity(async move { #placeholder })),
                    body,
                    inputs,
                )
            } else {
                (quote!(#(#inner_attrs)* #placeholder), body.into_token_stream(), inputs)
            }
        } else {
            boxed::open(&mut item.sig, &braces, &placeholder)?
        };
        item.body = braced(frame, &braces).into();
        Ok(Self { item, output, receiver, inputs, body, rebinding: TokenStream::new() })
    }

    pub(crate) fn input(&self, name: &str) -> Option<&Input> {
        self.inputs.iter().find(|input| input.is_named && input.ident.unraw() == name)
    }

    pub(crate) fn input_names(&self) -> Vec<String> {
        self.inputs
            .iter()
            .filter(|input| input.is_named)
            .map(|input| input.ident.unraw().to_string())
            .collect()
    }

    /// An option's tokens with `self` meaning this function's receiver, even if a block's option
    /// was written in another macro, or `#[async_trait]` has renamed it.
    pub(crate) fn localize(&self, tokens: impl ToTokens) -> TokenStream {
        with_receiver(tokens.into_token_stream(), self.receiver.as_ref().map(|it| &it.ident))
    }

    /// The function with `wrapped` for its body.
    pub(crate) fn finish(&self, wrapped: &TokenStream) -> TokenStream {
        let Item { attrs, vis, mut sig, body } = self.item.clone();
        // A `self` that is handed over under another name takes its `mut` along.
        if let Some(FnArg::Receiver(receiver)) = sig.inputs.first_mut()
            && find_ident(wrapped.clone(), RENAMED_SELF).is_some()
        {
            receiver.mutability = None;
        }
        let body = substitute(body.to_token_stream(), PLACEHOLDER, wrapped);
        quote!(#(#attrs)* #vis #sig #body)
    }
}

pub(crate) fn with_receiver(tokens: TokenStream, receiver: Option<&Ident>) -> TokenStream {
    let Some(receiver) = receiver else { return tokens };
    rename_self(tokens, &mut |written| {
        let mut receiver = receiver.clone();
        receiver.set_span(receiver.span().located_at(written.span()));
        receiver
    })
}

/// The inner attributes of a body, and its statements.
fn split_body(braces: &Group) -> Result<(Vec<Attribute>, TokenStream)> {
    let split = |input: ParseStream<'_>| Ok((input.call(Attribute::parse_inner)?, input.parse()?));
    split.parse2(braces.stream())
}

fn braced(tokens: TokenStream, like: &Group) -> Group {
    let mut group = Group::new(Delimiter::Brace, tokens);
    group.set_span(like.span());
    group
}
