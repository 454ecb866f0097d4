use cache_runtime::cached_query;
use http::StatusCode;

type Reply = (StatusCode, String);
type Lookup<T> = Result<T, String>;

#[cached_query(ttl = "1m")]
async fn handler() -> (StatusCode, String) {
    (StatusCode::OK, String::new())
}

#[cached_query(ttl = "1m")]
async fn alias() -> Reply {
    (StatusCode::OK, String::new())
}

#[cached_query(ttl = "1m")]
async fn optional() -> Option<Result<u8, String>> {
    None
}

#[cached_query(ttl = "1m")]
async fn each() -> Result<Vec<(u8, Lookup<u8>)>, String> {
    Ok(Vec::new())
}
