//! The data. `author` and `comments` take one id, and their batches merge the calls of many resolvers.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_graphql::SimpleObject;
use cache_runtime::{cache_invalidate, cached_query};
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{FromRow, SqlitePool};

const SEED: &str = "
CREATE TABLE authors (id INTEGER PRIMARY KEY, name TEXT NOT NULL);
CREATE TABLE posts (id INTEGER PRIMARY KEY, author_id INTEGER NOT NULL, title TEXT NOT NULL);
CREATE TABLE comments (id INTEGER PRIMARY KEY, post_id INTEGER NOT NULL, text TEXT NOT NULL);
CREATE TEMP VIEW numbers AS
    WITH RECURSIVE upto(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM upto WHERE n < 300) SELECT n FROM upto;
INSERT INTO authors SELECT n, 'Author ' || n FROM numbers WHERE n <= 30;
INSERT INTO posts SELECT n, 1 + (n - 1) % 30, 'Post ' || n FROM numbers WHERE n <= 100;
INSERT INTO comments SELECT n, 1 + (n - 1) % 90, 'Comment ' || n FROM numbers;
";

#[derive(Clone, Debug, FromRow, SimpleObject)]
pub struct Author {
    pub id: i64,
    pub name: String,
}

#[derive(Clone, Debug, FromRow, SimpleObject)]
#[graphql(complex)]
pub struct Post {
    pub id: i64,
    #[graphql(skip)]
    pub author_id: i64,
    pub title: String,
}

#[derive(Clone, Debug, FromRow, SimpleObject)]
pub struct Comment {
    #[graphql(skip)]
    pub post_id: i64,
    pub text: String,
}

#[derive(Clone)]
pub struct Blog {
    pool: SqlitePool,
    statements: Arc<AtomicU64>,
}

impl Blog {
    pub async fn open() -> sqlx::Result<Self> {
        // The database is in the memory of its one connection.
        let pool = SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await?;
        sqlx::raw_sql(SEED).execute(&pool).await?;
        Ok(Self { pool, statements: Arc::default() })
    }

    /// The pool, for one statement.
    fn pool(&self) -> &SqlitePool {
        self.statements.fetch_add(1, Relaxed);
        &self.pool
    }

    /// The statements since the last look.
    pub fn take_statements(&self) -> u64 {
        self.statements.swap(0, Relaxed)
    }

    #[cached_query(ttl = "1m")]
    pub async fn posts(&self, first: u8) -> sqlx::Result<Vec<Post>> {
        sqlx::query_as("SELECT * FROM posts ORDER BY id LIMIT $1")
            .bind(first)
            .fetch_all(self.pool())
            .await
    }

    pub async fn author(&self, id: i64) -> sqlx::Result<Option<Author>> {
        Ok(self.authors(&[id]).await?.remove(&id))
    }

    #[cached_query(ttl = "1m", batch(id in ids, wait = "1ms"), tags = ["author:{id}"])]
    async fn authors(&self, ids: &[i64]) -> sqlx::Result<HashMap<i64, Author>> {
        let query =
            sqlx::query_as("SELECT * FROM authors WHERE id IN (SELECT value FROM json_each($1))");
        let authors: Vec<Author> = query.bind(json(ids)).fetch_all(self.pool()).await?;
        Ok(authors.into_iter().map(|author| (author.id, author)).collect())
    }

    #[cached_query(ttl = "1m", batch(post in posts, by = |comment| comment.post_id, wait = "1ms"), tags = ["comments:{post}"])]
    pub async fn comments(&self, posts: &[i64]) -> sqlx::Result<Vec<Comment>> {
        let sql =
            "SELECT * FROM comments WHERE post_id IN (SELECT value FROM json_each($1)) ORDER BY id";
        sqlx::query_as(sql).bind(json(posts)).fetch_all(self.pool()).await
    }

    #[cache_invalidate(tags = ["author:{id}"])]
    pub async fn rename(&self, id: i64, name: &str) -> sqlx::Result<bool> {
        let query = sqlx::query("UPDATE authors SET name = $1 WHERE id = $2").bind(name).bind(id);
        Ok(query.execute(self.pool()).await?.rows_affected() > 0)
    }

    #[cache_invalidate(tags = ["comments:{post}"])]
    pub async fn comment(&self, post: i64, text: &str) -> sqlx::Result<Comment> {
        let query =
            sqlx::query_as("INSERT INTO comments (post_id, text) VALUES ($1, $2) RETURNING *");
        query.bind(post).bind(text).fetch_one(self.pool()).await
    }
}

/// This database binds no arrays.
fn json(ids: &[i64]) -> String {
    serde_json::Value::from(ids).to_string()
}
