use std::future::Future;

use cache_runtime::{cache_invalidate, cached_query};

struct Repo;

impl Repo {
    #[cached_query(ttl = "30s")]
    fn detached(&self, id: u64) -> impl Future<Output = u64> + 'static {
        async move { id }
    }

    #[cache_invalidate(prefix = "users")]
    fn captures_nothing(&self) -> impl Future<Output = ()> + use<> {
        async {}
    }

    #[cached_query(ttl = "30s")]
    fn borrows_only_self(&self, name: &str) -> impl Future<Output = usize> + '_ {
        std::future::ready(name.len())
    }
}

fn main() {}
