//! The options of a call that are plain values, and the lifetimes that follow from them.

use std::num::NonZeroU32;
use std::time::Duration;

/// The longest that a value is fresh if it was built from a fallback, in milliseconds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Provisional(NonZeroU32);

impl Provisional {
    pub(crate) fn shorter(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.into_iter().chain(other).min()
    }

    pub(crate) fn cap(this: Option<Self>, lifetime: Duration) -> Duration {
        this.map_or(lifetime, |Self(millis)| {
            lifetime.min(Duration::from_millis(millis.get().into()))
        })
    }
}

/// The options that the attributes, the function API and the response layer share.
#[doc(hidden)]
#[derive(Clone, Debug)]
#[expect(clippy::struct_excessive_bools, reason = "each is an option")]
pub struct Rules {
    /// `None` is `ttl = "request"`.
    pub ttl: Option<Duration>,
    pub swr: Duration,
    pub none_ttl: Option<Duration>,
    pub jitter: bool,
    pub fallback: Duration,
    pub fallback_first: bool,
    pub retry_after: Option<Duration>,
    /// Set also by `soft_timeout`.
    pub detach: bool,
    pub soft_timeout: Duration,
    pub bg_update: Option<BgUpdate>,
    pub concurrency: Option<usize>,
    pub max_wait: Duration,
    /// Set only together with `remote`.
    pub local_ttl: Option<Duration>,
    pub audit: bool,
    pub max_entries: Option<usize>,
    pub idle: Option<Duration>,
    pub inherit_ttl: bool,
    /// The call blocks its thread, so it must await nothing that needs a runtime.
    pub sync: bool,
}

#[doc(hidden)]
impl Rules {
    pub const DEFAULT: Self = Self {
        ttl: None,
        swr: Duration::ZERO,
        none_ttl: None,
        jitter: false,
        fallback: Duration::ZERO,
        fallback_first: false,
        retry_after: None,
        detach: false,
        soft_timeout: Duration::ZERO,
        bg_update: None,
        concurrency: None,
        max_wait: Duration::from_secs(30),
        local_ttl: None,
        audit: true,
        max_entries: None,
        idle: None,
        inherit_ttl: false,
        sync: false,
    };

    /// Whether an option is set that concerns only values which are shared between requests.
    pub(crate) fn needs_ttl(&self) -> bool {
        !self.grace().is_zero()
            || self.none_ttl.is_some()
            || self.jitter
            || self.max_entries.is_some()
            || self.idle.is_some()
            || self.inherit_ttl
            || self.detaches()
            || self.bg_update.is_some()
    }

    /// How long after `ttl` a value answers at once.
    #[inline]
    pub(crate) fn stale_window(&self) -> Duration {
        if self.fallback_first { self.swr.max(self.fallback) } else { self.swr }
    }

    /// How long after `ttl` a value is of any use.
    #[inline]
    pub(crate) fn grace(&self) -> Duration {
        self.swr.max(self.fallback)
    }

    /// How long a failure pauses its key.
    #[inline]
    pub(crate) fn pause(&self) -> Option<Duration> {
        self.retry_after.filter(|pause| !pause.is_zero())
    }

    /// How long a call with a fallback waits for a load.
    pub(crate) fn soft_limit(&self) -> Option<Duration> {
        Some(self.soft_timeout).filter(|limit| !limit.is_zero() && !self.fallback.is_zero())
    }

    /// Whether a load outlives its callers.
    pub(crate) fn detaches(&self) -> bool {
        self.detach || !self.soft_timeout.is_zero()
    }

    /// What is built from this function's fallback lasts until the function may have recovered.
    pub(crate) fn provisional(&self) -> Provisional {
        let millis = self.pause().map_or(1000, |pause| pause.as_millis());
        let millis = NonZeroU32::new(u32::try_from(millis).unwrap_or(u32::MAX));
        Provisional(millis.unwrap_or(NonZeroU32::MIN))
    }

    /// How long a value is fresh, or `None` if the shared tiers have no use for it. `chosen` is
    /// what the body asked for, which is exact because it is often the expiry of the data itself.
    pub(crate) fn lifetime(&self, is_none: bool, chosen: Option<Duration>) -> Option<Duration> {
        let ttl = self.ttl?;
        let declared = match self.none_ttl {
            Some(Duration::ZERO) if is_none => return None,
            Some(none_ttl) if is_none => none_ttl,
            _ => ttl,
        };
        let lifetime = chosen.unwrap_or_else(|| self.jittered(declared));
        (!lifetime.is_zero() || !self.grace().is_zero()).then_some(lifetime)
    }

    fn jittered(&self, lifetime: Duration) -> Duration {
        if !self.jitter {
            return lifetime;
        }
        let factor = 0.8 + 0.3 * fastrand::f64();
        Duration::try_from_secs_f64(lifetime.as_secs_f64() * factor).unwrap_or(Duration::MAX)
    }
}

/// The pace at which `bg_update` polls.
///
/// ```
/// # use std::time::Duration;
/// let pace = cache_runtime::query::BgUpdate::new().period(Duration::from_secs(30));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct BgUpdate {
    pub(crate) delay: Duration,
    pub(crate) period: Duration,
    pub(crate) idle: Duration,
}

impl BgUpdate {
    /// A `delay` of 100 ms, a `period` of 5 s and an `idle` of 1 h.
    pub const fn new() -> Self {
        Self {
            delay: Duration::from_millis(100),
            period: Duration::from_secs(5),
            idle: Duration::from_hours(1),
        }
    }

    /// The pause between two keys.
    pub const fn delay(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// The pause between two rounds, at least 1 ms.
    pub fn period(self, period: Duration) -> Self {
        Self { period: period.max(Duration::from_millis(1)), ..self }
    }

    /// A key that nobody has read for this long is polled no more.
    pub const fn idle(self, idle: Duration) -> Self {
        Self { idle, ..self }
    }
}

impl Default for BgUpdate {
    fn default() -> Self {
        Self::new()
    }
}
