use cache_runtime::cached_query;

trait Filter {}

#[cached_query(ttl = "30s")]
async fn argument(name: impl AsRef<str>) -> usize {
    name.as_ref().len()
}

#[cached_query(ttl = "30s")]
async fn value<T: Default>() -> T {
    T::default()
}

#[cached_query(ttl = "30s", swr = "10s", skip(_filter))]
async fn moved<F: Filter + 'static>(_filter: F) -> u8 {
    1
}

fn main() {}
