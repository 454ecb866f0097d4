use cache_runtime::cached_query;

#[cached_query(ttl = 30)]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "30")]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "5M")]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = 30s)]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "5S")]
async fn find_4(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1y")]
async fn find_5(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "soon")]
async fn find_6(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "-1s")]
async fn find_7(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = forever)]
async fn find_8(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s", swr = "request")]
async fn find_9(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
