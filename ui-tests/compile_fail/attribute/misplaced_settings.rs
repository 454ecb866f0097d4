#![allow(unused)]

use std::collections::HashMap;
use std::pin::Pin;

use cache_runtime::{cache_invalidate, cached_query};

#[cached_query(batch(id in ids, wait))]
async fn without_a_value(ids: &[u64]) -> HashMap<u64, u8> {
    todo!()
}

#[cached_query(allow(cached_write))]
async fn allowed_write() -> u8 {
    1
}

#[cached_query(ttl = "1m")]
fn boxed() -> Pin<Box<dyn Future<Output = u8>>> {
    todo!()
}

#[cache_invalidate(prefix = "rows", sync)]
async fn not_plain() {}

fn main() {}
