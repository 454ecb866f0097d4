use cache_runtime::cached_query;
use http::{Response, StatusCode};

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

type ApiResult<T> = (StatusCode, T);
type LookupResult<T> = Option<Result<T, String>>;

#[cached_query(ttl = "1m")]
async fn named_like_a_result() -> ApiResult<String> {
    (StatusCode::OK, String::new())
}

#[cached_query(ttl = "1m")]
async fn optional_and_named_so() -> LookupResult<u8> {
    None
}

#[cached_query(ttl = "1m")]
async fn page() -> Response<String> {
    Response::default()
}
