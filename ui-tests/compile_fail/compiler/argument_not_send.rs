use cache_runtime::cached_query;

#[cached_query(ttl = "30s", swr = "10s", skip(shared))]
async fn find(shared: std::rc::Rc<u64>) -> u64 {
    *shared
}

fn main() {}
