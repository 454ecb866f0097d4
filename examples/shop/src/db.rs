//! The database, with a count of the statements that really run.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use sqlx::AnyPool;
use sqlx::any::AnyPoolOptions;

pub const USERS: usize = 50;
pub const PRODUCTS: usize = 20;
pub const SLOW: Duration = Duration::from_secs(1);

/// The tables have a prefix and are only ever created, so a database that is in use loses nothing.
const SEED: &str = "
CREATE TABLE IF NOT EXISTS shop_users (id BIGINT PRIMARY KEY, email TEXT UNIQUE NOT NULL, name TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS shop_products (id BIGINT PRIMARY KEY, name TEXT NOT NULL, stock BIGINT NOT NULL);
CREATE TABLE IF NOT EXISTS shop_orders (user_id BIGINT NOT NULL, product_id BIGINT NOT NULL, quantity BIGINT NOT NULL);
CREATE INDEX IF NOT EXISTS shop_orders_by_user ON shop_orders (user_id);
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 49)
    INSERT INTO shop_users SELECT n, 'user' || n || '@example.com', 'User ' || n FROM numbers
    WHERE NOT EXISTS (SELECT 1 FROM shop_users);
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 19)
    INSERT INTO shop_products SELECT n, 'Product ' || n, 1000000 FROM numbers
    WHERE NOT EXISTS (SELECT 1 FROM shop_products);
WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n < 19999)
    INSERT INTO shop_orders SELECT n % 50, n * n % 997 % 20, 1 + n % 3 FROM numbers
    WHERE NOT EXISTS (SELECT 1 FROM shop_orders);
";

/// Keeps the cache right whoever changes a product.
const TRIGGER: &str = "
CREATE OR REPLACE FUNCTION shop_invalidate_product() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM pg_notify('shop', 'tag:product:' || COALESCE(NEW.id, OLD.id));
    RETURN NULL;
END $$;
CREATE OR REPLACE TRIGGER invalidate AFTER INSERT OR UPDATE OR DELETE ON shop_products
    FOR EACH ROW EXECUTE FUNCTION shop_invalidate_product();
";

#[derive(Clone)]
pub struct Db {
    pool: AnyPool,
    statements: Arc<AtomicU64>,
    saved: Arc<AtomicU64>,
    is_down: Arc<AtomicBool>,
    is_slow: Arc<AtomicBool>,
}

impl Db {
    pub async fn open(url: &str) -> sqlx::Result<Self> {
        sqlx::any::install_default_drivers();
        let pool = AnyPoolOptions::new().max_connections(8).connect(url).await?;
        sqlx::raw_sql(SEED).execute(&pool).await?;
        Ok(Self {
            pool,
            statements: Arc::default(),
            saved: Arc::default(),
            is_down: Arc::default(),
            is_slow: Arc::default(),
        })
    }

    /// For PostgreSQL.
    pub async fn add_trigger(&self) -> sqlx::Result<()> {
        sqlx::raw_sql(TRIGGER).execute(&self.pool).await.map(drop)
    }

    /// The pool, for one statement or transaction.
    pub fn pool(&self) -> sqlx::Result<&AnyPool> {
        if self.is_down.load(Relaxed) {
            return Err(sqlx::Error::PoolTimedOut);
        }
        self.statements.fetch_add(1, Relaxed);
        Ok(&self.pool)
    }

    /// The pool, for one statement in the place of one for each of `ids`.
    pub async fn pool_for(&self, ids: usize) -> sqlx::Result<&AnyPool> {
        if self.is_slow.load(Relaxed) {
            tokio::time::sleep(SLOW).await;
        }
        self.pool().inspect(|_| _ = self.saved.fetch_add(ids.saturating_sub(1) as u64, Relaxed))
    }

    pub fn saved_by_batches(&self) -> u64 {
        self.saved.load(Relaxed)
    }

    pub fn statements(&self) -> u64 {
        self.statements.load(Relaxed)
    }

    /// Makes each statement for a list of ids take [`SLOW`].
    pub fn set_slow(&self, is_slow: bool) {
        self.is_slow.store(is_slow, Relaxed);
    }

    /// Stands in for an outage.
    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, Relaxed);
    }
}
