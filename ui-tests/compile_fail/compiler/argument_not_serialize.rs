use cache_runtime::cached_query;

struct Pool;

#[cached_query(ttl = "30s")]
async fn find(pool: &Pool, id: u64) -> u64 {
    let _ = pool;
    id
}

fn main() {}
