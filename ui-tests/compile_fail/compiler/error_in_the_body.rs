use cache_runtime::cached_query;

struct User {
    name: String,
}

#[cached_query(ttl = "30s")]
async fn wrong_tail(user_id: u64) -> String {
    user_id
}

#[cached_query(ttl = "30s", swr = "10s")]
async fn wrong_field(name: &str) -> String {
    let user = User { name: name.into() };
    user.nam
}

fn main() {}
