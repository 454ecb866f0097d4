//! One replica of a service on PostgreSQL: `accounts DATABASE_URL`.
//!
//! It answers `read ID` with the password and how the call was answered, and takes `write ID PASSWORD`.

use cache_runtime::postgres::PgBroadcast;
use cache_runtime::{Cache, cache_invalidate, cached_query, observe};
use sqlx::PgPool;

#[cached_query(ttl = "1h", tags = ["user:{id}"], skip(pool))]
async fn password(pool: &PgPool, id: i64) -> sqlx::Result<String> {
    sqlx::query_scalar("SELECT password FROM users WHERE id = $1").bind(id).fetch_one(pool).await
}

#[cache_invalidate(tags = ["user:{id}"])]
async fn set_password(pool: &PgPool, id: i64, password: &str) -> sqlx::Result<()> {
    let update = sqlx::query("UPDATE users SET password = $2 WHERE id = $1");
    update.bind(id).bind(password).execute(pool).await.map(drop)
}

#[tokio::main]
async fn main() {
    let url = std::env::args().nth(1).unwrap();
    let pool = PgPool::connect(&url).await.unwrap();
    let cache = Cache::builder().broadcast(PgBroadcast::open(url).unwrap()).build();
    cache.check().await.and(cache.install()).unwrap();
    // The cache's own tasks run on other threads.
    for line in std::io::stdin().lines() {
        match line.unwrap().split(' ').collect::<Vec<_>>()[..] {
            ["read", id] => {
                let (password, source) = observe(password(&pool, id.parse().unwrap())).await;
                println!("{} {:?}", password.unwrap(), source.unwrap());
            }
            ["write", id, new] => {
                println!("{:?}", set_password(&pool, id.parse().unwrap(), new).await);
            }
            _ => return,
        }
    }
}
