use cache_runtime::cached_query;

struct Repo;

impl Repo {
    #[cached_query(ttl = "30s", swr = "10s")]
    async fn find(&self, id: u64) -> u64 {
        id
    }
}

fn main() {}
