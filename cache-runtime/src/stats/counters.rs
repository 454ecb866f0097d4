//! The counters: as hits write them, and as users read them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

use super::seat;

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
    /// Calls that got the failure of another's load, or the fallback that covered it.
    failed_wait: FailedWait,
    /// Calls that ran the body themselves.
    miss: Miss,
    /// Calls that did not use the cache.
    bypassed: Bypassed,
    /// Bodies started to fill the cache, in the foreground or the background.
    update: Update,
    /// Of those, the ones that failed or panicked in the foreground.
    failed: Failed,
    /// Of those, the ones started in the background.
    background: Background,
    /// Of those, the ones that failed, panicked or hung in the background.
    failed_background: FailedBackground,
    /// Calls whose error was covered by a fallback value.
    fallback: Fallback,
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

type Stripe = CachePadded<[AtomicU64; NAMES.len()]>;

impl Striped {
    pub(super) fn new() -> Self {
        Self {
            own: (0..seat::count()).map(|_| Stripe::default()).collect(),
            shared: Stripe::default(),
        }
    }

    #[inline(always)]
    pub(super) fn count(&self, counter: Counter) {
        match self.own.get(seat::current()) {
            Some(stripe) => {
                let count = &stripe[counter as usize];
                count.store(count.load(Relaxed) + 1, Relaxed);
            }
            None => self.count_unseated(counter),
        }
    }

    #[cold]
    fn count_unseated(&self, counter: Counter) {
        self.shared[counter as usize].fetch_add(1, Relaxed);
        seat::ask();
    }

    pub(super) fn read(&self) -> Counters {
        Counters::from_fn(|counter| {
            self.own.iter().chain([&self.shared]).map(|stripe| stripe[counter].load(Relaxed)).sum()
        })
    }
}
