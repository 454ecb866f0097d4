use cache_runtime::cached_query;

#[cached_query(ttl = "30s")]
async fn first(text: &str) -> &str {
    text
}

#[cached_query(ttl = "30s")]
async fn second<'a>(text: &'a str) -> Result<Option<&'a str>, ()> {
    Ok(Some(text))
}

fn main() {}
