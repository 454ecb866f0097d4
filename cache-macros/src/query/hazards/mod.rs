//! Warnings: places where an annotation compiles and can give wrong data.
//!
//! A macro cannot warn on stable Rust, so each is a use of a deprecated field, in code that never
//! runs. Under `#[warn(warnings)]` that stays a warning in a crate that denies them. Where it takes
//! a type to know, a probe picks between that field and one of the same name that is not deprecated.

mod failure;
mod receiver;
mod sql;
mod write;

use proc_macro2::{Ident, TokenStream};
use quote::quote_spanned;

use super::{Query, executor};
use crate::function::Item;
use crate::options::Options;
use crate::tokens::{Place, code, generated};

struct Warning {
    /// Shown as the field's name.
    name: &'static str,
    place: Place,
    message: String,
    /// An expression whose type says whether there is a hazard. `None` if there is one for sure.
    probe: Option<TokenStream>,
}

impl Warning {
    fn statement(self, runtime: &TokenStream) -> TokenStream {
        let Self { name, place: Place(first, last), message, probe } = self;
        let (name, probe) =
            (Ident::new(name, generated(last)), probe.unwrap_or(code!(#runtime::Hazard)));
        let field = quote_spanned!(generated(first)=> (#probe.choose::<CacheWarning>()).#name);
        code! {
            #[warn(warnings)]
            if false {
                struct CacheWarning {
                    #[deprecated = #message]
                    #name: (),
                }
                let () = #field;
            }
        }
    }
}

/// Statements for the start of a cached function, where `__cache_returns` is bound.
pub(super) fn of_read(query: &Query<'_>) -> TokenStream {
    let runtime = query.options.runtime();
    let unmarked = (!query.is_marked).then(|| write::warning(query.function)).flatten();
    let others =
        unmarked.into_iter().chain(open_transactions(query)).chain(failure::warnings(query));
    others.map(|it| it.statement(&runtime)).chain([receiver::statements(query)]).collect()
}

/// A statement for an unmarked method of a proxy that returns a future, and is left as it is.
pub(crate) fn of_unwrapped(method: &Item, options: &Options) -> TokenStream {
    let name = &method.sig.ident;
    let first =
        if method.returns_impl_future() { "mark it" } else { "make it an `async fn`, and mark it" };
    let message = format!(
        "`{name}` is not an `async fn`, so `#[cache_proxy]` neither caches nor checks it, and if it writes, reads stay stale\n\
         help: {first} `#[cache_invalidate]` if it writes\n\
         help: or add `exclude({name})` to `#[cache_proxy]` to leave it alone\n\
         help: or {first} `#[cached_query]` to cache it"
    );
    let warning =
        Warning { name: "unchecked_method", place: Place::of(name), message, probe: None };
    warning.statement(&options.runtime())
}

fn open_transactions(query: &Query<'_>) -> Vec<Warning> {
    let (function, options) = (query.function, &query.options);
    if options.bypass_if.is_some() || options.allows("open_transaction") {
        return Vec::new();
    }
    let (runtime, pools) = (options.runtime(), query.pool_only_inputs());
    let connections = query.skipped_inputs().into_iter().filter(|input| {
        executor::is_connection(input, &function.item.sig.generics)
            && !pools.iter().any(|it| it.ident == input.ident)
    });
    let warning = |name: &Ident| Warning {
        name: "open_transaction",
        place: Place::of(name),
        message: format!(
            "`{name}` may be inside a transaction, and then this caches a row that can be rolled back, or misses the transaction's own writes\n\
             help: with sqlx, switch on the feature `sqlx-0_9` or `sqlx-0_8` of `cache-runtime`, and for a generic executor add `pool_only`\n\
             help: or take a pool, or add `bypass_if = ..` with a test for a transaction\n\
             help: or wrap each transaction in `cache_runtime::transaction()`, through its commit, and say so with `allow(open_transaction)`"
        ),
        probe: Some(code!((&&#runtime::type_of(&#name)).cache_askable())),
    };
    connections.map(|input| warning(&input.ident)).collect()
}
