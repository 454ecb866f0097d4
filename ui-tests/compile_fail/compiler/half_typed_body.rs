use cache_runtime::cache_proxy;

struct Repo;

#[cache_proxy]
impl Repo {
    async fn find(&self, user: String) -> usize {
        user.
    }
}

fn main() {}
