use std::future::Future;
use std::pin::Pin;

use cache_runtime::cache_proxy;

struct Repo;

#[cache_proxy]
impl Repo {
    fn save(&self) -> impl Future<Output = ()> {
        async {}
    }

    fn boxed(&self) -> Pin<Box<dyn Future<Output = u8> + Send + '_>> {
        Box::pin(async { 1 })
    }
}
