//! The common way of all attributes on a function: parse, validate, expand.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::spanned::Spanned;
use syn::{Error, Result};

use crate::block::Block;
use crate::function::{Function, Item};
use crate::invalidate::Write;
use crate::mock;
use crate::options::{Attribute, Options};
use crate::query::{Query, hazards};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Marker {
    Query,
    Invalidate,
    /// An unmarked method of a proxy.
    None,
}

impl Marker {
    fn attribute(self) -> Attribute {
        if self == Self::Invalidate { Attribute::Invalidate } else { Attribute::Query }
    }
}

pub(crate) fn expand(marker: Marker, arguments: TokenStream, tokens: &TokenStream) -> TokenStream {
    let parsed = syn::parse2::<Item>(tokens.clone());
    let has_future = parsed.as_ref().is_ok_and(|it| it.is_async() || it.returns_future());
    if !has_future && mock::is_generated(tokens) {
        // Of all the copies, only the method that sets an expectation gets the error.
        let error = parsed.ok().map(|_| mock::error(Span::call_site(), marker.attribute().name()));
        let error = error.map(Error::into_compile_error);
        return quote!(#error #tokens);
    }
    let Ok(mut item) = parsed else {
        let error = not_a_function(marker, tokens).into_compile_error();
        return quote!(#error #tokens);
    };
    let (block, arguments) = match marker {
        Marker::None => (syn::parse2(arguments).ok(), TokenStream::new()),
        _ => (Block::take_from(&mut item.attrs), arguments),
    };
    if block.as_ref().is_some_and(|block: &Block| {
        block.is_broken || (block.is_excluded && marker == Marker::None)
    }) {
        return item.into_token_stream();
    }
    if marker == Marker::None && item.returns_future() {
        let options = block.and_then(|block| block.defaults().ok()).unwrap_or_default();
        let warning = hazards::of_unwrapped(&item, &options);
        return item.prepend(&warning).into_token_stream();
    }
    if marker == Marker::None && !item.is_async() {
        // What the proxy took for a marker with `sync` was another attribute.
        return item.into_token_stream();
    }
    wrap(marker, arguments, &mut item, block.as_ref()).unwrap_or_else(|error| {
        let error = error.into_compile_error();
        quote!(#error #item)
    })
}

/// Whether it is one of ours, unless its import was renamed.
pub(crate) fn is_marker(attr: &syn::Attribute) -> bool {
    let name = attr.path().segments.last();
    name.is_some_and(|it| it.ident == "cached_query" || it.ident == "cache_invalidate")
}

fn not_a_function(marker: Marker, tokens: &TokenStream) -> Error {
    let name = marker.attribute().name();
    let fix = match syn::parse2(tokens.clone()) {
        Ok(syn::Item::Impl(_)) => {
            "move it to a method, or write `#[cache_proxy]` for the whole `impl`"
        }
        Ok(syn::Item::Trait(_)) => "move it to a method that has a default body",
        _ => "move it to one",
    };
    Error::new(Span::call_site(), format!("`#[{name}]` goes on a function; {fix}"))
}

fn wrap(
    marker: Marker,
    arguments: TokenStream,
    item: &mut Item,
    block: Option<&Block>,
) -> Result<TokenStream> {
    let name = marker.attribute().name();
    if let Some(second) = item.attrs.extract_if(.., |attr| is_marker(attr)).last() {
        let message = "a function is either one `#[cached_query]` or one `#[cache_invalidate]`; keep one attribute";
        return Err(Error::new(second.path().span(), message));
    }
    if block.is_some_and(|block| block.is_excluded) {
        let method = &item.sig.ident;
        let message = format!(
            "`{method}` is named in the block's `exclude(..)` but has `#[{name}]`; remove one of the two"
        );
        return Err(Error::new(Span::call_site(), message));
    }
    let own = marker.attribute().parse(arguments)?;
    let defaults = block.map(Block::defaults).transpose()?.unwrap_or_else(Options::default);

    // The first has every parameter, so the options are checked against that one.
    let mut expanded = TokenStream::new();
    for (position, variant) in item.clone().for_each_cfg().into_iter().enumerate() {
        let function = Function::new(variant, name, own.sync())?;
        let wrapped = if marker == Marker::Invalidate {
            Write::new(&function, own.clone(), defaults.clone(), block).map(|write| write.expand())
        } else {
            let options = own.clone().over(defaults.clone()).settle()?;
            let query =
                Query { function: &function, options, block, is_marked: marker == Marker::Query };
            query.validate(position == 0).and_then(|()| query.expand())
        };
        expanded.extend(match wrapped {
            Ok(wrapped) => function.finish(&wrapped),
            Err(error) if position == 0 => return Err(error),
            // An error that only this variant has must count only if it is the one that is built.
            Err(error) => function.finish(&error.into_compile_error()),
        });
    }
    Ok(expanded)
}
