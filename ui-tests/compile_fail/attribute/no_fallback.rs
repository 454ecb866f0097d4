use cache_runtime::cached_query;

#[cached_query(ttl = "30s", fallback_first)]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "30s", fallback_if = |_| true)]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
