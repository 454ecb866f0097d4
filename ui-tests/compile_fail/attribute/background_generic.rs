use cache_runtime::cached_query;

trait PgExecutor<'a> {}

#[cached_query(ttl = "30s", swr = "10s", skip(db), allow(open_transaction))]
async fn executor(db: impl PgExecutor<'_>) -> u8 {
    drop(db);
    1
}

#[cached_query(ttl = "30s", bg_update)]
async fn text<T: AsRef<str> + serde::Serialize>(text: T) -> usize {
    text.as_ref().len()
}

fn main() {}
