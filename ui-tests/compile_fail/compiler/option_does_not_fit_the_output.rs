use cache_runtime::cached_query;

#[cached_query(ttl = "30s", fallback)]
async fn count() -> u64 {
    0
}

#[cached_query(ttl = "30s", none_ttl = "1s")]
async fn list() -> Result<Vec<u64>, String> {
    Ok(Vec::new())
}

fn main() {}
