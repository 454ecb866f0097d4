#![deny(unused)]

use cache_runtime::cached_query;

#[cached_query(ttl = "30s")]
async fn never_called(unused: u64, mut never_changed: u64) -> u64 {
    never_changed
}

fn main() {}
