//! The remote tier. Tests that need `redis-server` are ignored by a plain `cargo test`, and fail
//! if they are run without it.

mod batches;
mod conformance;
mod damage;
mod format;
mod ordering;
mod processes;
mod redis;
mod redis_faults;
mod slow_stores;
mod values;

use behaviour_tests::{Db, Down, heap, secs};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query};

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

/// A cache that is patient enough for a busy machine.
fn on(store: RedisStore) -> Cache {
    Cache::builder().store(store.timeout(secs(10))).build()
}

/// Keeps no copy in memory, so each call shows what the store holds.
#[cached_query(ttl = "1m", prefix = "users", tags = ["user:{id}"], remote(local_ttl = "0s"), skip(db))]
async fn user(db: &Db, id: u64) -> Result<u64, Down> {
    db.try_read().await
}

#[cached_query(ttl = "1h", tags = ["copied"], remote, skip(db))]
async fn copied(db: &Db) -> u64 {
    db.read().await
}

#[cached_query(ttl = "1h", prefix = "locals", tags = ["local"], skip(db))]
async fn local(db: &Db) -> u64 {
    db.read().await
}
