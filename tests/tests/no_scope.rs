//! A process that has yet to have a request scope, which needs a process to itself.

use behaviour_tests::{paused, warnings};
use cache_runtime::{Cache, bypass, cached_query, scope};

#[cached_query(name = "bare")]
async fn bare<T: Default + Clone + Send + Sync + 'static>() -> T {
    std::future::ready(T::default()).await
}

#[cached_query(name = "later")]
async fn later() {
    tokio::task::yield_now().await;
}

#[test]
fn a_function_without_a_ttl_warns_once_until_there_has_been_a_scope() {
    let logged = warnings(|| {
        paused(async |_| {
            bypass(later()).await;
            let _ = (bare::<u8>().await, bare::<u8>().await, bare::<u16>().await);
            Cache::new().enter(bare::<u8>()).await;
            scope(async {}).await;
            later().await;
        });
    });
    assert!(matches!(&logged[..], [it] if it.contains("`bare` is not being cached")), "{logged:?}");
}
