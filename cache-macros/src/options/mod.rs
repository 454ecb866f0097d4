//! The options of all three attributes. Each keeps its name's token, so that an error lands there.

mod batch;
mod duration;
mod foreign;
mod parse;

use proc_macro2::{Ident, TokenStream};
use quote::quote;
use syn::{Error, Expr, LitStr, Path, Result};

pub(crate) use self::batch::Batch;
pub(crate) use self::duration::Time;
pub(crate) use self::parse::{Attribute, string};

#[derive(Clone)]
pub(crate) struct Given<T> {
    pub(crate) name: Ident,
    pub(crate) value: T,
    /// Whether it is a default of the `#[cache_proxy]` block.
    pub(crate) inherited: bool,
}

type Opt<T> = Option<Given<T>>;

/// The settings in `name(a = .., b = ..)`; `None` is `name = false`.
pub(crate) type Settings = Option<Vec<(Ident, Time)>>;

#[derive(Clone, Default)]
pub(crate) struct Options {
    /// The value `None` is `"request"`.
    pub(crate) ttl: Opt<Option<Time>>,
    pub(crate) swr: Opt<Time>,
    pub(crate) prefix: Opt<Expr>,
    pub(crate) name: Opt<LitStr>,
    pub(crate) skip: Vec<Given<Ident>>,
    pub(crate) key: Opt<Expr>,
    pub(crate) vary: Vec<Expr>,
    pub(crate) tags: Vec<Expr>,
    pub(crate) none_ttl: Opt<Time>,
    pub(crate) jitter: Opt<bool>,
    pub(crate) max_entries: Opt<Expr>,
    pub(crate) idle: Opt<Time>,
    pub(crate) inherit_ttl: Opt<bool>,
    pub(crate) fallback: Opt<Time>,
    pub(crate) fallback_if: Opt<Expr>,
    pub(crate) fallback_first: Opt<bool>,
    pub(crate) retry_after: Opt<Time>,
    pub(crate) detach: Opt<bool>,
    pub(crate) soft_timeout: Opt<Time>,
    pub(crate) bg_update: Opt<Settings>,
    pub(crate) concurrency: Opt<Expr>,
    pub(crate) max_wait: Opt<Time>,
    pub(crate) cache_if: Opt<Expr>,
    pub(crate) bypass_if: Opt<Expr>,
    pub(crate) pool_only: Opt<bool>,
    pub(crate) weigh: Opt<Expr>,
    pub(crate) remote: Opt<Settings>,
    pub(crate) audit: Opt<bool>,
    pub(crate) sync: Opt<bool>,
    pub(crate) batch: Opt<Batch>,
    pub(crate) allow: Vec<Ident>,
    pub(crate) cache: Opt<Expr>,
    pub(crate) krate: Opt<Path>,
    pub(crate) exclude: Vec<Ident>,
}

/// Without the invisible parentheses that `macro_rules!` adds.
pub(crate) fn bare(expr: &Expr) -> &Expr {
    if let Expr::Group(group) = expr { bare(&group.expr) } else { expr }
}

fn inherit<T>(own: Opt<T>, default: Opt<T>) -> Opt<T> {
    own.or(default.map(|default| Given { inherited: true, ..default }))
}

/// Removes an option that is switched off, or that is inherited where it `has_no_use`.
fn prune<T>(option: &mut Opt<T>, has_no_use: bool, is_off: impl Fn(&T) -> bool) -> Option<&Ident> {
    option.take_if(|given| is_off(&given.value) || (given.inherited && has_no_use));
    option.as_ref().map(|given| &given.name)
}

impl Options {
    /// These options over a block's: one by one, but adding to `skip`, `allow`, `vary` and `tags`.
    pub(crate) fn over(self, block: Self) -> Self {
        let skip = block.skip.into_iter().map(|name| Given { inherited: true, ..name });
        Self {
            ttl: inherit(self.ttl, block.ttl),
            swr: inherit(self.swr, block.swr),
            prefix: inherit(self.prefix, block.prefix),
            skip: skip.chain(self.skip).collect(),
            allow: [block.allow, self.allow].concat(),
            vary: [block.vary, self.vary].concat(),
            tags: [block.tags, self.tags].concat(),
            none_ttl: inherit(self.none_ttl, block.none_ttl),
            jitter: inherit(self.jitter, block.jitter),
            max_entries: inherit(self.max_entries, block.max_entries),
            idle: inherit(self.idle, block.idle),
            inherit_ttl: inherit(self.inherit_ttl, block.inherit_ttl),
            fallback: inherit(self.fallback, block.fallback),
            fallback_if: inherit(self.fallback_if, block.fallback_if),
            fallback_first: inherit(self.fallback_first, block.fallback_first),
            retry_after: inherit(self.retry_after, block.retry_after),
            detach: inherit(self.detach, block.detach),
            soft_timeout: inherit(self.soft_timeout, block.soft_timeout),
            bg_update: inherit(self.bg_update, block.bg_update),
            concurrency: inherit(self.concurrency, block.concurrency),
            max_wait: inherit(self.max_wait, block.max_wait),
            cache_if: inherit(self.cache_if, block.cache_if),
            bypass_if: inherit(self.bypass_if, block.bypass_if),
            pool_only: inherit(self.pool_only, block.pool_only),
            weigh: inherit(self.weigh, block.weigh),
            remote: inherit(self.remote, block.remote),
            audit: inherit(self.audit, block.audit),
            cache: inherit(self.cache, block.cache),
            krate: inherit(self.krate, block.krate),
            ..self
        }
    }

