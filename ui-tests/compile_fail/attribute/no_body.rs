use cache_runtime::cached_query;

trait Repo {
    #[cached_query(ttl = "30s")]
    async fn find(&self, id: u64) -> u64;
}

fn main() {}
