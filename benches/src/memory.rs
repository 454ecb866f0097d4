//! What memory takes, and what freeing it costs the hits.

use std::hint::black_box;
use std::time::{Duration, Instant};

use cache_runtime::{Cache, cached_query, scope};
use cached::macros::concurrent_cached;

use crate::measure::{KEYS, block_on, percentile, random_order};
use crate::{heap, rows};

const ENTRIES: usize = 1_000_000;

#[concurrent_cached(ttl_secs = 3600)]
fn concurrent(id: u64) -> u64 {
    id
}

pub fn per_entry() {
    let ids = || 0..ENTRIES as u64;
    let fill_moka = async {
        let moka = moka::future::Cache::builder()
            .max_capacity(ENTRIES as u64)
            .time_to_live(Duration::from_hours(1))
            .build();
        for id in ids() {
            moka.insert(id, id).await;
        }
        moka.run_pending_tasks().await;
        moka
    };
    println!("\nHeap bytes per u64 to u64 entry, at 1,000,000 entries");
    let peers = [
        ("#[concurrent_cached] (no bound)", heap::held_by(|| ids().map(concurrent).sum::<u64>())),
        ("moka", heap::held_by(|| block_on(fill_moka))),
    ];
    for (name, bytes) in rows::bytes().into_iter().chain(peers) {
        println!("  {name:<42}{:>10.1}", bytes as f64 / ENTRIES as f64);
    }
}

#[cached_query(ttl = end.map_or(Duration::from_hours(1), |end| end - Instant::now()), key = id, cache = cache)]
async fn until(cache: &Cache, id: usize, end: Option<Instant>) -> usize {
    id
}

struct Until;

impl moka::Expiry<usize, Option<Instant>> for Until {
    fn expire_after_create(
        &self,
        _: &usize,
        end: &Option<Instant>,
        now: Instant,
    ) -> Option<Duration> {
        Some(end.map_or(Duration::from_hours(1), |end| end - now))
    }
}

/// Fills a cache with entries that end at one moment, and times hits on others until those are freed.
fn hits_until_freed(
    name: &str,
    get: impl AsyncFn(usize, Option<Instant>),
    len: impl Fn() -> usize,
) {
    // One worker beside the thread that reads, as in a server whose other core does the sweeping.
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let mut nanos = Vec::with_capacity(100_000_000);
    let freed_after = runtime.block_on(async {
        let end = Instant::now() + Duration::from_secs(5);
        for id in 0..KEYS + ENTRIES {
            get(id, (id >= KEYS).then_some(end)).await;
        }
        assert!(Instant::now() < end, "the machine is too slow to fill the cache in time");
        tokio::time::sleep_until(end.into()).await;
        let order = random_order(KEYS, 10_000, 1);
        while len() > KEYS && end.elapsed() < Duration::from_secs(10) {
            for &id in &order {
                let began = Instant::now();
                get(id, None).await;
                nanos.push(began.elapsed().as_nanos() as f64);
            }
        }
        end.elapsed()
    });
    let [tail, worst] = [99.99, 100.0].map(|percent| percentile(&mut nanos, percent) / 1000.0);
    println!(
        "  {name:<42}{tail:>10.1} us   worst {worst:.0} us, {} left after {freed_after:.1?}",
        len() - KEYS
    );
}

pub fn hits_during_expiry() {
    println!("\n99.99th percentile of hits while 1,000,000 entries expire at once");
    let cache = Cache::builder().max_entries(2 * ENTRIES).build();
    hits_until_freed(
        "#[cached_query]",
        async |id, end| _ = black_box(until(&cache, id, end).await),
        || cache.len(),
    );
    let moka =
        moka::future::Cache::builder().max_capacity(2 * ENTRIES as u64).expire_after(Until).build();
    let get = async |id, end| _ = black_box(moka.get_with(id, async { end }).await);
    hits_until_freed("moka", get, || usize::try_from(moka.entry_count()).unwrap());
}

#[cached_query(ttl = "2s", swr = "2s", fallback = "20s", jitter, tags = ["item:{id}"])]
async fn item(id: u64) -> Result<Vec<u8>, ()> {
    tokio::task::yield_now().await;
    if fastrand::u8(..) < 8 { Err(()) } else { Ok(vec![0; fastrand::usize(..512)]) }
}

#[cached_query(ttl = "5s", prefix = "pages")]
async fn page(number: u64) -> usize {
    item(number).await.map_or(0, |it| it.len()) + item(number + 1).await.map_or(0, |it| it.len())
}

/// Ten minutes of scopes, nested calls, refreshes, failures, one-off keys and invalidations.
pub fn soak() {
    println!("\nLive heap under a mixed load");
    let cache = Cache::new();
    let _never_read = cache.subscribe();
    let request = async || {
        let id = if fastrand::bool() { fastrand::u64(..5_000) } else { fastrand::u64(..1 << 40) };
        black_box((page(id).await, item(id).await.is_ok()));
        match fastrand::u32(..200_000) {
            0 => cache.invalidate_prefix("pages").await.unwrap(),
            1..20_000 => cache.invalidate_tag(&format!("item:{}", id ^ 1)).await.unwrap(),
            _ => {}
        }
    };
    let load = async {
        let began = Instant::now();
        for minute in 1..=10 {
            let mut peak = 0;
            while began.elapsed() < Duration::from_mins(minute) {
                scope(request()).await;
                peak = heap::live().max(peak);
            }
            let (calls, mebibytes) =
                (cache.stats().total.calls(), peak as f64 / f64::from(1 << 20));
            println!(
                "  minute {minute:>2}: at most {mebibytes:.1} MiB, {} entries, {calls} calls",
                cache.len()
            );
        }
    };
    heap::held_by(|| block_on(cache.enter(load)));
}