    /// Leaves only the options that are on, and refuses those that cannot work together.
    pub(crate) fn settle(mut self) -> Result<Self> {
        self.settle_sync()?;
        if self.batch.is_some()
            && let Some(name) = prune(&mut self.bg_update, true, Option::is_none)
        {
            let message = r#"`bg_update` polls each key by itself, which would undo the batch; write `swr = "10s"`, which refreshes a call's stale ids in one run"#;
            return Err(Error::new(name.span(), message));
        }
        self.settle_detach()?;
        prune(&mut self.retry_after, false, Time::is_zero);
        let per_request = self.lifetime().is_none();
        let shared = [
            prune(&mut self.swr, per_request, Time::is_zero),
            prune(&mut self.none_ttl, per_request, |_| false),
            prune(&mut self.jitter, per_request, |on| !on),
            prune(&mut self.max_entries, per_request, |_| false),
            prune(&mut self.idle, per_request, Time::is_zero),
            prune(&mut self.inherit_ttl, per_request, |on| !on),
            prune(&mut self.fallback, per_request, Time::is_zero),
            prune(&mut self.bg_update, per_request, Option::is_none),
            prune(&mut self.detach, per_request, |on| !on),
            prune(&mut self.soft_timeout, per_request, Time::is_zero),
            prune(&mut self.remote, per_request, Option::is_none),
        ];
        if let Some(name) = shared.into_iter().flatten().next().filter(|_| per_request) {
            let reason = if self.ttl.is_some() {
                r#"`ttl = "request"` keeps none"#
            } else {
                "without a `ttl` none is kept"
            };
            let message = format!(
                r#"`{name}` works on values that are shared between requests, and {reason}; set a duration such as `ttl = "30s"`, or remove `{name}`"#
            );
            return Err(Error::new(name.span(), message));
        }

        let no_fallback = self.fallback.is_none();
        let refinements = [
            prune(&mut self.fallback_first, no_fallback, |on| !on),
            prune(&mut self.fallback_if, no_fallback, |_| false),
            prune(&mut self.soft_timeout, no_fallback, |_| false),
        ];
        if let Some(name) = refinements.into_iter().flatten().next().filter(|_| no_fallback) {
            let message = format!(
                r#"`{name}` needs a fallback window; add `fallback` for one hour, or `fallback = "10m"`"#
            );
            return Err(Error::new(name.span(), message));
        }
        Ok(self)
    }

    /// A method's `detach = false` also switches a block's `soft_timeout` off.
    fn settle_detach(&mut self) -> Result<()> {
        if self.detach.as_ref().is_some_and(|it| !it.value && !it.inherited)
            && let Some(name) = prune(&mut self.soft_timeout, true, Time::is_zero)
        {
            let message = "`soft_timeout` lets the load go on without its caller, which `detach = false` forbids; remove one of them";
            return Err(Error::new(name.span(), message));
        }
        Ok(())
    }

    fn settle_sync(&mut self) -> Result<()> {
        if !self.is_sync() {
            return Ok(());
        }
        let in_background = "runs the body in the background, on a runtime";
        let unsuited = [
            (prune(&mut self.swr, true, Time::is_zero), in_background),
            (prune(&mut self.fallback_first, true, |on| !on), in_background),
            (prune(&mut self.bg_update, true, Option::is_none), in_background),
            (prune(&mut self.detach, true, |on| !on), in_background),
            (prune(&mut self.soft_timeout, true, Time::is_zero), in_background),
            (prune(&mut self.remote, true, Option::is_none), "awaits the remote store"),
            (prune(&mut self.concurrency, true, |_| false), "awaits a permit"),
            (
                self.batch.as_ref().and_then(|it| Some(&it.value.wait.as_ref()?.0)),
                "awaits other calls",
            ),
        ];
        let first = unsuited.into_iter().find_map(|(name, reason)| Some((name?, reason)));
        let Some((name, reason)) = first else { return Ok(()) };
        let message = format!(
            "`{name}` {reason}, which a `sync` function cannot do; remove `{name}`, or write `async fn` without `sync`"
        );
        Err(Error::new(name.span(), message))
    }

    /// The option `sync`, if it is on.
    pub(crate) fn sync(&self) -> Option<&Ident> {
        self.sync.as_ref().filter(|it| it.value).map(|it| &it.name)
    }

    pub(crate) fn is_sync(&self) -> bool {
        self.sync().is_some()
    }

    pub(crate) fn is_pool_only(&self) -> bool {
        self.pool_only.as_ref().is_some_and(|it| it.value)
    }

    pub(crate) fn allows(&self, warning: &str) -> bool {
        self.allow.iter().any(|allowed| allowed == warning)
    }

    /// `None` for `ttl = "request"`.
    pub(crate) fn lifetime(&self) -> Option<&Time> {
        self.ttl.as_ref()?.value.as_ref()
    }

    /// The option that needs the background, once the options are settled.
    pub(crate) fn background(&self) -> Option<&Ident> {
        self.refreshing().or(self.detaching())
    }

    /// The option by which a load may outlive its caller.
    pub(crate) fn detaching(&self) -> Option<&Ident> {
        let soft_timeout = self.soft_timeout.as_ref().map(|it| &it.name);
        self.detach.as_ref().map(|it| &it.name).or(soft_timeout)
    }

    /// The option by which a load may begin in the background.
    pub(crate) fn refreshing(&self) -> Option<&Ident> {
        let swr = self.swr.as_ref().map(|it| &it.name);
        self.bg_update
            .as_ref()
            .map(|it| &it.name)
            .or(swr)
            .or(self.fallback_first.as_ref().map(|it| &it.name))
    }

    /// The path of the runtime's hidden module.
    pub(crate) fn runtime(&self) -> TokenStream {
        if let Some(Given { value: path, .. }) = &self.krate {
            quote!(#path::__private)
        } else {
            quote!(::cache_runtime::__private)
        }
    }
}
