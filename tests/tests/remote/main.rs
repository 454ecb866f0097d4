//! The remote tier. Tests that need `redis-server` are ignored by a plain `cargo test`, and fail
//! if they are run without it.

mod batches;
mod chaos;
mod conformance;
mod damage;
mod format;
mod late_leases;
mod ordering;
mod processes;
mod redis;
mod redis_access;
mod redis_cluster;
mod redis_failover;
mod redis_faults;
mod redis_leases;
mod redis_traffic;
mod slow_stores;
mod values;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use behaviour_tests::{Db, Down, eventually, faults, heap, secs};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, Event, cached_query};
use test_servers::Redis;
use tokio::sync::broadcast::Receiver;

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

fn open(server: &Redis) -> RedisStore {
    RedisStore::open(server.url()).unwrap()
}

fn new_id() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(100);
    NEXT.fetch_add(1, SeqCst)
}

async fn calls_work(cache: &Cache) {
    for _ in 0..20 {
        assert_eq!(cache.enter(user(&Db::new(), new_id())).await, Ok(0));
    }
}

async fn caching_resumes(cache: &Cache) {
    let is_cached = async || {
        let (db, id) = (Db::new(), new_id());
        cache.enter(async { (user(&db, id).await, db.write(), user(&db, id).await) }).await.2
            == Ok(0)
    };
    eventually("caching has resumed", is_cached).await;
}

fn assert_reported(events: &mut Receiver<Event>, text: &str) {
    let causes: Vec<_> =
        faults(events).iter().map(|(_, cause)| format!("{cause} {cause:?}")).collect();
    assert!(
        causes.iter().any(|cause| cause.contains(text)) && !causes.concat().contains("hunter2"),
        "{causes:?}"
    );
}
