//! What subscribers are told.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::Counters;
use crate::base::error::Error;
use crate::key::Key;

/// Something that happened in a cache. See [`Cache::subscribe`](crate::Cache::subscribe).
#[derive(Clone, Debug)]
#[non_exhaustive]
#[expect(
    clippy::large_enum_variant,
    reason = "the channel is bounded, and plain fields match best"
)]
pub enum Event {
    /// The counters, once every `stats_interval`.
    #[non_exhaustive]
    Stats {
        /// What happened in the interval that has just ended.
        current: Counters,
        /// What has happened since the cache was made.
        total: Counters,
        /// `total` for each function.
        functions: BTreeMap<String, Counters>,
    },
    /// A round of `bg_update` has ended.
    #[non_exhaustive]
    BgStats {
        /// The function that was polled.
        function: String,
        /// How long the round took.
        cycle_time: Duration,
        /// The part of it spent pausing between keys.
        delay_time: Duration,
        /// The part of it spent loading.
        update_time: Duration,
        /// How many keys got a new value.
        updated: u64,
    },
    /// `bg_update` has stopped polling a key that was idle, evicted or invalidated.
    #[non_exhaustive]
    BgBreakOff {
        /// The function that the key belongs to.
        function: String,
        /// The key.
        key: Key,
    },
    /// An entry has reached the end of a lifetime.
    #[non_exhaustive]
    Expired {
        /// The function that the entry belongs to.
        function: String,
        /// The entry's key.
        key: Key,
        /// `false` at the end of `ttl` and `swr`, and `true` at the end of `fallback`.
        fallback: bool,
    },
    /// The [audit](crate::CacheBuilder::audit) has found a hit that differs from what the body gives.
    #[non_exhaustive]
    Mismatch {
        /// The function that answered.
        function: String,
        /// The entry's key.
        key: Key,
        /// The time from the end of the entry's load to the hit.
        age: Duration,
    },
    /// The cache met a fault. The call, if there was one, went on without the cache.
    #[non_exhaustive]
    Error {
        /// The function concerned, if it was only one.
        function: Option<String>,
        /// What the cache was doing.
        phase: Phase,
        /// What went wrong.
        cause: Error,
    },
}

/// What the cache was doing when it met a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Phase {
    /// Working out the key and the options of a call.
    Key,
    /// Looking for a value.
    Read,
    /// Storing a value.
    Write,
    /// Loading in the background.
    Revalidate,
    /// Invalidating, or listening for the invalidations of other processes.
    Invalidate,
    /// Checking a hit against its body.
    Audit,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Key => "key",
            Self::Read => "read",
            Self::Write => "write",
            Self::Revalidate => "revalidate",
            Self::Invalidate => "invalidate",
            Self::Audit => "audit",
        })
    }
}
