//! One of several processes that call a cold key at once: `replica REDIS_URL`.
//!
//! It prints `ready`, starts on a line of input, prints `loading` if it runs the body, and ends the
//! body on another line. At last it prints the id of the process whose value its callers got.

use std::time::Duration;

use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query};

async fn next_line() {
    let line = tokio::task::spawn_blocking(|| std::io::stdin().lines().next());
    assert!(line.await.unwrap().is_some(), "the test has gone");
}

#[cached_query(ttl = "1m", remote)]
async fn loader() -> u32 {
    println!("loading");
    next_line().await;
    std::process::id()
}

#[tokio::main]
async fn main() {
    let store = RedisStore::open(std::env::args().nth(1).unwrap()).unwrap();
    let store = store.lease(Duration::from_secs(2)).timeout(Duration::from_secs(10));
    Cache::builder().store(store).build().install().unwrap();
    println!("ready");
    next_line().await;
    let callers = futures_util::future::try_join_all((0..100).map(|_| tokio::spawn(loader())));
    let mut values = callers.await.unwrap();
    values.dedup();
    println!("{values:?}");
}
