use cache_runtime::cached_query;

#[derive(Clone, Debug)]
struct Repo;

impl Repo {
    #[cached_query(ttl = "30s", swr = "10s")]
    async fn count(&mut self) -> u64 {
        0
    }

    #[cached_query(ttl = "30s", bg_update)]
    async fn find(names: &[&str]) -> usize {
        names.len()
    }

    #[cached_query(ttl = "30s", swr = "10s")]
    async fn describe(&self) -> String {
        format!("{self:?}")
    }
}

fn main() {}
