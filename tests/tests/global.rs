//! The global cache, which needs a process to itself.

use cache_runtime::{Cache, Error, cached_query};

#[cached_query(ttl = "1m")]
async fn one() -> u8 {
    tokio::task::yield_now().await;
    1
}

#[tokio::test]
async fn an_installed_cache_is_the_global_one_for_good() {
    let cache = Cache::new();
    cache.install().unwrap();
    assert_eq!(one().await + tokio::spawn(one()).await.unwrap(), 2);
    assert_eq!((cache.stats().total.local, Cache::current().len()), (1, 1));
    assert!(matches!(Cache::new().install(), Err(Error::GlobalInUse)));
}
