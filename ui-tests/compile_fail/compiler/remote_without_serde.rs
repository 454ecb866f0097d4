use cache_runtime::cached_query;

#[derive(Clone, serde::Serialize)]
struct User;

#[cached_query(ttl = "30s", remote)]
async fn find() -> Result<User, String> {
    Ok(User)
}

fn main() {}
