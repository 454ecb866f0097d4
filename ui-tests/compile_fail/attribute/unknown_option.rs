use cache_runtime::cached_query;

#[cached_query(tll = "30s")]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl_mins = 30)]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(colour = 100)]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(exclude(id))]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s", local_ttl = "1s")]
async fn find_4(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s", bg_update(perod = "1s"))]
async fn find_5(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query("30s")]
async fn find_6(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(time = 30)]
async fn find_7(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
