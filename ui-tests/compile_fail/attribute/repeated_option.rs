use cache_runtime::cached_query;

#[cached_query(ttl = "30s", ttl = "1m")]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(vary = 1, vary = 2)]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(tags = ["a"], tags = ["b"])]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
