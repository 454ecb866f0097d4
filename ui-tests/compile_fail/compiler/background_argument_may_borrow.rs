use cache_runtime::cached_query;

trait Filter: Send {}

#[cached_query(ttl = "30s", swr = "10s", skip(_filter))]
async fn moved(_filter: impl Filter) -> u8 {
    1
}

fn main() {}
