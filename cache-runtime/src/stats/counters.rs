//! The counters: as hits write them, and as users read them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::thread_index;

macro_rules! counters {
    ($($(#[$doc:meta])* $field:ident: $variant:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Counter {
            $($variant,)*
        }

        pub(super) const NAMES: &[&str] = &[$(stringify!($field),)*];

        /// What a cache, or one function in it, has done.
        ///
        /// Each finished call counts in exactly one of the fields from `scope` to `bypassed`.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])* pub $field: u64,)*
        }

        impl Counters {
            /// In the order of `NAMES`.
            pub(super) fn values(&self) -> [u64; NAMES.len()] {
                [$(self.$field,)*]
            }

            fn from_fn(value: impl Fn(usize) -> u64) -> Self {
                Self { $($field: value(Counter::$variant as usize),)* }
            }
        }
    };
}

counters! {
    /// Calls answered by their request scope.
    scope: Scope,
    /// Calls answered by a fresh entry in memory.
    local: Local,
    /// Calls answered by a stale entry within `swr`.
    stale: Stale,
    /// Calls answered by a stale entry under `fallback_first`.
    fallback_first: FallbackFirst,
    /// Calls answered by the remote store.
    remote: Remote,
    /// Calls that got the value of another's load.
    wait: Wait,
    /// Calls that got the failure of another's load, or a fallback in the place of that load.
    failed_wait: FailedWait,
    /// Calls that ran the body themselves.
    miss: Miss,
    /// Calls that did not use the cache.
    bypassed: Bypassed,
    /// Bodies started to fill the cache, in the foreground or the background.
    update: Update,
    /// Of those, the ones that failed or panicked in the foreground.
    failed: Failed,
    /// Of those, the ones that started in the background, or moved there and have ended.
    background: Background,
    /// Of those, the ones that failed, panicked or hung in the background.
    failed_background: FailedBackground,
    /// Calls that got a fallback value.
    fallback: Fallback,
    /// Calls for which `retry_after` kept a body from running, in the foreground or the background.
    paused: Paused,
    /// Calls that stopped waiting for a load at their `soft_timeout`.
    timed_out: TimedOut,
    /// Entries that reached the end of `ttl` and `swr`.
    expired: Expired,
    /// Entries that reached the end of `fallback`.
    fallback_expired: FallbackExpired,
    /// Entries dropped to stay within a limit.
    evicted: Evicted,
    /// Hits for which the audit ran the body too.
    audited: Audited,
    /// Of those, the ones where it gave another value.
    mismatched: Mismatched,
    /// Faults, each also sent as an [`Event::Error`](crate::Event::Error).
    errors: Errors,
}

impl Counters {
    /// The finished calls.
    pub fn calls(&self) -> u64 {
        self.hits() + self.failed_wait + self.miss + self.bypassed
    }

    /// The calls that got a value without running the body.
    pub fn hits(&self) -> u64 {
        self.scope + self.local + self.stale + self.fallback_first + self.remote + self.wait
    }

    /// [`hits`](Self::hits) as a share of the calls that used the cache; `None` if none did.
    #[expect(clippy::cast_precision_loss, reason = "a ratio needs no 53 bits")]
    pub fn hit_ratio(&self) -> Option<f64> {
        let used = self.calls() - self.bypassed;
        (used > 0).then(|| self.hits() as f64 / used as f64)
    }

    pub(super) fn combine(&self, other: &Self, combine: fn(u64, u64) -> u64) -> Self {
        let (ours, theirs) = (self.values(), other.values());
        Self::from_fn(|counter| combine(ours[counter], theirs[counter]))
    }
}

/// Live counters. Each thread has a stripe to itself, so that counting a hit takes neither a
/// shared cache line nor a locked instruction. Threads beyond the stripes share one more.
pub(super) struct Striped {
    own: Box<[Stripe]>,
    shared: Stripe,
}

/// After the counters come the bodies that have ended, and their time in seconds and nanoseconds.
type Stripe = CachePadded<[AtomicU64; NAMES.len() + 3]>;

const LOADS: usize = NAMES.len();
const LOAD_SECONDS: usize = LOADS + 1;
const LOAD_NANOS: usize = LOADS + 2;

impl Striped {
    pub(super) fn new() -> Self {
        Self {
            own: (0..thread_index::count()).map(|_| Stripe::default()).collect(),
            shared: Stripe::default(),
        }
    }

    #[inline(always)]
    pub(super) fn count(&self, counter: Counter) {
        self.add(counter as usize, 1);
    }

    pub(super) fn count_load(&self, time: Duration) {
        self.add(LOADS, 1);
        self.add(LOAD_SECONDS, time.as_secs());
        self.add(LOAD_NANOS, time.subsec_nanos().into());
    }

    #[inline(always)]
    fn add(&self, position: usize, amount: u64) {
        match self.own.get(thread_index::current()) {
            Some(stripe) => {
                let count = &stripe[position];
                count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
            }
            None => self.add_shared(position, amount),
        }
    }

    #[cold]
    fn add_shared(&self, position: usize, amount: u64) {
        self.shared[position].fetch_add(amount, Relaxed);
        thread_index::ask();
    }

    fn sum(&self, position: usize) -> u64 {
        let stripes = self.own.iter().chain([&self.shared]);
        stripes.map(|stripe| stripe[position].load(Relaxed)).fold(0, u64::saturating_add)
    }

    pub(super) fn read(&self) -> Counters {
        Counters::from_fn(|counter| self.sum(counter))
    }

    /// The number of bodies that have ended, and their time.
    pub(super) fn loads(&self) -> (u64, Duration) {
        let seconds = Duration::from_secs(self.sum(LOAD_SECONDS));
        (self.sum(LOADS), seconds.saturating_add(Duration::from_nanos(self.sum(LOAD_NANOS))))
    }
}
