//! Memoization for async Rust backends. One attribute gives a function a per-request cache, one
//! load per key, a bounded store with stale-while-revalidate, invalidation that no race undoes,
//! and Redis when one process is not enough.
//!
//! ```
//! use cache_runtime::{cache_invalidate, cached_query};
//!
//! #[derive(Clone)]
//! struct UserRepo;
//!
//! impl UserRepo {
//!     #[cached_query(ttl = "30s", prefix = "users", swr = "10s")]
//!     async fn name(&self, id: u64) -> std::io::Result<String> {
//!         Ok(format!("user {id}"))
//!     }
//!
//!     #[cache_invalidate(prefix = "users")]
//!     async fn rename(&self, id: u64, name: &str) {}
//! }
//! ```
//!
//! **`self` is not in the key**, so all instances share entries unless `vary` or `cache` says
//! otherwise.
//!
//! | To | See |
//! |---|---|
//! | Cache a function, or a whole `impl` | [`cached_query`], [`cache_proxy`] |
//! | Cache a list of ids, id by id | `batch(..)` on [`cached_query`], [`query::Query::batch`] |
//! | Mark a write | [`cache_invalidate`], [`transaction()`] |
//! | Set limits, invalidate by hand, read statistics | [`Cache`] |
//! | Cache per request | [`scope()`], [`web`] |
//! | Change how the calls in a future behave | [`refresh`], [`bypass`], [`peek`], [`invalidate`] |
//! | Learn whether a call was a hit | [`observe`] |
//! | Decide from inside a body | [`control`] |
//! | Check cached values against the truth | [`CacheBuilder::audit`] |
//! | Do without macros | [`query`] |
//!
//! # Promises
//!
//! 1. **Never another call's value.** Another function, other type parameters, other arguments or
//!    another `vary` mean another entry. When in doubt, it misses.
//! 2. **Never older than allowed.** Outside a request scope, an entry answers until its lifetime
//!    plus the larger of `swr` and `fallback`, counted from the end of its load. The ages of nested
//!    calls add up.
//! 3. **Invalidation is final.** Once it has returned, no call that starts in this process gets a
//!    value that it covers and whose load began before it, even if Redis fails over or restarts from
//!    a snapshot. Other processes follow when it reaches them. They may keep the old value until its
//!    lifetime ends if this process exits first, or has exited when Redis loses the invalidation.
//!    A restart of Redis that a proxy hides is not noticed, and what it loses is not sent again.
//! 4. **The cache never breaks a call.** If a key, codec, store or callback fails or panics, the
//!    call runs as if uncached, and the fault is reported as an [`Event`]. The one exception is
//!    `CACHE_AUDIT=panic`, which is for tests.
//! 5. **What the cache holds is bounded**: entries, bytes as weighed, scopes, tag records, queues
//!    and background work.
//! 6. **The signature stays as written**, and so do docs, attributes, drop order and `Send`.
//!
//! # Features
//!
//! All are off by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `remote` | The `remote` option, and the `Store` trait |
//! | `redis`, `redis-tls` | `RedisStore`, and `rediss://` for it |
//! | `sqlx-0_8`, `sqlx-0_9` | Calls inside a transaction of that version of sqlx go past the cache |
//! | `postgres`, `postgres-tls` | `PgBroadcast`, and TLS for it |
//! | `tower`, `actix` | Middleware that gives each request a scope |
//! | `http` | Middleware that caches whole responses |
//! | `metrics` | The statistics, through the `metrics` crate |

#![forbid(unsafe_code)]
#![warn(missing_docs)]
#![expect(clippy::inline_always, reason = "on the hit path, where each use was measured")]
#![cfg_attr(docsrs, feature(doc_cfg))]

// A module imports only from the groups above its own.
mod base;

mod key;
mod options;

mod invalidation;
mod memory;
mod singleflight;
mod stats;

mod entry;

mod engine;

mod context;

mod call;
pub mod control;

#[doc(hidden)]
#[path = "macro_support/mod.rs"]
pub mod __private;
mod cache;
#[cfg(feature = "postgres")]
pub mod postgres;
pub mod query;
#[cfg(feature = "remote")]
pub mod remote;
pub mod web;

#[cfg(test)]
mod schedules;

#[doc = include_str!("../doc/cache_invalidate.md")]
pub use cache_macros::cache_invalidate;
#[doc = include_str!("../doc/cache_proxy.md")]
pub use cache_macros::cache_proxy;
#[doc = include_str!("../doc/cached_query.md")]
pub use cache_macros::cached_query;

pub use self::base::error::{Error, KeyError};
pub use self::cache::{Cache, CacheBuilder, EntryInfo};
pub use self::context::modes::{
    bypass, invalidate, peek, propagate, refresh, scope, spawn, transaction,
};
pub use self::context::observe::{Source, observe};
pub use self::key::Key;
pub use self::query::Policy;
pub use self::stats::{Counters, Event, Phase, Stats, Usage};
