use cache_runtime::cached_query;

struct Client;

#[cached_query(ttl = "30s", swr = "10s", skip(client))]
async fn borrowed(client: &Client) -> u64 {
    let _ = client;
    0
}

#[cached_query(ttl = "30s", bg_update, skip(client))]
async fn polled(client: Client) -> u64 {
    drop(client);
    0
}

fn main() {}
