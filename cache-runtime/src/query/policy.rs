//! The options of the function API.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use super::typed::{AnyError, AnyValue, Foreground};
use crate::base::error::Error;
use crate::call::{Call, Plan};
use crate::invalidation::{Tag, TagKind};
use crate::options::rules::Rules;
use crate::singleflight::limit::Limit;
use crate::stats::Phase;

/// The options that do not depend on a type.
#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "one for each such rule")]
pub(super) struct Settings {
    pub(super) rules: Rules,
    /// Whether these rules were given, which their values cannot tell.
    pub(super) has_fallback: bool,
    pub(super) has_max_wait: bool,
    pub(super) has_audit: bool,
    pub(super) has_idle: bool,
    pub(super) prefix: Option<String>,
    pub(super) name: Option<String>,
    pub(super) tags: Vec<String>,
    /// In place of the one that goes by the name.
    pub(super) limit: Option<Arc<Limit>>,
    /// Gives a memoized closure a `max_entries` of its own. Else zero.
    pub(super) closure: u64,
}

impl Settings {
    /// These over a policy's. The options that change a query's type cannot be set yet.
    pub(super) fn over(self, policy: Self) -> Self {
        let (own, rules) = (self.rules, policy.rules);
        Self {
            rules: Rules {
                ttl: own.ttl.or(rules.ttl),
                jitter: own.jitter || rules.jitter,
                fallback: if self.has_fallback { own.fallback } else { rules.fallback },
                retry_after: own.retry_after.or(rules.retry_after),
                concurrency: own.concurrency.or(rules.concurrency),
                max_wait: if self.has_max_wait { own.max_wait } else { rules.max_wait },
                local_ttl: own.local_ttl.or(rules.local_ttl),
                audit: if self.has_audit { own.audit } else { rules.audit },
                max_entries: own.max_entries.or(rules.max_entries),
                idle: if self.has_idle { own.idle } else { rules.idle },
                inherit_ttl: own.inherit_ttl || rules.inherit_ttl,
                ..rules
            },
            has_fallback: self.has_fallback || policy.has_fallback,
            has_max_wait: self.has_max_wait || policy.has_max_wait,
            has_audit: self.has_audit || policy.has_audit,
            has_idle: self.has_idle || policy.has_idle,
            prefix: self.prefix.or(policy.prefix),
            name: self.name.or(policy.name),
            tags: [policy.tags, self.tags].concat(),
            limit: policy.limit,
            closure: policy.closure,
        }
    }

    pub(super) fn prefix(&self) -> &str {
        self.prefix.as_deref().unwrap_or_default()
    }

    /// Reports options that do nothing.
    pub(super) fn check(&self, call: &Call, is_remote: bool) {
        let rules = &self.rules;
        if rules.ttl.is_none() && (rules.needs_ttl() || is_remote) {
            let cause = "`swr`, `none_ttl`, `jitter`, `fallback`, `bg_update`, `max_entries`, `idle`, `inherit_ttl`, `detach` and `remote` do nothing without a `ttl`";
            call.fault(Phase::Key, Error::Config(cause.into()));
        } else if !rules.soft_timeout.is_zero() && rules.fallback.is_zero() {
            let cause = "`soft_timeout` has nothing to answer with; add `fallback`";
            call.fault(Phase::Key, Error::Config(cause.into()));
        }
    }

    pub(super) fn write_plan(&self, plan: &mut Plan) {
        plan.rules = self.rules.clone();
        plan.limit.clone_from(&self.limit);
        plan.closure = self.closure;
        plan.tags.push(Tag::new(TagKind::Prefix, self.prefix()));
        self.tags.iter().for_each(|tag| plan.tag(tag));
    }
}

/// Options for [`Query::policy`](super::Query::policy) and [`Cache::memoize`](crate::Cache::memoize),
/// with the meanings and defaults that [`cached_query`](crate::cached_query) gives them. So
/// without a `ttl`, values are kept in the request scope only.
///
/// `M` records whether an option runs the loader in the background. `V` and `E` record whether an
/// option is tied to a type of value or of error.
///
/// ```
/// # use std::time::Duration;
/// let policy = cache_runtime::Policy::new().ttl(Duration::from_secs(30)).prefix("users").jitter();
/// ```
#[must_use]
pub struct Policy<M = Foreground, V = AnyValue, E = AnyError> {
    pub(super) settings: Settings,
    pub(super) value: V,
    pub(super) error: E,
    pub(super) mode: PhantomData<M>,
}

impl Policy {
    /// The default options.
    pub fn new() -> Self {
        let settings = Settings {
            rules: Rules::DEFAULT,
            has_fallback: false,
            has_max_wait: false,
            has_audit: false,
            has_idle: false,
            prefix: None,
            name: None,
            tags: Vec::new(),
            limit: None,
            closure: 0,
        };
        Self { settings, value: AnyValue, error: AnyError, mode: PhantomData }
    }
}

