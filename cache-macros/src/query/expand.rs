//! The body of a cached function: describe the call site, encode the key, hand the body over.

use proc_macro2::{Ident, TokenStream};
use quote::{ToTokens, quote_spanned};
use syn::Result;
use syn::spanned::Spanned;

use super::{Query, background, executor, hazards};
use crate::emit::{self, Handover};
use crate::function::{Input, with_receiver};
use crate::options::Given;
use crate::tokens::{code, generated};
use crate::types::SingleUse;
use crate::{tags, types};

impl Query<'_> {
    /// Fails only on a tag that names nothing.
    pub(crate) fn expand(&self) -> Result<TokenStream> {
        let (function, options) = (self.function, &self.options);
        if let Some(batch) = &options.batch {
            return self.expand_batch(&batch.value);
        }
        let (runtime, cache) = (options.runtime(), emit::cache(options, function));
        let (site, returns, shape, rules) =
            (self.site(), self.returns(), self.shape(), function.localize(self.rules()));
        let tags = tags::statements(&options.tags, function)?;
        let (bypass_if, transactions) = (self.bypass_if(), self.bypass_transactions());
        let key = self.key(function.receiver.as_ref().map(|it| &it.ident));

        let keys = self.key_expressions();
        let expressions = code!(#cache #rules #tags #bypass_if #(#keys)*);
        let handover = Handover::new(function, &expressions, options.background().is_some());
        let (remote, pack, finish) = (self.remote(), handover.pack(), self.finish());
        let (prepare, body, detach) =
            background::parts(options, &handover, || self.key(handover.receiver.as_ref()));
        let run = self.detachable(
            &handover,
            &code!(new(&__cache_call, &__cache_shape)),
            code!(#prepare #runtime::run(__cache_call, __cache_shape, __cache_inputs, #body, #detach)),
        );
        // All but the boxed future ends before the `await`, and so stays out of the caller's.
        let warnings = hazards::of_read(self);
        Ok(code! {
            let __cache_future = {
                use #runtime::prelude::*;
                static __CACHE_SITE: #runtime::Site = #site;
                #returns
                #warnings
                #[allow(clippy::used_underscore_binding)]
                let __cache_call = match #runtime::lookup(
                    &__CACHE_SITE,
                    || (),
                    #cache,
                    __cache_returns,
                    |__cache_key| { #bypass_if #transactions #key },
                    |__cache_plan| { #rules #tags },
                ) {
                    ::core::result::Result::Ok(__cache_output) => return __cache_output,
                    ::core::result::Result::Err(__cache_call) => __cache_call,
                };
                let __cache_shape = #shape;
                #remote
                #pack
                #run
            };
            #finish
        })
    }

    /// Statements that tell `__cache_key` whether to go past the cache.
    pub(super) fn bypass_if(&self) -> TokenStream {
        let (options, runtime) = (&self.options, self.options.runtime());
        let given = options.bypass_if.iter().map(|it| self.function.localize(&it.value));
        let conditions = given.chain(options.is_sync().then(|| code!(#runtime::is_probed())));
        code!(#(__cache_key.bypass_if(#conditions);)*)
    }

    /// The same for connections that are inside a database transaction, or may be.
    pub(super) fn bypass_transactions(&self) -> TokenStream {
        let (runtime, pools) = (self.options.runtime(), self.pool_only_inputs());
        let condition = |input: &Input| {
            let (answer, name) = (executor::ask(&input.ident, &runtime), &input.ident);
            let is_generic = executor::is_generic(input, self.function, self.block);
            let otherwise = if pools.iter().any(|it| it.ident == *name) {
                code!(!#runtime::is_pool(&#name))
            } else if is_generic && self.options.is_pool_only() {
                // Its bound may be a trait of the application's own, over an executor.
                code!(#runtime::is_sqlx_connection(&#name))
            } else {
                code!(false)
            };
            code!(__cache_key.bypass_if(#answer.unwrap_or(#otherwise));)
        };
        let of_receiver = executor::ask_receiver(self.function, &runtime).into_iter();
        let of_receiver = of_receiver.map(|it| code!(__cache_key.bypass_if(#it.unwrap_or(false));));
        self.unkeyed_inputs().map(condition).chain(of_receiver).collect()
    }

    pub(super) fn remote(&self) -> Option<TokenStream> {
        let (runtime, at_value) = (self.options.runtime(), emit::value_span(self.function));
        let statement =
            quote_spanned!(at_value=> let __cache_shape = __cache_shape.remote(#runtime::unnamed););
        self.options.remote.as_ref().map(|_| statement)
    }

    /// The output of `__cache_future`.
    pub(super) fn finish(&self) -> TokenStream {
        let runtime = self.options.runtime();
        if self.options.is_sync() {
            code!(#runtime::block_on(__cache_future))
        } else {
            code!(__cache_future.await)
        }
    }

    pub(super) fn site(&self) -> TokenStream {
        fn optional(value: Option<impl ToTokens>) -> TokenStream {
            value.map_or(
                code!(::core::option::Option::None),
                |value| code!(::core::option::Option::Some(#value)),
            )
        }
        let (options, runtime) = (&self.options, self.options.runtime());
        let name = optional(options.name.as_ref().map(|it| &it.value));
        let prefix = optional(options.prefix.as_ref().map(|it| &it.value));
        let block =
            self.block.filter(|_| options.concurrency.as_ref().is_some_and(|it| it.inherited));
        let block = optional(
            block
                .map(|block| &block.id)
                .map(|id| code!(::core::concat!(::core::module_path!(), #id))),
        );
        let has_generic_inputs = self.has_generic_inputs();
        let has_computed_key = self.computed_key_parts().next().is_some();
        code!(#runtime::Site { name: #name, prefix: #prefix, block: #block, has_generic_inputs: #has_generic_inputs, has_computed_key: #has_computed_key })
    }

    fn has_generic_inputs(&self) -> bool {
        let own = self.function.item.sig.generics.type_params().map(|it| &it.ident);
        let parameters: Vec<_> =
            own.chain(self.block.iter().flat_map(|block| &block.type_parameters)).collect();
        self.function.inputs.iter().map(|input| types::contents(&input.ty)).any(|contents| {
            contents.has_impl_trait || parameters.iter().any(|&name| contents.names(name))
        })
    }

    /// Statements that write the key, with `self` going by the name `receiver`.
    pub(super) fn key(&self, receiver: Option<&Ident>) -> TokenStream {
        let inputs = self.keyed_inputs().map(|input| input.ident.to_token_stream());
        let elements = self.key_parts().map(|expr| with_receiver(expr.to_token_stream(), receiver));
        self.write_key(inputs.chain(elements))
    }

    pub(super) fn write_key(&self, parts: impl Iterator<Item = TokenStream>) -> TokenStream {
        let runtime = self.options.runtime();
        parts.map(|part| quote_spanned!(generated(part.span())=> #runtime::key_part(__cache_key, &(#part), #runtime::unnamed);)).collect()
    }

    /// Statements that put the options that are plain values into `__cache_plan`.
    pub(super) fn rules(&self) -> TokenStream {
        let (options, runtime) = (&self.options, self.options.runtime());
        let some = |value: &dyn ToTokens| code!(::core::option::Option::Some(#value));
        let pace = options.bg_update.as_ref().map(|it| {
            let (names, values): (Vec<_>, Vec<_>) = it.value.iter().flatten().cloned().unzip();
            code!(#runtime::BgUpdate::new()#(.#names(#values))*)
        });
        let local_ttl = options.remote.iter().flat_map(|it| it.value.iter().flatten()).next();
        let rules = [
            (code!(ttl), options.lifetime().map(|it| some(it))),
            (code!(swr), options.swr.as_ref().map(|it| it.value.to_token_stream())),
            (code!(none_ttl), options.none_ttl.as_ref().map(|it| some(&it.value))),
            (code!(jitter), options.jitter.as_ref().map(|_| code!(true))),
            (code!(max_entries), options.max_entries.as_ref().map(|it| some(&it.value))),
            (code!(idle), options.idle.as_ref().map(|it| some(&it.value))),
            (code!(inherit_ttl), options.inherit_ttl.as_ref().map(|_| code!(true))),
            (code!(fallback), options.fallback.as_ref().map(|it| it.value.to_token_stream())),
            (code!(fallback_first), options.fallback_first.as_ref().map(|_| code!(true))),
            (code!(retry_after), options.retry_after.as_ref().map(|it| some(&it.value))),
            (code!(detach), options.detaching().map(|_| code!(true))),
            (
                code!(soft_timeout),
                options.soft_timeout.as_ref().map(|it| it.value.to_token_stream()),
            ),
            (code!(bg_update), pace.map(|it| some(&it))),
            (code!(concurrency), options.concurrency.as_ref().map(|it| some(&it.value))),
            (code!(max_wait), options.max_wait.as_ref().map(|it| it.value.to_token_stream())),
            (code!(local_ttl), local_ttl.map(|(_, it)| some(it))),
            (code!(sync), options.sync().map(|_| code!(true))),
            (code!(audit), options.audit.as_ref().map(|it| it.value.to_token_stream())),
        ];
        rules
            .into_iter()
            .filter_map(|(rule, value)| {
                value.map(|value| code!(__cache_plan.rules.#rule = #value;))
            })
            .collect()
    }

    /// Statements that bind `__cache_returns`, and check what the options ask of the return type.
    pub(super) fn returns(&self) -> TokenStream {
        let (options, runtime) = (&self.options, self.options.runtime());
        let (output, at_value) =
            (types::nameable(&self.function.output), emit::value_span(self.function));
        // An `impl Trait` is not known yet, and would pass for the first thing that it is asked.
        let borrows = (!matches!(output, syn::Type::Infer(_))).then(|| code!(&&));
        let returns = match types::single_use(&self.function.output) {
            Some(SingleUse::Response) => Ident::new("returns_response", at_value),
            Some(SingleUse::Stream) => Ident::new("returns_stream", at_value),
            None => Ident::new("returns", at_value),
        };
        let mut statements = quote_spanned! {at_value=>
            let __cache_returns = (#borrows #runtime::of::<#output>()).cache_output().#returns(#runtime::unnamed);
        };
        if let Some(Given { name, inherited: false, .. }) = &options.fallback {
            statements
                .extend(quote_spanned!(generated(name.span())=> __cache_returns.is_fallible(#runtime::unnamed);));
        }
        if let Some(Given { name, inherited: false, .. }) = &options.retry_after {
            statements
                .extend(quote_spanned!(generated(name.span())=> __cache_returns.can_pause(#runtime::unnamed);));
        }
        if let Some(Given { name, inherited: false, .. }) =
            options.none_ttl.as_ref().filter(|_| options.batch.is_none())
        {
            statements
                .extend(quote_spanned!(generated(name.span())=> __cache_returns.is_optional(#runtime::unnamed);));
        }
        if !self.is_marked && self.has_known_value() {
            statements.extend(quote_spanned!(at_value=> #runtime::is_read(&(&&__cache_returns.value()).cache_content());));
        }
        statements
    }

    fn has_known_value(&self) -> bool {
        !types::contents(&self.function.output).has_impl_trait
    }

    /// The options that depend on the return type.
    pub(super) fn shape(&self) -> TokenStream {
        let (options, runtime) = (&self.options, self.options.runtime());
        let mut shape = code!(__cache_returns.shape());
        let estimate = |part: TokenStream, depth| {
            let open = |it, _| code!((&&#it).cache_open());
            let inside = (0..depth).fold(code!(__cache_returns.#part()), open);
            code!((&&&#inside).cache_weigh())
        };
        if let Some(Given { value, .. }) = &options.cache_if {
            shape.extend(code!(.cache_if(#value)));
        }
        if let Some(Given { value, .. }) = &options.weigh {
            shape.extend(code!(.weigh(#value)));
        } else if self.has_known_value() && options.lifetime().is_some() {
            // Enough for an `Option<Arc<Vec<Box<Row>>>>`, also inside the `Option` of a batch's id.
            let estimate = estimate(code!(inside), 4 + usize::from(options.batch.is_some()));
            shape.extend(code!(.estimate(#estimate)));
        }
        if self.has_known_value() {
            shape.extend(code!(.compare((&&__cache_returns.value()).cache_equals(), (&&&&__cache_returns.value()).cache_digest())));
        }
        if options.none_ttl.is_some() {
            shape.extend(code!(.none_if((&&__cache_returns.value()).cache_is_none())));
        }
        if let Some(Given { value, inherited, .. }) = &options.fallback_if {
            // On a method that cannot fail, a block's closure is checked against a sibling's error.
            let sibling =
                self.block.and_then(|block| block.a_result.first()).filter(|_| *inherited);
            shape.extend(sibling.map_or(code!(.fallback_if(#value)), |result| {
                code!(.fallback_if_fallible((&&__cache_returns.error()).cache_covers(#runtime::of::<#result>()), #value))
            }));
        }
        if types::error_is_static(&self.function.output, |name, has_member| {
            self.may_borrow(name, has_member)
        }) {
            shape.extend(code!(.shared_error((&&__cache_returns.error()).cache_share())));
            if options.retry_after.is_some() {
                let estimate = estimate(code!(inside_error), 2);
                shape.extend(code!(.estimate_error(#estimate)));
            }
        }
        shape
    }

    /// Whether `name` may be a type parameter that is not `'static`. Outside a proxy, those of the
    /// `impl` cannot be seen, and are known by their look: one letter, or a `Name::Member`.
    fn may_borrow(&self, name: &Ident, has_member: bool) -> bool {
        if let Some(bounds) = types::parameter_bounds(name, &self.function.item.sig.generics) {
            return !bounds.into_iter().any(types::is_static);
        }
        if let Some(block) = self.block {
            return block.type_parameters.contains(name);
        }
        let name = name.to_string();
        name.starts_with(char::is_uppercase)
            && (has_member || name.trim_end_matches(char::is_numeric).len() == 1)
    }
}
