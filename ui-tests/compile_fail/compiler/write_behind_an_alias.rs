use cache_runtime::cache_proxy;

type Done = Result<(), String>;
struct Repo;

#[cache_proxy]
impl Repo {
    async fn flush(&self) -> Done {
        Ok(())
    }
}

fn main() {}
