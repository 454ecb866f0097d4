use std::future::Future;
use std::pin::Pin;

use cache_runtime::cache_proxy;

struct Never;

impl Future for Never {
    type Output = ();

    fn poll(self: Pin<&mut Self>, _: &mut std::task::Context<'_>) -> std::task::Poll<()> {
        std::task::Poll::Pending
    }
}

struct Repo;

#[cache_proxy]
impl Repo {
    fn save(&self) -> impl Future<Output = ()> {
        async {}
    }

    const fn constant() -> impl Future<Output = ()> {
        Never
    }

    fn boxed(&self) -> Pin<Box<dyn Future<Output = u8> + Send + '_>> {
        Box::pin(async { 1 })
    }
}
