use cache_runtime::cached_query;

#[cached_query(swr = "10s")]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "request", fallback)]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "request", jitter)]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "request", bg_update)]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "request", remote)]
async fn find_4(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(idle = "10m")]
async fn find_5(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(max_entries = 100)]
async fn find_6(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(inherit_ttl)]
async fn find_7(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
