#![allow(unused)]

use cache_runtime::cached_query;

#[cached_query(ttl = "1m", pool_only)]
async fn find_0(db: impl serde::Serialize, id: u64) -> u64 {
    id
}

#[cached_query(ttl = "1m", skip(pool), pool_only)]
async fn find_1(pool: &String, id: u64) -> u64 {
    id
}

fn main() {}
