//! The repositories. All that the cache asks of them is the attributes.

use std::time::Duration;

use cache_runtime::{cache_invalidate, cache_proxy, cached_query};
use serde::{Deserialize, Serialize};
use sqlx::query::QueryAs;
use sqlx::{AssertSqlSafe, FromRow};

use crate::db::Db;

#[derive(Clone, FromRow, Serialize)]
pub struct User {
    pub id: i64,
    pub email: String,
    pub name: String,
}

#[derive(Clone, FromRow, Serialize, Deserialize)]
pub struct Product {
    pub id: i64,
    pub name: String,
    pub stock: i64,
}

#[derive(Clone, FromRow, Serialize, Deserialize)]
pub struct Sales {
    pub product_id: i64,
    pub sold: i64,
}

#[derive(Clone)]
pub struct UserRepo(pub Db);

impl UserRepo {
    #[cached_query(ttl = "30s", prefix = "users", swr = "10s")]
    pub async fn by_email(&self, email: &str) -> sqlx::Result<Option<User>> {
        sqlx::query_as("SELECT id, email, name FROM shop_users WHERE email = $1")
            .bind(email)
            .fetch_optional(self.0.pool()?)
            .await
    }
}

/// With its `soft_timeout`, which the tour also switches off.
#[derive(Clone)]
pub struct ShopRepo(pub Db, pub Duration);

#[cache_proxy(ttl = "1m", fallback = "10m", remote)]
impl ShopRepo {
    /// Short-lived, so that the tour need not wait long to see the fallback.
    #[cached_query(
        ttl = "1s",
        soft_timeout = self.1,
        batch(id in ids, by = |product| product.id),
        tags = ["product:{id}"]
    )]
    pub async fn products(&self, ids: &[i64]) -> sqlx::Result<Vec<Product>> {
        // PostgreSQL alone would take `id = ANY($1)`.
        let places: Vec<_> = (1..=ids.len()).map(|place| format!("${place}")).collect();
        let sql = format!(
            "SELECT id, name, stock FROM shop_products WHERE id IN ({})",
            places.join(", ")
        );
        let query = ids.iter().fold(sqlx::query_as(AssertSqlSafe(sql)), QueryAs::bind);
        query.fetch_all(self.0.pool_for(ids.len()).await?).await
    }

    #[cached_query(tags = ["orders:{user_id}"])]
    pub async fn favourites(&self, user_id: i64) -> sqlx::Result<Vec<Sales>> {
        let sql = "SELECT product_id, CAST(SUM(quantity) AS BIGINT) AS sold FROM shop_orders
                   WHERE user_id = $1 GROUP BY product_id ORDER BY sold DESC, product_id LIMIT 3";
        sqlx::query_as(sql).bind(user_id).fetch_all(self.0.pool()?).await
    }

    /// No write invalidates this: a ranking may be a minute old.
    #[cached_query(audit = false)]
    pub async fn bestsellers(&self) -> sqlx::Result<Vec<Sales>> {
        let sql = "SELECT product_id, CAST(SUM(quantity) AS BIGINT) AS sold FROM shop_orders
                   GROUP BY product_id ORDER BY sold DESC, product_id LIMIT 3";
        sqlx::query_as(sql).fetch_all(self.0.pool()?).await
    }

    /// Whether the product was in stock. The invalidation takes effect after the commit.
    #[cache_invalidate(tags = ["product:{product_id}", "orders:{user_id}"])]
    pub async fn order(&self, user_id: i64, product_id: i64, quantity: i64) -> sqlx::Result<bool> {
        let mut transaction = self.0.pool()?.begin().await?;
        let take = sqlx::query(
            "UPDATE shop_products SET stock = stock - $1 WHERE id = $2 AND stock >= $1",
        );
        if take.bind(quantity).bind(product_id).execute(&mut *transaction).await?.rows_affected()
            == 0
        {
            return Ok(false);
        }
        let record = sqlx::query("INSERT INTO shop_orders VALUES ($1, $2, $3)");
        record.bind(user_id).bind(product_id).bind(quantity).execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(true)
    }
}
