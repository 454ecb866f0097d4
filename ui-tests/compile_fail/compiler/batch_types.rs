#![allow(unused)]

use std::collections::{HashMap, HashSet};

use cache_runtime::cached_query;

#[cached_query(batch(id in ids))]
async fn find_0(ids: &[u64]) -> HashMap<i64, u8> {
    todo!()
}

#[cached_query(batch(id in ids))]
async fn find_1(ids: &[u64]) -> Option<u8> {
    todo!()
}

#[cached_query(batch(id in ids, by = |row| row.0))]
async fn find_2(ids: &[u64]) -> Vec<(i64, u8)> {
    todo!()
}

#[cached_query(batch(id in ids, by = |row| row.0))]
async fn find_3(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, wait = "1ms"), skip(client))]
async fn find_4(client: Client, ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(batch(id in ids, by = |row| row.0))]
async fn find_5(ids: &[Id]) -> Vec<(Id, u8)> {
    todo!()
}

#[cached_query(batch(id in ids))]
async fn find_6(ids: &[Unique]) -> HashMap<Unique, u8> {
    todo!()
}

#[derive(serde::Serialize, PartialEq, Eq, Hash)]
struct Unique;

struct Client;

#[derive(Clone, PartialEq)]
struct Id;

fn main() {}
