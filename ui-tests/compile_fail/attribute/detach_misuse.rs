#![allow(unused)]

use cache_runtime::cached_query;

#[cached_query(detach)]
async fn find_0(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(ttl = "1m", soft_timeout = "100ms")]
async fn find_1(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(ttl = "1m", fallback, soft_timeout = "100ms", detach = false)]
async fn find_2(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(ttl = "1m", detach, skip(buffer))]
async fn find_3(buffer: &mut Vec<u8>) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", detach)]
fn find_4(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", fallback, soft_timeout = "100ms")]
fn find_5(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(ttl = "1m", retry_after)]
async fn find_6(id: u64) -> Result<u64, ()> {
    todo!()
}

fn main() {}
