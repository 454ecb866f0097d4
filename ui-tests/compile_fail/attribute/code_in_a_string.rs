use cache_runtime::cached_query;

#[cached_query(key = "id")]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(key = "{id}")]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(cache_if = "|v| *v > 0")]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(prefix = "user:{id}")]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cache_runtime::cache_invalidate(prefix = "user:{id}")]
async fn delete(id: u64) -> u64 {
    id
}

fn main() {}
