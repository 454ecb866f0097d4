//! The HTTP side.

use std::num::NonZeroU16;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use cache_runtime::Cache;
use cache_runtime::web::{RequestScopeLayer, ResponseCacheLayer};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::db::Db;
use crate::repos::{Product, Sales, ShopRepo, UserRepo};

#[derive(Clone)]
struct Shop {
    users: UserRepo,
    shop: ShopRepo,
}

type Reply<T> = Result<T, StatusCode>;

pub const SOFT_TIMEOUT: Duration = Duration::from_millis(100);

pub fn router(db: &Db, cache: &Cache, soft_timeout: Duration) -> Router {
    let whole_responses = ResponseCacheLayer::new(Duration::from_secs(30)).prefix("pages");
    Router::new()
        .route("/users/{email}", get(profile))
        .route("/products/{id}", get(product))
        .route("/bestsellers", get(bestsellers).layer(whole_responses))
        .route("/orders", post(order))
        .layer(RequestScopeLayer::new().cache(cache.clone()))
        .with_state(Shop { users: UserRepo(db.clone()), shop: ShopRepo(db.clone(), soft_timeout) })
}

fn unavailable(_: sqlx::Error) -> StatusCode {
    StatusCode::SERVICE_UNAVAILABLE
}

async fn products(shop: &ShopRepo, ranking: sqlx::Result<Vec<Sales>>) -> Reply<Vec<Product>> {
    let ids: Vec<_> = ranking.map_err(unavailable)?.iter().map(|sales| sales.product_id).collect();
    shop.products(&ids).await.map_err(unavailable)
}

async fn profile(
    State(Shop { users, shop }): State<Shop>,
    Path(email): Path<String>,
) -> Reply<Json<Value>> {
    let user = users.by_email(&email).await.map_err(unavailable)?.ok_or(StatusCode::NOT_FOUND)?;
    let favourites = products(&shop, shop.favourites(user.id).await).await?;
    Ok(Json(json!({ "user": user, "favourites": favourites })))
}

async fn product(
    State(Shop { shop, .. }): State<Shop>,
    Path(id): Path<i64>,
) -> Reply<Json<Product>> {
    shop.products(&[id]).await.map_err(unavailable)?.pop().map(Json).ok_or(StatusCode::NOT_FOUND)
}

/// The response gets the tags of the products in it, so an order for one of them drops it.
async fn bestsellers(State(Shop { shop, .. }): State<Shop>) -> Reply<Json<Vec<Product>>> {
    products(&shop, shop.bestsellers().await).await.map(Json)
}

#[derive(Deserialize)]
struct Order {
    user_id: i64,
    product_id: i64,
    quantity: NonZeroU16,
}

async fn order(
    State(Shop { shop, .. }): State<Shop>,
    Json(order): Json<Order>,
) -> Reply<StatusCode> {
    let placed = shop.order(order.user_id, order.product_id, order.quantity.get().into()).await;
    Ok(if placed.map_err(unavailable)? { StatusCode::CREATED } else { StatusCode::CONFLICT })
}
