use cache_runtime::cached_query;

#[cached_query(ttl = "30s")]
async fn find(log: &mut Vec<u64>) -> usize {
    log.len()
}

fn main() {}
