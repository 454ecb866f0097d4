//! Hits on 4,096 warm keys with an `Arc` value.

use std::sync::Arc;
use std::time::Duration;

use cache_runtime::cached_query;
use cached::macros::{cached, concurrent_cached};

use crate::charts;
use crate::measure::{KEYS, block_on, compare, time};

const CALLS: usize = 300_000;
type Value = Arc<[u64; 8]>;

/// The README's line, with a `ttl` that outlasts the run.
#[cached_query(ttl = "1h", prefix = "users", swr = "10s")]
async fn ours(id: u64) -> Result<Option<Value>, ()> {
    Ok(Some(Arc::new([id; 8])))
}

#[cached_query(ttl = "1h", prefix = "users", swr = "10s")]
async fn ours_by_text(email: &str) -> Result<Option<Value>, ()> {
    Ok(Some(Arc::new([email.len() as u64; 8])))
}

#[concurrent_cached(ttl_secs = 3600)]
async fn concurrent(id: u64) -> Value {
    Arc::new([id; 8])
}

#[concurrent_cached(ttl_secs = 3600, key = "String", convert = "{ email.to_owned() }")]
async fn concurrent_by_text(email: &str) -> Value {
    Arc::new([email.len() as u64; 8])
}

#[concurrent_cached(ttl_secs = 3600, max_size = 100_000)]
async fn bounded(id: u64) -> Value {
    Arc::new([id; 8])
}

#[cached(ttl_secs = 3600, sync_writes = "by_key")]
async fn by_key(id: u64) -> Value {
    Arc::new([id; 8])
}

fn warm_up() -> Vec<String> {
    let emails: Vec<_> = (0..KEYS).map(|id| format!("user{id}@example.com")).collect();
    block_on(async {
        // One cache after the other, so that none has its entries scattered among the others'.
        async fn fill<T>(call: impl AsyncFn(usize) -> T) {
            for id in 0..KEYS {
                call(id).await;
            }
        }
        fill(async |id| ours(id as u64).await).await;
        fill(async |id| concurrent(id as u64).await).await;
        fill(async |id| bounded(id as u64).await).await;
        fill(async |id| by_key(id as u64).await).await;
        fill(async |id| ours_by_text(&emails[id]).await).await;
        fill(async |id| concurrent_by_text(&emails[id]).await).await;
    });
    emails
}

pub fn warm_keys() {
    let emails = warm_up();
    let (quick, quick_by_text) =
        (quick_cache::sync::Cache::new(100_000), quick_cache::sync::Cache::new(100_000));
    let moka = moka::future::Cache::builder()
        .max_capacity(100_000)
        .time_to_live(Duration::from_hours(1))
        .build();
    for (id, email) in (0..).zip(&emails) {
        quick.insert(id, Arc::new([id; 8]));
        quick_by_text.insert(email.clone(), Arc::new([id; 8]));
    }
    let mut panels = Vec::new();
    for (threads, caption) in [(1, "A hit, on one thread"), (2, "A hit, on two threads")] {
        let medians = compare(
            &format!("Hit, u64 key, {threads} thread(s)"),
            "ns",
            &[
                ("#[cached_query]", &|| {
                    time(threads, KEYS, CALLS, async |id| ours(id as u64).await)
                }),
                ("#[concurrent_cached]", &|| {
                    time(threads, KEYS, CALLS, async |id| concurrent(id as u64).await)
                }),
                ("#[concurrent_cached] with max_size", &|| {
                    time(threads, KEYS, CALLS, async |id| bounded(id as u64).await)
                }),
                ("quick_cache (no TTL)", &|| {
                    time(threads, KEYS, CALLS, async |id| quick.get(&(id as u64)))
                }),
                ("#[cached], by_key", &|| {
                    time(threads, KEYS, CALLS / 4, async |id| by_key(id as u64).await)
                }),
                ("moka get_with", &|| {
                    time(threads, KEYS, CALLS / 4, async |id| {
                        moka.get_with(id, async { Arc::new([id; 8]) }).await
                    })
                }),
            ],
        );
        panels.push((caption.into(), medians));
        compare(
            &format!("Hit, &str key, {threads} thread(s)"),
            "ns",
            &[
                ("#[cached_query]", &|| {
                    time(threads, KEYS, CALLS, async |id| ours_by_text(&emails[id]).await)
                }),
                ("#[concurrent_cached]", &|| {
                    time(threads, KEYS, CALLS, async |id| concurrent_by_text(&emails[id]).await)
                }),
                ("quick_cache (no TTL)", &|| {
                    time(threads, KEYS, CALLS, async |id| quick_by_text.get(emails[id].as_str()))
                }),
            ],
        );
    }
    charts::bars("hits.svg", "ns", &panels);
}

pub fn one_hot_key() {
    warm_up();
    compare(
        "One hot key, 2 threads",
        "ns",
        &[
            ("#[cached_query]", &|| time(2, 1, CALLS, async |id| ours(id as u64).await)),
            ("#[concurrent_cached]", &|| time(2, 1, CALLS, async |id| concurrent(id as u64).await)),
        ],
    );
}
