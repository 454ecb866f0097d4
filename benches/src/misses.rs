//! How costs grow with a cache's size.

use cache_runtime::{Cache, cached_query};

use crate::measure::{KEYS, block_on, compare, time};
use crate::rows::new_key;

const CALLS: usize = 100_000;

#[cached_query(ttl = "1h", cache = cache, skip(cache))]
pub async fn ours(cache: &Cache, id: u64) -> u64 {
    id
}

pub fn full_cache(entries: usize) -> Cache {
    let cache = Cache::builder().max_entries(entries).build();
    block_on(async {
        for id in 0..entries {
            ours(&cache, id as u64).await;
        }
    });
    assert_eq!(cache.len(), entries);
    cache
}

pub fn at_ten_times_the_entries() {
    let (large, small) = (full_cache(1_000_000), full_cache(100_000));
    let hit = |cache: &Cache, keys| time(1, keys, CALLS, async |id| ours(cache, id as u64).await);
    let miss = |cache: &Cache| time(1, 1, CALLS, async |_| ours(cache, new_key()).await);
    let sizes = ["1,000,000 entries", "100,000 entries"];
    compare(
        "Hit on any entry",
        "ns",
        &[(sizes[0], &|| hit(&large, large.len())), (sizes[1], &|| hit(&small, small.len()))],
    );
    compare(
        "Hit on one of 4,096",
        "ns",
        &[(sizes[0], &|| hit(&large, KEYS)), (sizes[1], &|| hit(&small, KEYS))],
    );
    compare(
        "Miss with eviction",
        "ns",
        &[(sizes[0], &|| miss(&large)), (sizes[1], &|| miss(&small))],
    );
}
