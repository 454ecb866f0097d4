//! `#[cache_invalidate]`.

use proc_macro2::{Span, TokenStream};
use syn::{Error, Expr, Result};

use crate::block::Block;
use crate::emit::{self, Handover};
use crate::function::Function;
use crate::options::Options;
use crate::query::executor::uncommitted;
use crate::tokens::code;
use crate::{tags, types};

pub(crate) struct Write<'a> {
    function: &'a Function,
    options: Options,
    prefixes: Vec<Expr>,
    /// Statements that add the tags.
    tags: TokenStream,
    uncommitted: TokenStream,
}

impl<'a> Write<'a> {
    pub(crate) fn new(
        function: &'a Function,
        own: Options,
        defaults: Options,
        block: Option<&Block>,
    ) -> Result<Self> {
        tags::check_prefix(&own, function)?;
        let prefixes = match (&own.prefix, block) {
            (Some(prefix), _) => vec![prefix.value.clone()],
            (None, _) if !own.tags.is_empty() => Vec::new(),
            (None, Some(block)) => {
                defaults.prefix.iter().map(|it| &it.value).chain(&block.prefixes).cloned().collect()
            }
            (None, None) => {
                let message = r#"outside a `#[cache_proxy]`, `#[cache_invalidate]` must say what to drop; add `tags = ["user:{id}"]` or `prefix = "users"`"#;
                return Err(Error::new(Span::call_site(), message));
            }
        };
        let options = own.over(Options {
            cache: defaults.cache,
            krate: defaults.krate,
            pool_only: defaults.pool_only,
            ..Options::default()
        });
        emit::check_receiver(
            function,
            options.cache.iter().map(|it| &it.value).chain(&options.tags),
        )?;
        let (tags, uncommitted) =
            (tags::statements(&options.tags, function)?, uncommitted(function, block, &options));
        Ok(Self { function, options, prefixes, tags, uncommitted })
    }

    pub(crate) fn expand(&self) -> TokenStream {
        let Self { function, options, prefixes, tags, uncommitted } = self;
        let (runtime, cache) = (options.runtime(), emit::cache(options, function));
        let output = &function.output;
        let hold = if types::contents(output).has_impl_trait {
            code!(#runtime::Hold::nothing())
        } else {
            code!((&&&#runtime::of::<#output>()).cache_hold())
        };
        let handover = Handover::new(function, &code!(#cache #tags), false);
        let (pack, body) = (handover.pack(), handover.body());
        if options.is_sync() {
            return code! {
                use #runtime::prelude::*;
                #[allow(clippy::used_underscore_binding)]
                let __cache_write = #runtime::SyncWrite::begin(#cache, &[#(#prefixes),*], |__cache_plan| { #tags #uncommitted });
                #pack
                __cache_write.run(move |__cache_inputs| #body, __cache_inputs)
            };
        }
        code! {
            let __cache_future = {
                use #runtime::prelude::*;
                #[allow(clippy::used_underscore_binding)]
                let __cache_write = #runtime::Write::begin(#cache, &[#(#prefixes),*], |__cache_plan| { #tags #uncommitted });
                #pack
                __cache_write.run(#hold, move |__cache_inputs| #body, __cache_inputs)
            };
            __cache_future.await
        }
    }
}
