//! The attributes of `cache-runtime`. Depend on that crate, which re-exports and documents them.
//!
//! Each attribute parses its options and its item into a model, validates that, and then expands
//! it without failing. On an error the item is emitted as it was, so that editors keep working.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod block;
mod emit;
mod function;
mod invalidate;
mod marker;
mod mock;
mod options;
mod proxy;
mod query;
mod tags;
mod tokens;
mod types;

use proc_macro::TokenStream;

use crate::marker::Marker;

/// Import this attribute from `cache_runtime`.
#[proc_macro_attribute]
pub fn cached_query(options: TokenStream, item: TokenStream) -> TokenStream {
    marker::expand(Marker::Query, options.into(), &item.into()).into()
}

/// Import this attribute from `cache_runtime`.
#[proc_macro_attribute]
pub fn cache_invalidate(options: TokenStream, item: TokenStream) -> TokenStream {
    marker::expand(Marker::Invalidate, options.into(), &item.into()).into()
}

/// Import this attribute from `cache_runtime`.
#[proc_macro_attribute]
pub fn cache_proxy(options: TokenStream, item: TokenStream) -> TokenStream {
    let site = proc_macro::Span::call_site();
    let place = format!("{}:{}:{}", site.file(), site.line(), site.column());
    proxy::expand(options.into(), item.into(), &place).into()
}

/// What `#[cache_proxy]` puts on each method. It expands only if no marker has consumed it.
#[doc(hidden)]
#[proc_macro_attribute]
pub fn proxied(block: TokenStream, item: TokenStream) -> TokenStream {
    marker::expand(Marker::None, block.into(), &item.into()).into()
}
