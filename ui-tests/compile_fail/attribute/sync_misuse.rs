#![allow(unused)]

use std::collections::{HashMap, HashSet};

use cache_runtime::cached_query;

#[cached_query(sync)]
async fn find_0(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync)]
const fn find_1(id: u64) -> u64 {
    todo!()
}

#[cached_query(sync, ttl = "1m", swr = "1s")]
fn find_2(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", fallback, fallback_first)]
fn find_3(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", bg_update)]
fn find_4(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", remote)]
fn find_5(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, ttl = "1m", concurrency = 2)]
fn find_6(id: u64) -> Result<u64, ()> {
    todo!()
}

#[cached_query(sync, batch(id in ids, wait = "1ms"))]
fn find_7(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

struct Repo;

#[cache_runtime::cache_proxy(sync)]
impl Repo {
    async fn find(&self) -> u64 {
        todo!()
    }
}

fn main() {}