impl Default for Policy {
    fn default() -> Self {
        Self::new()
    }
}

impl<M, V: Clone, E: Clone> Clone for Policy<M, V, E> {
    fn clone(&self) -> Self {
        Self {
            settings: self.settings.clone(),
            value: self.value.clone(),
            error: self.error.clone(),
            mode: PhantomData,
        }
    }
}

impl<M, V, E> fmt::Debug for Policy<M, V, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Policy").field(&self.settings).finish()
    }
}

impl<M, V, E> Policy<M, V, E> {
    /// Changes the options, and perhaps their types.
    pub(super) fn edit<N, W, F>(
        mut self,
        edit: impl FnOnce(&mut Settings, V, E) -> (W, F),
    ) -> Policy<N, W, F> {
        let (value, error) = edit(&mut self.settings, self.value, self.error);
        Policy { settings: self.settings, value, error, mode: PhantomData }
    }
}

/// The builder methods of [`Policy`] and of `Query`, each of which has an `edit`.
macro_rules! options {
    ($name:ident) => {
        const _: () = {
            use std::sync::Arc;
            use std::time::Duration;

            use $crate::call::Hook;
            use $crate::query::policy::Settings;
            use $crate::query::{
                Background, BgUpdate, ErrorOptions, ForError, ForValue, ValueOptions,
            };

            impl<M, V, E> $name<M, V, E> {
                fn set_option<N>(self, set: impl FnOnce(&mut Settings)) -> $name<N, V, E> {
                    self.edit(|settings, value, error| {
                        set(settings);
                        (value, error)
                    })
                }

                fn set_for_value<T>(
                    self,
                    set: impl FnOnce(&mut ForValue<T>),
                ) -> $name<M, ForValue<T>, E>
                where
                    V: ValueOptions<T>,
                {
                    self.edit(|_, value, error| {
                        let mut value = value.for_value();
                        set(&mut value);
                        (value, error)
                    })
                }

                /// How long a value is shared by all requests. `Duration::MAX` is forever.
                pub fn ttl(self, ttl: Duration) -> Self {
                    self.set_option(|it| it.rules.ttl = Some(ttl))
                }

                /// Stale-while-revalidate: how long after `ttl` the stale value is returned at
                /// once, while it is refreshed in the background.
                pub fn swr(self, window: Duration) -> $name<Background, V, E> {
                    self.set_option(|it| it.rules.swr = window)
                }

                /// Groups entries, so that they can be invalidated together. In the function API it
                /// is also part of the key.
                pub fn prefix(self, prefix: impl Into<String>) -> Self {
                    self.set_option(|it| it.prefix = Some(prefix.into()))
                }

                /// The name in statistics, which is the prefix by default. Names beyond a cache's
                /// first 1,024 are counted together.
                pub fn name(self, name: impl Into<String>) -> Self {
                    self.set_option(|it| it.name = Some(name.into()))
                }

                /// Adds tags, which name the data that the value depends on.
                pub fn tags(self, tags: impl IntoIterator<Item: std::fmt::Display>) -> Self {
                    self.set_option(|it| {
                        it.tags.extend(tags.into_iter().map(|tag| tag.to_string()))
                    })
                }

                /// The lifetime of `None`. Zero keeps it out of memory and the remote store.
                pub fn none_ttl<T>(self, ttl: Duration) -> $name<M, ForValue<Option<T>>, E>
                where
                    V: ValueOptions<Option<T>>,
                {
                    let this: Self = self.set_option(|it| it.rules.none_ttl = Some(ttl));
                    this.set_for_value(|it| it.is_none = Some(Option::is_none))
                }

                /// Multiplies each lifetime by a random 0.8 to 1.1.
                pub fn jitter(self) -> Self {
                    self.set_option(|it| it.rules.jitter = true)
                }

                /// At most this many entries in memory: of one memoized closure, or of all queries
                /// with this number and one name.
                pub fn max_entries(self, entries: usize) -> Self {
                    self.set_option(|it| it.rules.max_entries = Some(entries))
                }

                /// An entry also leaves memory when it has not been read for this long. Zero is off.
                pub fn idle(self, idle: Duration) -> Self {
                    let idle = Some(idle).filter(|idle| !idle.is_zero());
                    self.set_option(|it| (it.rules.idle, it.has_idle) = (idle, true))
                }

                /// A value stays fresh no longer than any cached value that its loader used.
                pub fn inherit_ttl(self) -> Self {
                    self.set_option(|it| it.rules.inherit_ttl = true)
                }

                /// How long after `ttl` the last good value is returned if the loader fails.
                pub fn fallback(self, window: Duration) -> Self {
                    self.set_option(|it| (it.rules.fallback, it.has_fallback) = (window, true))
                }

                /// Which errors the fallback covers. Any other drops the old value.
                pub fn fallback_if<X>(
                    self,
                    covers: impl Fn(&X) -> bool + Send + Sync + 'static,
                ) -> $name<M, V, ForError<X>>
                where
                    E: ErrorOptions<X>,
                {
                    self.edit(|_, value, _| {
                        (value, ForError(Some(Hook::Capturing(Arc::new(covers)))))
                    })
                }

                /// Returns the fallback at once and refreshes it in the background, as `swr` does
                /// with a stale value.
                pub fn fallback_first(self) -> $name<Background, V, E> {
                    self.set_option(|it| it.rules.fallback_first = true)
                }

                /// After a loader has failed, calls get the stale value or the fallback for this
                /// long, and no loader runs for them. Without either, it does run. Zero is off.
                pub fn retry_after(self, pause: Duration) -> Self {
                    self.set_option(|it| it.rules.retry_after = Some(pause))
                }

                /// A load finishes and is stored even if every caller is cancelled. The loader
                /// starts in its caller's task, and moves to the background if that caller stops
                /// waiting.
                pub fn detach(self) -> $name<Background, V, E> {
                    self.set_option(|it| it.rules.detach = true)
                }

                /// A call that has a [`fallback`](Self::fallback) waits only this long for a load,
                /// which goes on as under [`detach`](Self::detach). Zero is off.
                pub fn soft_timeout(self, limit: Duration) -> $name<Background, V, E> {
                    self.set_option(|it| it.rules.soft_timeout = limit)
                }

                /// Keeps keys warm by reloading them periodically in the background.
                pub fn bg_update(self, pace: BgUpdate) -> $name<Background, V, E> {
                    self.set_option(|it| it.rules.bg_update = Some(pace))
                }

                /// At most this many loaders run at once: of one memoized closure, or of all queries
                /// with this number and one name. Zero counts as one.
                pub fn concurrency(self, loaders: usize) -> Self {
                    self.set_option(|it| it.rules.concurrency = Some(loaders))
                }

                /// How long callers wait for another caller's load before one of them starts a new
                /// one.
                pub fn max_wait(self, wait: Duration) -> Self {
                    self.set_option(|it| (it.rules.max_wait, it.has_max_wait) = (wait, true))
                }

                /// Decides whether to cache a value. On `false` it goes only to the caller that
                /// loaded it.
                pub fn cache_if<T>(
                    self,
                    keeps: impl Fn(&T) -> bool + Send + Sync + 'static,
                ) -> $name<M, ForValue<T>, E>
                where
                    V: ValueOptions<T>,
                {
                    self.set_for_value(|it| it.cache_if = Some(Hook::Capturing(Arc::new(keeps))))
                }

                /// Gives a value's size in bytes. **Without this or `remote`, heap memory is
                /// counted only for text and bytes**;
                /// [`estimated_size`](crate::query::estimated_size) sees more.
                pub fn weigh<T>(
                    self,
                    weigh: impl Fn(&T) -> usize + Send + Sync + 'static,
                ) -> $name<M, ForValue<T>, E>
                where
                    V: ValueOptions<T>,
                {
                    self.set_for_value(|it| it.weigh = Some(Hook::Capturing(Arc::new(weigh))))
                }

                /// `false` leaves these calls out of the [audit](crate::CacheBuilder::audit): for a
                /// value that is meant to lag or to differ, or a loader that has an effect.
                pub fn audit(self, is_audited: bool) -> Self {
                    self.set_option(|it| (it.rules.audit, it.has_audit) = (is_audited, true))
                }

                /// How to tell that two values are the same, usually `PartialEq::eq`. The audit
                /// needs this or `remote`. With both, a value that does not survive a round trip
                /// through serde is kept out of the remote store.
                pub fn compare<T>(self, equals: fn(&T, &T) -> bool) -> $name<M, ForValue<T>, E>
                where
                    V: ValueOptions<T>,
                {
                    self.set_for_value(|it| it.comparer.equals = Some(equals))
                }

                /// Also uses the cache's remote store. A value is then weighed through serde.
                #[cfg(feature = "remote")]
                pub fn remote<T>(self) -> $name<M, ForValue<T>, E>
                where
                    V: ValueOptions<T>,
                    T: serde::Serialize + serde::de::DeserializeOwned + Send + Sync + 'static,
                {
                    self.set_for_value(|it| {
                        it.codec = Some($crate::engine::tier::Codec::of::<T>());
                        it.comparer.digest = Some(|value| $crate::key::fingerprint(value).ok());
                        it.estimate = Some(|value, scale| scale.add_serialized(value));
                    })
                }

                /// Limits how long the copy in memory lives, if the cache has a remote store. With
                /// zero there is no such copy.
                #[cfg(feature = "remote")]
                pub fn local_ttl(self, ttl: Duration) -> Self {
                    self.set_option(|it| it.rules.local_ttl = Some(ttl))
                }
            }
        };
    };
}
pub(super) use options;

options!(Policy);
