use cache_runtime::cached_query;

struct User;

#[cached_query(ttl = "30s")]
async fn find() -> Result<User, String> {
    Ok(User)
}

#[cached_query(ttl = "30s", swr = "10s")]
async fn shared() -> std::rc::Rc<u8> {
    std::rc::Rc::new(1)
}

fn main() {}
