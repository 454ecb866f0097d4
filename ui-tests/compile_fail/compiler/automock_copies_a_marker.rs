#![allow(unused)]

use cache_runtime::{cache_invalidate, cache_proxy, cached_query};
use mockall::automock;

pub struct Marked;

#[automock]
impl Marked {
    #[cached_query(ttl = "1m")]
    async fn find(&self, id: u64) -> u64 {
        id
    }
}

pub struct Proxied;

#[cache_proxy]
#[automock]
impl Proxied {
    #[cache_invalidate]
    async fn save(&self) {}
}

trait Reads {
    async fn find(&self) -> u8;
}

pub struct OfATrait;

#[automock]
#[cache_proxy]
impl Reads for OfATrait {
    async fn find(&self) -> u8 {
        1
    }
}

fn main() {}
