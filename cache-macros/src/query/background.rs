//! The handover of a body that may also run in the background.
//!
//! One copy of the body serves both ways. It becomes a function pointer that is generic over the
//! lifetime of its borrows, which are the caller's in the foreground and point at owned copies in
//! the background.

use proc_macro2::{Ident, TokenStream};
use quote::{format_ident, quote_spanned};
use syn::Index;
use syn::ext::IdentExt;

use crate::emit::Handover;
use crate::function::{Input, Passing};
use crate::options::Options;
use crate::tokens::{code, generated};

/// Statements to come first, the closure that makes the body's future, and its way to the background.
/// `key` writes the key from the rebound inputs.
pub(super) fn parts(
    options: &Options,
    handover: &Handover<'_>,
    key: impl FnOnce() -> TokenStream,
) -> (TokenStream, TokenStream, TokenStream) {
    let (runtime, body) = (options.runtime(), handover.body());
    if options.background().is_none() {
        return (code!(), code!(move |__cache_inputs| #body), code!(#runtime::Never));
    }
    let typed = typed(&runtime, handover);
    let detach =
        options.refreshing().map_or(code!(#runtime::Never), |_| refresh(options, handover, &key()));
    let prepare = code! {
        #typed
        let __cache_body = __cache_typed(&__cache_inputs, __cache_returns, |__cache_inputs, _| #runtime::Box::pin(#body));
        let __cache_detach = #detach;
    };
    (prepare, code!(move |__cache_inputs| __cache_body(__cache_inputs, &())), code!(__cache_detach))
}

/// A function that gives a closure the pointer's type. It infers each input's own, which a
/// pattern or an `impl Trait` leaves unwritten.
fn typed(runtime: &TokenStream, handover: &Handover<'_>) -> TokenStream {
    let parameter = |index: &Index| format_ident!("__I{}", index.index);
    let parameters = handover.unpack(|input, _, index| {
        let (parameter, maybe_sized) = (
            parameter(&index),
            (input.passing != Passing::Value).then(|| code!(: ?::core::marker::Sized)),
        );
        code!(#parameter #maybe_sized,)
    });
    let inputs = |lifetime: TokenStream| {
        handover.tuple(|input, _, index| match (input.passing, parameter(&index)) {
            (Passing::Value, ty) => code!(#ty),
            (Passing::Borrow, ty) => code!(&#lifetime #ty),
            (Passing::OptionalBorrow, ty) => code!(::core::option::Option<&#lifetime #ty>),
        })
    };
    let (given, lent) = (inputs(code!('_)), inputs(code!('__a)));
    let pointer = code!(for<'__a> fn(#lent, &'__a ()) -> #runtime::BoxFuture<'__a, __R>);
    code! {
        fn __cache_typed<#parameters __R, __T, __E>(_: &#given, _: #runtime::Returns<__R, __T, __E>, __cache_body: #pointer) -> #pointer {
            __cache_body
        }
    }
}

/// What becomes of an input that is passed by value.
#[derive(Clone, Copy)]
pub(super) enum ByValue {
    Moved,
    Repeated,
    ForKey,
}

/// An owned copy of one of `__cache_inputs`.
pub(super) fn owned(
    runtime: &TokenStream,
    handover: &Handover<'_>,
    (Input { ident, passing, .. }, name, mut index): (&Input, &Ident, Index),
    by_value: ByValue,
) -> TokenStream {
    let at = generated(ident.span());
    index.span = at;
    match passing {
        Passing::Value => match by_value {
            ByValue::Moved => {
                quote_spanned!(at=> #runtime::moved(__cache_inputs.#index, #runtime::unnamed))
            }
            ByValue::Repeated => {
                quote_spanned!(at=> #runtime::repeated(&__cache_inputs.#index, #runtime::unnamed))
            }
            ByValue::ForKey => {
                quote_spanned!(at=> #runtime::for_key(&__cache_inputs.#index, #runtime::unnamed))
            }
        },
        Passing::Borrow if handover.receiver.as_ref() == Some(name) => {
            quote_spanned!(at=> #runtime::own_receiver(__cache_inputs.#index, #runtime::unnamed))
        }
        Passing::Borrow => {
            quote_spanned!(at=> #runtime::own(__cache_inputs.#index, #runtime::unnamed))
        }
        Passing::OptionalBorrow => {
            quote_spanned!(at=> __cache_inputs.#index.map(|__cache_input| #runtime::own(__cache_input, #runtime::unnamed)))
        }
    }
}

/// Gives one of `__cache_owned` the name and the type of its input.
pub(super) fn lend(
    runtime: &TokenStream,
    input: &Input,
    name: &Ident,
    index: &Index,
) -> TokenStream {
    match input.passing {
        Passing::Value => code!(let #name = __cache_owned.#index.take();),
        Passing::Borrow => code!(let #name = __cache_owned.#index.lend();),
        Passing::OptionalBorrow => {
            code!(let #name = __cache_owned.#index.as_ref().map(#runtime::Owned::lend);)
        }
    }
}

fn refresh(options: &Options, handover: &Handover<'_>, key: &TokenStream) -> TokenStream {
    let (runtime, repeats) = (options.runtime(), options.bg_update.is_some());
    let by_value = if repeats { ByValue::Repeated } else { ByValue::Moved };
    let owned = handover
        .tuple(|input, name, index| owned(&runtime, handover, (input, name, index), by_value));
    let list = options.batch.as_ref().map(|batch| batch.value.list.unraw());
    let bindings = handover.unpack(|input, name, index| {
        if Some(input.ident.unraw()) == list {
            code!(let #name = __cache_ids;)
        } else {
            lend(&runtime, input, name, &index)
        }
    });
    let lent = handover.tuple(|_, name, _| name.clone());
    let (make, ids) = match list {
        Some(_) => (code!(moving_batch), code!(__cache_ids)),
        None if repeats => (code!(cloning), code!()),
        None => (code!(moving), code!()),
    };
    code! {
        #runtime::#make(&__cache_inputs, |__cache_inputs| #owned, move |__cache_owned, __cache_check, #ids| {
            #[allow(clippy::used_underscore_binding, clippy::no_effect_underscore_binding)]
            let __cache_future = async move {
                #bindings
                if !__cache_check.passes(|__cache_key| { #key }) {
                    return ::core::option::Option::None;
                }
                ::core::option::Option::Some(__cache_body(#lent, &()).await)
            };
            #runtime::Box::pin(__cache_future)
        })
    }
}
