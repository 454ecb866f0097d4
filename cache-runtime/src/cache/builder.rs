//! Setting a cache up.

use std::fmt;
use std::time::{Duration, Instant};

use super::Cache;
use crate::base::clock::Clock;
use crate::base::error::Error;
use crate::engine::{Handle, MakeTier, Settings};
use crate::options::audit::Audit;

/// A period of zero would keep a core busy.
const MIN_PERIOD: Duration = Duration::from_millis(1);

/// Builds a [`Cache`] with custom settings.
///
/// ```
/// let cache = cache_runtime::Cache::builder().max_entries(10_000).max_bytes(64 << 20).build();
/// ```
#[derive(Default)]
#[must_use]
pub struct CacheBuilder {
    pub(super) settings: Settings,
    clock: Clock,
    pub(crate) tier: Option<MakeTier>,
    /// A tier that only carries messages.
    pub(crate) broadcast: Option<MakeTier>,
}

impl CacheBuilder {
    /// The maximum number of entries in memory, over all functions. The default is 100,000.
    pub fn max_entries(mut self, entries: usize) -> Self {
        self.settings.budget.entries = entries;
        self
    }

    /// The maximum total size of the entries in memory, in bytes, as estimated or given by `weigh`.
    /// The default is 256 MiB.
    pub fn max_bytes(mut self, bytes: usize) -> Self {
        (self.settings.budget.bytes, self.settings.has_own_max_bytes) = (bytes, true);
        self
    }

    /// The maximum size of one entry. A larger value is returned to its caller but not stored, and
    /// that is reported. The default is 8 MiB, and the maximum 4 GiB.
    pub fn max_entry_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_entry_bytes = bytes;
        self
    }

    /// The maximum number of expired entries that are kept only as a fallback. The periodic sweep
    /// evicts the excess. The default is 10,000.
    pub fn max_fallback_entries(mut self, entries: usize) -> Self {
        self.settings.budget.fallbacks = entries;
        self
    }

    /// The maximum number of entries in one request scope, the small cache that lives for one
    /// request. A full scope stores no more. The default is 10,000.
    pub fn scope_limit(mut self, entries: usize) -> Self {
        self.settings.scope_limit = entries;
        self
    }

    /// How often expired and invalidated entries are freed. The default is 1 s, and the minimum 1
    /// ms.
    pub fn check_period(mut self, period: Duration) -> Self {
        self.settings.check_period = period.max(MIN_PERIOD);
        self
    }

    /// How often subscribers get [`Event::Stats`](crate::Event::Stats). The default is 60 s, and
    /// the minimum 1 ms.
    pub fn stats_interval(mut self, interval: Duration) -> Self {
        self.settings.stats_interval = interval.max(MIN_PERIOD);
        self
    }

    /// Also runs the body for this share of the fresh hits, from 0 to 1, and reports each value that
    /// differs as an [`Event::Mismatch`](crate::Event::Mismatch) and a `tracing` warning.
    ///
    /// That finds a forgotten invalidation, or something that is missing from a key. The body runs
    /// in the caller's task. The caller gets the cached value, and the entry stays as it is. Give
    /// `audit = false` to a function that is meant to lag, or whose body has an effect.
    ///
    /// The default is the environment variable `CACHE_AUDIT`: a share, or `panic`, which audits
    /// every hit and panics on a mismatch. Without it the audit is off. A share that is out of
    /// range is reported, and also leaves the audit off.
    pub fn audit(mut self, share: f64) -> Self {
        self.settings = self.settings.with_audit(Audit::share(share));
        self
    }

    /// The clock that entries age by, which must not run backwards. The default is tokio's, so a
    /// test with a paused clock needs none. Waits and periods always run on tokio's timer.
    pub fn clock(mut self, now: impl Fn() -> Instant + Send + Sync + 'static) -> Self {
        self.clock = Clock::injected(now);
        self
    }

    /// Makes the cache. It needs no runtime: background work starts with the first call in one.
    #[must_use = "the attributes use a cache only after `install`, or inside `enter`"]
    pub fn build(mut self) -> Cache {
        if self.tier.is_some() && self.broadcast.is_some() {
            let cause = "a cache cannot have both a store and a broadcast, since a message that nobody hears would leave the store stale; the broadcast is left out";
            self.settings.lost_broadcast = Some(Error::Config(cause.into()));
        }
        Cache { handle: Handle::new(self.settings, self.clock, self.tier.or(self.broadcast)) }
    }
}

impl fmt::Debug for CacheBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
