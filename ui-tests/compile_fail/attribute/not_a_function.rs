use cache_runtime::cached_query;

#[cached_query(ttl = "30s")]
struct Repo;

#[cached_query(ttl = "30s")]
impl Repo {}

fn main() {}
