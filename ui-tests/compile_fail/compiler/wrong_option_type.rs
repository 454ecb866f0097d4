use cache_runtime::cached_query;

#[cached_query(ttl = 3 * 10)]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(bypass_if = id)]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(cache_if = |value| value.is_err())]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(cache_if = |value| *value > id)]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
