//! When the invalidation of a write inside a database transaction is repeated.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;

use behaviour_tests::{Db, assert_faults};
use cache_runtime::web::RequestScopeLayer;
use cache_runtime::{
    Cache, Error, Phase, cache_invalidate, cached_query, propagate, scope, transaction,
};
use futures_util::FutureExt;
use sqlx::{Connection, SqliteConnection};
use tower::{Layer, ServiceExt};

#[cached_query(ttl = "1h", tags = [tag], skip(db))]
async fn read(db: &Db, tag: &str) -> u64 {
    db.read().await
}

#[cache_invalidate(tags = ["nested"])]
async fn nested() {
    tokio::task::yield_now().await;
}

#[cache_invalidate(tags = ["own"])]
async fn write(_connection: &mut SqliteConnection) {
    nested().await;
}

async fn both(cache: &Cache, db: &Db) -> (u64, u64) {
    // In a task of its own, as another request is.
    let (cache, db) = (cache.clone(), db.clone());
    tokio::spawn(cache.enter(async move { (read(&db, "own").await, read(&db, "nested").await) }))
        .await
        .unwrap()
}

/// Writes in a transaction, during which another request caches the old value.
async fn write_and_commit(cache: &Cache, db: &Db) {
    let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
    let mut open = connection.begin().await.unwrap();
    write(&mut open).await;
    assert_eq!(both(cache, db).await, (0, 0));
    open.commit().await.unwrap();
    db.write();
}

#[tokio::test]
async fn it_is_repeated_however_the_scope_ends() {
    for end in ["returns", "panics", "is dropped", "responds", "transaction"] {
        let (cache, db) = (Cache::new(), Db::new());
        let (mut events, (committed, has_committed)) =
            (cache.subscribe(), tokio::sync::oneshot::channel());
        let handler = async {
            write_and_commit(&cache, &db).await;
            committed.send(()).unwrap();
            assert!(end != "panics", "as planned");
            if end == "is dropped" {
                std::future::pending::<()>().await;
            }
        };
        match end {
            "responds" => {
                let mut handler = Some(handler);
                let service =
                    tower::service_fn(|()| handler.take().unwrap().map(Ok::<_, Infallible>));
                let mut response = Box::pin(
                    RequestScopeLayer::new().cache(cache.clone()).layer(service).oneshot(()),
                );
                (&mut response).await.unwrap();
                assert_eq!(both(&cache, &db).await, (1, 1), "before the future is dropped");
            }
            "transaction" => cache.enter(transaction(handler)).await,
            _ => tokio::select! {
                _ = AssertUnwindSafe(cache.enter(scope(handler))).catch_unwind() => {}
                _ = has_committed, if end == "is dropped" => {}
            },
        }
        assert_eq!(both(&cache, &db).await, (1, 1), "{end}");
        assert_faults!(events, []);
    }
}

#[tokio::test]
async fn without_a_scope_or_after_its_end_the_write_is_reported() {
    for has_ended in [false, true] {
        let (cache, db) = (Cache::new(), Db::new());
        let (mut events, write) = (cache.subscribe(), write_and_commit(&cache, &db));
        if has_ended {
            let mut later = None;
            cache.enter(scope(async { later = Some(propagate(write)) })).await;
            later.unwrap().await;
        } else {
            cache.enter(write).await;
        }
        assert_faults!(events, [(Phase::Invalidate, Error::OpenTransaction)]);
    }
}

#[tokio::test]
async fn a_write_on_a_connection_outside_a_transaction_leaves_its_scope_cached() {
    let (cache, db) = (Cache::new(), Db::new());
    let request = async {
        write(&mut SqliteConnection::connect("sqlite::memory:").await.unwrap()).await;
        assert_eq!((read(&db, "own").await, db.write(), read(&db, "own").await), (0, 1, 0));
    };
    cache.enter(scope(request)).await;
    assert_eq!(both(&cache, &db).await.0, 0);
}
