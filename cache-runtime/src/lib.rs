//! TEMP
#![forbid(unsafe_code)]
#![warn(missing_docs)]
#![cfg_attr(docsrs, feature(doc_cfg))]

// Plain values.
mod clock;
mod error;
mod key;
mod rules;
mod sync;

// Parts that know nothing of each other.
mod flights;
mod limit;
mod memory;
mod scope;
mod stats;
mod tags;
mod tasks;

// What a call works with.
mod context;
mod engine;
mod entry;
mod function;
mod load;
mod tier;
mod transaction;

// What a call does.
mod background;
mod call;
pub mod control;
mod modes;
mod read;

// Entry points.
#[doc(hidden)]
#[path = "private/mod.rs"]
pub mod __private;
mod cache;
pub mod query;
#[cfg(feature = "remote")]
pub mod remote;
pub mod web;

#[cfg(test)]
mod schedules;

pub use cache_macros::{cache_invalidate, cache_proxy, cached_query};

pub use self::cache::{Cache, CacheBuilder, EntryInfo};
pub use self::error::{Error, KeyError};
pub use self::key::Key;
pub use self::modes::{bypass, invalidate, peek, propagate, refresh, scope, spawn, transaction};
pub use self::query::Policy;
pub use self::stats::{Counters, Event, Phase, Stats};
