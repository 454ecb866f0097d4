use cache_runtime::{cache_proxy, cached_query};

struct Repo;

#[cache_proxy(exclude(find))]
impl Repo {
    #[cached_query(ttl = "5s")]
    async fn find(&self) -> u64 {
        0
    }
}

fn main() {}
