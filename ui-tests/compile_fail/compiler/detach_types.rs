#![allow(unused)]

use cache_runtime::cached_query;

struct Client;

impl Client {
    #[cached_query(ttl = "1m", detach)]
    async fn find_0(&self, id: u64) -> u64 {
        id
    }

    fn region(&self) -> u8 {
        1
    }
}

#[cached_query(ttl = "1m", detach, key = client.region())]
async fn find_1(client: Client) -> u64 {
    1
}

#[cached_query(ttl = "1m", retry_after = "5s")]
async fn find_2(id: u64) -> Option<u64> {
    Some(id)
}

fn main() {}
