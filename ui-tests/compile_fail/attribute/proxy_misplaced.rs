use cache_runtime::cache_proxy;

#[cache_proxy]
struct Repo;

#[cache_proxy]
async fn find() {}

#[cache_proxy]
trait Source {}

#[cache_proxy]
impl Repo {
    fn find(&self) {}
}

fn main() {}
