use cache_runtime::cache_proxy;

struct Repo(u64);

#[cache_proxy]
impl Repo {
    async fn bump(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }

    async fn flush(&self) -> Result<(), String> {
        Ok(())
    }

    async fn create_user(&self) -> u64 {
        self.0
    }
}

fn main() {}
