//! When the invalidation of a write inside a database transaction is repeated.

use std::convert::Infallible;
use std::panic::AssertUnwindSafe;

use behaviour_tests::{Db, assert_faults};
use cache_runtime::web::RequestScopeLayer;
use cache_runtime::{
    Cache, Error, Phase, cache_invalidate, cache_proxy, cached_query, invalidate, propagate,
    refresh, scope, transaction,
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

#[cache_invalidate(tags = ["outer"])]
async fn write_in_a_unit_of_work(unit: (&mut SqliteConnection,)) {
    write(unit.0).await;
}

trait AppDb<'a>: sqlx::SqliteExecutor<'a> {}

impl<'a> AppDb<'a> for &'a mut SqliteConnection {}

#[cache_invalidate(tags = ["own", "nested"])]
async fn write_behind_a_trait(
    _db: impl AppDb<'_>,
    #[expect(unused_variables, reason = "asking it must not count as a use")] other: u8,
) {
}

#[tokio::test]
async fn it_is_repeated_however_the_write_is_reached() {
    for way in ["in a write", "in a scope", "in a layer", "behind a trait"] {
        let (cache, db) = (Cache::new(), Db::new());
        let request = async {
            let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
            let mut open = connection.begin().await.unwrap();
            match way {
                "in a write" => write_in_a_unit_of_work((&mut open,)).await,
                "in a scope" => scope(write(&mut open)).await,
                "in a layer" => {
                    let service = tower::service_fn(|db| write(db).map(Ok::<_, Infallible>));
                    RequestScopeLayer::new().layer(service).oneshot(&mut *open).await.unwrap();
                }
                _ => write_behind_a_trait(&mut *open, 0).await,
            }
            assert_eq!(both(&cache, &db).await, (0, 0));
            open.commit().await.unwrap();
            db.write();
            assert_eq!(read(&db, "own").await, 1, "{way}");
        };
        cache.enter(scope(request)).await;
        assert_eq!(both(&cache, &db).await, (1, 1), "{way}");
    }
}

#[tokio::test]
async fn what_follows_the_write_by_hand_is_repeated_too() {
    for way in ["tag", "call", "refresh"] {
        let (cache, db) = (Cache::new(), Db::new());
        let other_request = || {
            let db = db.clone();
            tokio::spawn(cache.enter(async move { read(&db, "total").await })).map(Result::unwrap)
        };
        let request = async {
            let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
            let mut open = connection.begin().await.unwrap();
            write(&mut open).await;
            match way {
                "tag" => cache.invalidate_tag("total").await.unwrap(),
                "call" => invalidate(read(&db, "total")).await.unwrap(),
                _ => assert_eq!(refresh(read(&db, "total")).await, 0),
            }
            assert_eq!(other_request().await, 0);
            open.commit().await.unwrap();
            db.write();
        };
        cache.enter(scope(request)).await;
        assert_eq!(other_request().await, 1, "{way}");
    }
}

struct Reads;

#[cache_proxy(ttl = "1h", skip(connection, db), pool_only)]
impl Reads {
    async fn behind_a_trait(&self, connection: impl AppDb<'_>, db: &Db) -> u64 {
        drop(connection);
        db.read().await
    }

    #[cached_query(vary = size_of_val(&*connection))]
    async fn named_in_the_key(&self, connection: &mut SqliteConnection, db: &Db) -> u64 {
        connection.ping().await.unwrap();
        db.read().await
    }
}

#[tokio::test]
async fn a_read_in_a_transaction_is_bypassed_however_its_connection_is_declared() {
    let (cache, db) = (Cache::new(), Db::new());
    let mut connection = SqliteConnection::connect("sqlite::memory:").await.unwrap();
    let mut open = connection.begin().await.unwrap();
    cache.enter(Reads.behind_a_trait(&mut *open, &db)).await;
    cache.enter(Reads.named_in_the_key(&mut open, &db)).await;
    assert_eq!((cache.stats().total.bypassed, cache.len()), (2, 0));
}
