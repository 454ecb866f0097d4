//! Hits, a request and misses for each kind of entry, as `&self` methods of a repository.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, scope};
use cached::macros::{cached, concurrent_cached};
use test_servers::Redis;

use crate::heap;
use crate::measure::{KEYS, block_on, compare, time};

const HITS: usize = 300_000;
const MISSES: usize = 100_000;
const ENTRIES: usize = 1_000_000;

type Value = Arc<[u64; 8]>;

/// Its methods use the global cache.
#[derive(Clone)]
struct Repo;

impl Repo {
    #[cached_query(ttl = "1h")]
    async fn ttl_alone(&self, id: u64) -> Value {
        Arc::new([id; 8])
    }

    #[cached_query(ttl = "1h", prefix = "users", swr = "10s")]
    async fn readme(&self, id: u64) -> Result<Option<Value>, ()> {
        Ok(Some(Arc::new([id; 8])))
    }

    #[cached_query(ttl = "1h", prefix = "users", tags = ["user:{id}", id % 64, "all"])]
    async fn tagged(&self, id: u64) -> Value {
        Arc::new([id; 8])
    }

    #[cached_query(ttl = "1h")]
    async fn heavy(&self, id: u64) -> Arc<Vec<u64>> {
        Arc::new(vec![id; 1000])
    }

    #[concurrent_cached(ttl_secs = 3600, in_impl = true)]
    async fn peer(&self, id: u64) -> Value {
        Arc::new([id; 8])
    }

    #[cached(max_size = 4096, ttl_secs = 3600, sync_writes = "by_key", in_impl = true)]
    async fn bounded_peer(&self, id: u64) -> u64 {
        id
    }
}

#[derive(Clone)]
struct OwnCache(Cache);

impl OwnCache {
    fn with_room_for(entries: usize) -> Self {
        Self(Cache::builder().max_entries(entries).max_bytes(usize::MAX).build())
    }

    #[cached_query(ttl = "1h", cache = self.0)]
    async fn shared(&self, id: u64) -> Value {
        Arc::new([id; 8])
    }

    #[cached_query(ttl = "1h", cache = self.0)]
    async fn ttl_alone(&self, id: u64) -> u64 {
        id
    }

    #[cached_query(ttl = "1h", prefix = "users", swr = "10s", cache = self.0)]
    async fn readme(&self, id: u64) -> Result<Option<u64>, ()> {
        Ok(Some(id))
    }

    #[cached_query(ttl = "1h", prefix = "users", swr = "10s", tags = ["user:{id}"], cache = self.0)]
    async fn tagged(&self, id: u64) -> Result<Option<u64>, ()> {
        Ok(Some(id))
    }
}

async fn fill<T>(keys: usize, call: impl AsyncFn(u64) -> T) {
    for id in 0..keys {
        call(id as u64).await;
    }
}

fn compare_hits<T>(title: &str, call: impl AsyncFn(u64) -> T + Sync) {
    block_on(fill(KEYS, &call));
    for threads in [1, 2] {
        compare(
            &format!("Hit, {title}, {threads} thread(s)"),
            "ns",
            &[
                ("#[cached_query]", &|| {
                    time(threads, KEYS, HITS, async |id| call(id as u64).await)
                }),
                ("#[concurrent_cached]", &|| {
                    time(threads, KEYS, HITS, async |id| Repo.peer(id as u64).await)
                }),
            ],
        );
    }
}

pub fn hits() {
    block_on(fill(KEYS, |id| Repo.peer(id)));
    compare_hits("`ttl` alone", |id| Repo.ttl_alone(id));
    compare_hits("the README's line", |id| Repo.readme(id));
    compare_hits("a prefix and three tags", |id| Repo.tagged(id));
    compare_hits("an `Arc` of 8 kB", |id| Repo.heavy(id));

    // This runtime keeps the subscription alive.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let redis = Redis::start();
    let store = RedisStore::open(redis.url()).unwrap().timeout(Duration::from_secs(10));
    let repo = OwnCache(Cache::builder().store(store).build());
    runtime.block_on(repo.shared(0));
    compare_hits("a cache with a Redis store", |id| repo.shared(id));
    assert_eq!(repo.0.stats().total.miss, KEYS as u64);
}

pub fn request() {
    async fn ten_calls<T>(first: usize, call: impl AsyncFn(u64) -> T) {
        for step in 0..10 {
            std::hint::black_box(call(((first + 811 * (step % 5)) % KEYS) as u64).await);
        }
    }
    let (ours, peer) = (|id| Repo.readme(id), |id| Repo.peer(id));
    block_on(async { (fill(KEYS, ours).await, fill(KEYS, peer).await) });
    for threads in [1, 2] {
        compare(
            &format!(
                "A request: 10 calls of the README's line over 5 warm keys, {threads} thread(s)"
            ),
            "ns",
            &[
                ("#[cached_query] in a new scope", &|| {
                    time(threads, KEYS, HITS / 10, async |id| scope(ten_calls(id, ours)).await)
                }),
                ("#[concurrent_cached]", &|| {
                    time(threads, KEYS, HITS / 10, async |id| ten_calls(id, peer).await)
                }),
            ],
        );
    }
}

pub fn new_key() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1 << 32);
    NEXT.fetch_add(1, Relaxed)
}

fn compare_misses<T>(title: &str, call: impl AsyncFn(&OwnCache, u64) -> T + Sync) {
    let repo = OwnCache::with_room_for(KEYS);
    for threads in [1, 2] {
        compare(
            &format!("Miss with eviction, {title}, {threads} thread(s)"),
            "ns",
            &[
                ("#[cached_query]", &|| {
                    time(threads, 1, MISSES, async |_| call(&repo, new_key()).await)
                }),
                ("#[cached], by_key", &|| {
                    time(threads, 1, MISSES, async |_| Repo.bounded_peer(new_key()).await)
                }),
            ],
        );
    }
}

pub fn misses() {
    compare_misses("`ttl` alone", OwnCache::ttl_alone);
    compare_misses("a prefix, `swr` and a tag for each id", OwnCache::tagged);
}

/// The heap bytes for each entry of a full cache.
pub fn bytes() -> [(&'static str, isize); 3] {
    fn held<T>(call: impl AsyncFn(&OwnCache, u64) -> T + Copy) -> isize {
        heap::held_by(|| {
            let repo = OwnCache::with_room_for(ENTRIES);
            block_on(fill(ENTRIES, |id| call(&repo, id)));
            assert_eq!(repo.0.len(), ENTRIES);
            repo
        })
    }
    [
        ("#[cached_query], `ttl` alone", held(OwnCache::ttl_alone)),
        ("the README's line, with an `Option<u64>`", held(OwnCache::readme)),
        ("the same with a tag for each id", held(OwnCache::tagged)),
    ]
}
