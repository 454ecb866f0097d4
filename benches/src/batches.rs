//! Batches: warm, merged, remote and long.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use async_graphql::dataloader::{DataLoader, Loader};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query};
use test_servers::{Pace, Redis, Relay};
use tokio::task::JoinSet;

use crate::measure::{KEYS, block_on, compare, time};
use crate::rows::new_key;

const CALLERS: usize = 1000;

type Value = Arc<[u64; 8]>;
type Rows = HashMap<u64, Value>;

static RUNS: AtomicUsize = AtomicUsize::new(0);

fn select(ids: &[u64]) -> Rows {
    RUNS.fetch_add(1, Relaxed);
    ids.iter().map(|&id| (id, Arc::new([id; 8]))).collect()
}

#[cached_query(ttl = "1h")]
async fn single(id: u64) -> Option<Value> {
    Some(Arc::new([id; 8]))
}

#[cached_query(ttl = "1h", batch(id in ids))]
async fn batch(ids: &[u64]) -> Rows {
    select(ids)
}

#[cached_query(ttl = "1h", batch(id in ids, wait = "1ms"))]
async fn merged(ids: &[u64]) -> Rows {
    select(ids)
}

#[cached_query(ttl = "1h", batch(id in ids), tags = ["row:{id}"], remote)]
async fn remote(ids: &[u64]) -> HashMap<u64, u64> {
    ids.iter().map(|&id| (id, id)).collect()
}

struct Peer;

impl Loader<u64> for Peer {
    type Value = Value;
    type Error = Infallible;

    async fn load(&self, ids: &[u64]) -> Result<Rows, Infallible> {
        Ok(select(ids))
    }
}

fn warm() {
    let lists: Vec<Vec<u64>> = (0..64)
        .map(|_| {
            let mut ids: Vec<_> = (0..KEYS as u64).collect();
            fastrand::shuffle(&mut ids);
            ids[..100].to_vec()
        })
        .collect();
    let one_by_one = async |list: usize| {
        let mut rows = Rows::with_capacity(lists[list].len());
        for &id in &lists[list] {
            rows.extend(single(id).await.map(|row| (id, row)));
        }
        rows
    };
    compare(
        "A warm batch of 100 ids",
        "ns",
        &[
            ("batch(..)", &|| time(1, lists.len(), 3000, async |list| batch(&lists[list]).await)),
            ("100 single hits, and the map", &|| time(1, lists.len(), 3000, one_by_one)),
        ],
    );
}

/// Nanoseconds per call, and the most runs, for 1,000 tasks that each ask for one new id.
fn concurrently<F: Future<Output = Option<Value>> + Send + 'static>(
    most_runs: &AtomicUsize,
    call: impl Fn(u64) -> F,
) -> f64 {
    const TIMES: usize = 20;
    block_on(async {
        let began = Instant::now();
        for _ in 0..TIMES {
            RUNS.store(0, Relaxed);
            let tasks: JoinSet<_> = (0..CALLERS).map(|_| call(new_key())).collect();
            assert!(tasks.join_all().await.iter().all(Option::is_some));
            most_runs.fetch_max(RUNS.load(Relaxed), Relaxed);
        }
        began.elapsed().as_nanos() as f64 / (TIMES * CALLERS) as f64
    })
}

fn merging() {
    let (cache, runs) = (Cache::builder().max_entries(KEYS).build(), [0, 0].map(AtomicUsize::new));
    let loader = Arc::new(DataLoader::new(Peer, tokio::spawn).delay(Duration::from_millis(1)));
    let ours = |id| cache.enter(async move { merged(&[id]).await.remove(&id) });
    let peer = |id| {
        let loader = Arc::clone(&loader);
        async move { loader.load_one(id).await.unwrap() }
    };
    compare(
        "1,000 concurrent calls for one new id each",
        "ns",
        &[
            ("batch(.., wait = \"1ms\")", &|| concurrently(&runs[0], ours)),
            ("async-graphql's DataLoader", &|| concurrently(&runs[1], peer)),
        ],
    );
    println!(
        "  {:<42}{:>10} and {}",
        "runs, at most",
        runs[0].load(Relaxed),
        runs[1].load(Relaxed)
    );
}

fn round_trips() {
    println!("\nRound trips for a remote batch of 100 ids");
    let (redis, ids) = (Redis::start(), (0..100).collect::<Vec<_>>());
    for title in ["misses", "hits"] {
        let relay = Relay::to(redis.port);
        relay.set_pace(Pace::InRounds);
        let cache = Cache::builder()
            .store(RedisStore::open(&*relay.url).unwrap().timeout(Duration::from_secs(10)))
            .build();
        let round_trips = block_on(cache.enter(async {
            remote(&[new_key()]).await;
            let before = relay.round_trips();
            assert_eq!(remote(&ids).await.len(), ids.len());
            relay.round_trips() - before
        }));
        assert_eq!(cache.stats().total.errors, 0);
        println!("  {title:<42}{round_trips:>10}");
    }
}

fn long_lists() {
    let cold = |len: usize| {
        let (cache, ids) = (Cache::new(), (0..len as u64).collect::<Vec<_>>());
        let began = Instant::now();
        assert_eq!(block_on(cache.enter(batch(&ids))).len(), len);
        began.elapsed().as_nanos() as f64 / len as f64
    };
    compare(
        "A cold batch, for each id",
        "ns",
        &[("100,000 ids", &|| cold(100_000)), ("10,000 ids", &|| cold(10_000))],
    );
}

pub fn run() {
    warm();
    merging();
    round_trips();
    long_lists();
}
