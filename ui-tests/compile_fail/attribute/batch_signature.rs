#![allow(unused)]

use std::collections::{HashMap, HashSet};

use cache_runtime::cached_query;

#[cached_query(batch(id in ids))]
async fn find_0(ids: HashSet<u64>) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids))]
async fn find_1(ids: impl Iterator<Item = u64>) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids))]
async fn find_2(ids: &[u64]) -> Result<Vec<u8>, ()> {
    todo!()
}

#[cached_query(batch(id in ids))]
async fn find_3(ids: &[u64]) -> impl Clone {
    todo!()
}

#[cached_query(batch(id in ids, wait = "1ms"), skip(buffer))]
async fn find_4(buffer: &mut String, ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

fn main() {}
