//! Two caches, as two processes would have, that share a folder.

use cache_runtime::{Cache, cached_query};
use file_store::FileStore;

#[cached_query(ttl = "1m", tags = ["user:{id}"], remote(local_ttl = "0s"))]
async fn greeting(id: u64) -> String {
    println!("  (the body runs)");
    tokio::task::yield_now().await;
    format!("Hello, user {id}")
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let store = FileStore::open(folder.path())?;
    let [first, second] = [store.clone(), store].map(|store| Cache::builder().store(store).build());

    println!("first:  {}", first.enter(greeting(7)).await);
    println!("second: {}", second.enter(greeting(7)).await);
    println!("first invalidates user:7");
    first.invalidate_tag("user:7").await?;
    println!("second: {}", second.enter(greeting(7)).await);
    Ok(())
}
