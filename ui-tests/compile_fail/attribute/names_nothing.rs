use cache_runtime::cached_query;

#[cached_query(skip(idd))]
async fn find_0(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(skip(pool))]
async fn find_1(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(skip(self))]
async fn find_2(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(tags = ["user:{user_id}"])]
async fn find_3(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(tags = ["user:{}"])]
async fn find_4(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(tags = ["user:{id"])]
async fn find_5(id: u64) -> Result<u64, ()> {
    Ok(id)
}

#[cached_query(vary = self.tenant)]
async fn find_6(id: u64) -> Result<u64, ()> {
    Ok(id)
}

fn main() {}
