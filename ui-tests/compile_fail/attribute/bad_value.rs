use cache_runtime::cached_query;

#[cached_query(ttl)]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s" prefix = "users")]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(skip = id)]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(tags = "user")]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(prefix = id)]
async fn find_4(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(name = "")]
async fn find_5(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s", jitter = 0.1)]
async fn find_6(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1s", remote = "5s")]
async fn find_7(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(crate = "cache_runtime")]
async fn find_8(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(concurrency = 0)]
async fn find_9(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(ttl = "1m", max_entries = 0)]
async fn find_10(id: u64) -> Result<u64, ()> {
    Ok(id)
}

struct Repo;

impl Repo {
    #[cached_query(prefix = Self::PREFIX)]
    async fn find(id: u64) -> Result<u64, ()> {
        Ok(id)
    }
}

fn main() {}
