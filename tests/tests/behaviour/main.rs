//! The library's behaviour in one process, on a paused clock.

#![expect(clippy::unused_async, reason = "bodies stand in for ones that await")]

mod audit;
mod batch_merging;
mod batch_signatures;
mod batches;
mod bounds;
mod concurrency;
mod detach;
mod eviction;
mod function_api;
mod inherit_ttl;
mod invalidation;
mod keys;
mod lifetimes;
mod limits;
mod model;
mod modes;
mod observability;
mod observe;
mod outage;
mod polling;
mod proxy;
mod resilience;
mod retry_after;
mod runtimes;
mod scopes;
mod signatures;
mod soft_timeout;
mod stalls;
mod sync_functions;
