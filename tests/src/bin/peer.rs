//! One process of a rolling deployment: `peer REDIS_URL`. It uses only what the first release has,
//! and is built against that too.
//!
//! It reads commands of two words, and answers each with a line. A body says `loading`, and takes
//! the next line as its value.

use std::time::Duration;

use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, invalidate};

async fn next_line() -> Option<String> {
    tokio::task::spawn_blocking(|| std::io::stdin().lines().next()?.ok()).await.unwrap()
}

#[cached_query(ttl = "1h", name = "row", prefix = "rows", tags = ["row:{id}"], remote)]
async fn row(id: &str) -> Option<String> {
    println!("loading");
    next_line().await
}

#[tokio::main]
async fn main() {
    let store = RedisStore::open(std::env::args().nth(1).unwrap()).unwrap();
    let cache = Cache::builder().store(store.timeout(Duration::from_secs(10))).build();
    cache.install().unwrap();
    while let Some(line) = next_line().await {
        let done = match line.split_once(' ').unwrap() {
            ("read", id) => {
                println!("{}", row(id).await.unwrap());
                continue;
            }
            ("tag", id) => cache.invalidate_tag(&format!("row:{id}")).await,
            ("call", id) => invalidate(row(id)).await,
            ("prefix", _) => cache.invalidate_prefix("rows").await,
            _ => cache.clear().await,
        };
        println!("{done:?} with {} faults", cache.stats().total.errors);
    }
}
