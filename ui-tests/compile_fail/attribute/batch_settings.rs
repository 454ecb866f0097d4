#![allow(unused)]

use std::collections::{HashMap, HashSet};

use cache_runtime::cached_query;

#[cached_query(batch)]
async fn find_0(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(ids))]
async fn find_1(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in idz))]
async fn find_2(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(ids in ids))]
async fn find_3(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, delay = "1ms"))]
async fn find_4(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, max = 10))]
async fn find_5(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, wait = "1ms", max = 0))]
async fn find_6(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, by = "id"))]
async fn find_7(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids), skip(ids))]
async fn find_8(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids), vary = ids.len())]
async fn find_9(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids), tags = ["users:{ids:?}"])]
async fn find_10(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids), ttl = "1m", bg_update)]
async fn find_11(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

struct Repo;

#[cache_runtime::cache_proxy(batch(id in ids))]
impl Repo {
    async fn find(&self, ids: &[u64]) -> HashMap<u64, u8> {
        todo!()
    }
}

fn main() {}
