//! `cargo run -p graphql` asks for 100 posts with their authors and comments, and counts the SQL.

mod blog;
mod schema;

use anyhow::{Result, ensure};
use cache_runtime::{bypass, scope};

use crate::blog::Blog;

const POSTS: &str = "{ posts(first: 100) { title author { name } comments { text } } }";
const WRITES: &str =
    r#"mutation { rename(author: 1, name: "Ada") comment(post: 1, text: "New") { text } }"#;

#[tokio::main]
async fn main() -> Result<()> {
    let blog = Blog::open().await?;
    let schema = schema::schema(blog.clone());
    let ask = async |title: &str, query: &str| {
        let response = scope(schema.execute(query)).await;
        ensure!(response.is_ok(), "{:?}", response.errors);
        println!("{title:<28}{:>4}", blog.take_statements());
        Ok(response.data.into_json()?)
    };

    println!("{:<18}SQL statements", "100 posts");
    let uncached = bypass(ask("without the cache", POSTS)).await?;
    ensure!(
        ask("cold", POSTS).await? == uncached && ask("warm", POSTS).await? == uncached,
        "the answers differ"
    );
    ask("two mutations", WRITES).await?;
    let after = ask("after them", POSTS).await?;
    ensure!(after == bypass(ask("without the cache again", POSTS)).await?, "the answers differ");
    println!("\nThe first post is now {}", after["posts"][0]);
    Ok(())
}
