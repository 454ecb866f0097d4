//! What tags cost: to invalidate, and to check on a hit.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use cache_runtime::{Cache, cached_query};

use crate::measure::{KEYS, block_on, compare, time};

#[cached_query(ttl = "1h", cache = cache, skip(cache), tags = ["item:{id}"])]
async fn tagged(cache: &Cache, id: usize) -> Arc<usize> {
    Arc::new(id)
}

#[cached_query(ttl = "1h", cache = cache, skip(cache), tags = ["all"])]
async fn grouped(cache: &Cache, id: usize) -> usize {
    id
}

#[cached_query(ttl = "1h", cache = cache, skip(cache))]
async fn untagged(cache: &Cache, id: usize) -> Arc<usize> {
    Arc::new(id)
}

fn filled<T>(entries: usize, fill: &impl AsyncFn(&Cache, usize) -> T) -> Cache {
    let cache = Cache::builder().max_entries(1_000_000).max_bytes(usize::MAX).build();
    block_on(async {
        for id in 0..entries {
            fill(&cache, id).await;
        }
    });
    cache
}

pub fn run() {
    // The runtime that filled them has ended, so no sweep frees the entries in between.
    let (large, small) = (filled(1_000_000, &grouped), filled(1_000, &grouped));
    let invalidate =
        |cache: &Cache| time(1, 1, 20_000, async |_| cache.invalidate_tag("all").await);
    compare(
        "Invalidating a tag that every entry has",
        "ns",
        &[("1,000,000 entries", &|| invalidate(&large)), ("1,000 entries", &|| invalidate(&small))],
    );
    assert_eq!(large.len(), 1_000_000);

    let cache =
        filled(KEYS, &async |cache, id| (tagged(cache, id).await, untagged(cache, id).await));
    block_on(async {
        for id in KEYS..2 * KEYS {
            tagged(&cache, id).await;
        }
    });
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            block_on(async {
                // Half of these tags have an entry.
                for other in (KEYS..3 * KEYS).cycle().take_while(|_| !is_over.load(Relaxed)) {
                    cache.invalidate_tag(&format!("item:{other}")).await.unwrap();
                }
            });
        });
        compare(
            "Hit while another thread invalidates other tags without pause",
            "ns",
            &[
                ("with a tag of its own", &|| {
                    time(1, KEYS, 300_000, async |id| tagged(&cache, id).await)
                }),
                ("without a tag", &|| {
                    time(1, KEYS, 300_000, async |id| untagged(&cache, id).await)
                }),
            ],
        );
        is_over.store(true, Relaxed);
    });
    assert_eq!(cache.stats().total.miss, 3 * KEYS as u64);
}
