//! `detach`: the call runs as any other, inside a future that owns its inputs.

use proc_macro2::{Ident, TokenStream};
use quote::ToTokens;
use syn::Expr;
use syn::ext::IdentExt;

use super::Query;
use super::background::{ByValue, lend, owned};
use crate::emit::Handover;
use crate::function::with_receiver;
use crate::options::bare;
use crate::tokens::{code, uses_variable};

impl Query<'_> {
    /// `run` ends with the future of the call over `__cache_inputs`, and so does the result.
    /// `constructor` is the call that makes a `Detachable` for it.
    pub(super) fn detachable(
        &self,
        handover: &Handover<'_>,
        constructor: &TokenStream,
        run: TokenStream,
    ) -> TokenStream {
        if self.options.detaching().is_none() {
            return run;
        }
        let (runtime, write_key) = (self.options.runtime(), self.key_again(handover));
        let owned = handover.tuple(|input, name, index| {
            owned(&runtime, handover, (input, name, index), ByValue::Moved)
        });
        let bindings = handover.unpack(|input, name, index| lend(&runtime, input, name, &index));
        let lent = handover.tuple(|_, name, _| name.clone());
        code! {
            let __cache_detachable = #runtime::Detachable::#constructor;
            let __cache_write_key = #write_key;
            let __cache_owned = #owned;
            #[allow(clippy::used_underscore_binding, clippy::no_effect_underscore_binding)]
            let __cache_future = async move {
                #bindings
                let __cache_future = {
                    let __cache_inputs = #lent;
                    #run
                };
                __cache_future.await
            };
            __cache_detachable.run(__cache_write_key, #runtime::Box::pin(__cache_future))
        }
    }

    /// The parts of `key` and `vary` that run code, and so may come out differently in another task.
    pub(super) fn computed_key_parts(&self) -> impl Iterator<Item = &Expr> {
        self.key_parts().filter(|part| !is_plain(part))
    }

    /// A closure that writes those parts, from copies of the inputs that they name.
    fn key_again(&self, handover: &Handover<'_>) -> TokenStream {
        let (runtime, receiver) = (self.options.runtime(), handover.receiver.as_ref());
        let parts =
            self.computed_key_parts().map(|it| with_receiver(it.to_token_stream(), receiver));
        let key = self.write_key(parts);
        if key.is_empty() {
            return code!(::core::option::Option::None);
        }
        let is_named = |name: &Ident| uses_variable(key.clone(), &name.unraw().to_string());
        let copies = handover.tuple(|input, name, index| {
            if is_named(name) {
                owned(&runtime, handover, (input, name, index), ByValue::ForKey)
            } else {
                code!(())
            }
        });
        let bindings = handover.unpack(|input, name, index| {
            if is_named(name) { lend(&runtime, input, name, &index) } else { code!() }
        });
        let clones = handover
            .tuple(|_, _, index| code!(::core::clone::Clone::clone(&__cache_copies.#index)));
        code! {{
            let __cache_copies = #copies;
            #[allow(unused_variables, clippy::used_underscore_binding, clippy::no_effect_underscore_binding)]
            let __cache_write_key = #runtime::write_key(move |__cache_key| {
                let __cache_owned = #clones;
                #bindings
                #key
            });
            __cache_write_key
        }}
    }
}

/// Whether it is a constant, an argument, or a field of one.
fn is_plain(expr: &Expr) -> bool {
    match bare(expr) {
        Expr::Lit(_) | Expr::Path(_) => true,
        Expr::Field(field) => is_plain(&field.base),
        Expr::Paren(inner) => is_plain(&inner.expr),
        Expr::Reference(inner) => is_plain(&inner.expr),
        _ => false,
    }
}
