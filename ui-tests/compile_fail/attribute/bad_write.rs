use cache_runtime::{cache_invalidate, cached_query};

#[cache_invalidate]
async fn bare() {}

#[cache_invalidate(ttl = "30s")]
async fn with_ttl() {}

#[cache_invalidate(tags = ["user:{id}"])]
async fn misnamed(_user: u64) {}

#[cached_query(ttl = "30s")]
#[cache_invalidate(prefix = "users")]
async fn both() {}

fn main() {}
