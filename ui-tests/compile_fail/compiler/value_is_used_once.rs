use cache_runtime::cached_query;

struct Response<T>(T, std::sync::mpsc::Receiver<u8>);
trait Stream: Send {}
impl Stream for () {}

#[cached_query(ttl = "30s")]
async fn reply() -> Result<Response<String>, u8> {
    Err(1)
}

#[cached_query(ttl = "30s")]
async fn rows() -> std::pin::Pin<Box<dyn Stream>> {
    Box::pin(())
}

fn main() {}
