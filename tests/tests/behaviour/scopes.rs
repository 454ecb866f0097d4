//! Request scopes.

use behaviour_tests::{Db, paused, paused_with, wait};
use cache_runtime::{Cache, bypass, cached_query, propagate, scope, spawn};
use tokio::task::JoinSet;

#[cached_query(skip(db))]
async fn per_request(db: Db, id: u64) -> u64 {
    db.read().await + id
}

#[cached_query(ttl = "10s", skip(db))]
async fn shared(db: &Db) -> u64 {
    db.read().await
}

#[test]
fn a_request_lifetime_is_kept_and_shared_in_its_own_scope_only() {
    paused(async |cache| {
        let db = Db::slow(1);
        let read = || per_request(db.clone(), 0);
        tokio::join!(read(), read());
        assert_eq!((db.reads(), cache.stats().total.bypassed), (2, 2));
        let request =
            || scope(async { (tokio::join!(read(), read()), read().await, scope(read()).await) });
        tokio::join!(request(), request());
        assert_eq!((db.reads(), cache.len()), (6, 0));
    });
}

#[test]
fn a_call_keeps_its_first_answer_past_its_ttl() {
    paused(async |_| {
        let db = Db::new();
        shared(&db).await;
        let (inside, outside) = tokio::join!(
            scope(async { (shared(&db).await, wait(30.0).await, shared(&db).await) }),
            async { (db.write(), wait(20.0).await, shared(&db).await) },
        );
        assert_eq!((inside.0, inside.2, outside.2), (0, 0, 1));
    });
}

#[test]
fn what_a_scope_keeps_past_its_ttl_does_not_reach_others_through_an_outer_entry() {
    #[cached_query(ttl = "10s", skip(db))]
    async fn middle(db: &Db) -> u64 {
        shared(db).await
    }
    #[cached_query(ttl = "10s", skip(db))]
    async fn outer(db: &Db) -> u64 {
        middle(db).await
    }
    paused(async |_| {
        let db = Db::new();
        scope(async {
            shared(&db).await;
            db.write();
            wait(100.0).await;
            assert_eq!((middle(&db).await, outer(&db).await), (0, 0));
        })
        .await;
        assert_eq!(outer(&db).await, 1);
    });
}

#[test]
fn spawn_and_propagate_keep_the_cache_the_scope_and_bypass() {
    paused(async |cache| {
        let db = Db::new();
        scope(async {
            per_request(db.clone(), 0).await;
            db.write();
            assert_eq!(spawn(per_request(db.clone(), 0)).await.unwrap(), 0);
            let mut tasks = JoinSet::new();
            tasks.spawn(propagate(per_request(db.clone(), 0)));
            assert_eq!(tasks.join_all().await, [0]);
            assert_eq!(bypass(async { spawn(per_request(db.clone(), 0)).await }).await.unwrap(), 1);
            assert_eq!(
                tokio::spawn(per_request(db.clone(), 0)).await.unwrap(),
                1,
                "a plain task has no scope"
            );
        })
        .await;
        assert_eq!(cache.stats().total.scope, 2);
    });
}

#[test]
fn a_full_scope_admits_no_more() {
    paused_with(Cache::builder().scope_limit(20), async |cache| {
        let db = Db::new();
        scope(async {
            for id in (0..30).chain(0..30) {
                assert_eq!(per_request(db.clone(), id).await, id);
            }
        })
        .await;
        assert_eq!((db.reads(), cache.stats().total.scope), (40, 20));
    });
}

#[test]
fn a_refresh_runs_in_the_callers_cache_but_outside_its_scope() {
    #[cached_query(ttl = "1s", swr = "1m", skip(db))]
    async fn outer(db: &Db) -> u64 {
        per_request(db.clone(), 0).await
    }
    paused(async |cache| {
        let db = Db::new();
        outer(&db).await;
        wait(2.0).await;
        scope(async {
            per_request(db.clone(), 0).await;
            db.write();
            outer(&db).await;
            wait(0.5).await;
            assert_eq!(outer(&db).await, 0, "the scope keeps its stale answer");
        })
        .await;
        assert_eq!((outer(&db).await, cache.stats().total.bypassed), (1, 2));
    });
}

#[test]
fn what_is_built_from_an_old_answer_without_a_lifetime_stays_in_its_scope() {
    #[cached_query(ttl = "0s", skip(db))]
    async fn inner(db: &Db) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn outer(db: &Db) -> u64 {
        inner(db).await
    }
    paused(async |_| {
        let db = Db::new();
        let inside = scope(async {
            inner(&db).await;
            db.write();
            wait(100.0).await;
            outer(&db).await
        });
        assert_eq!((inside.await, outer(&db).await), (0, 1));
    });
}

#[test]
fn a_load_that_invalidate_where_could_not_see_does_not_last_in_its_scope() {
    paused(async |cache| {
        let db = Db::slow(1);
        let write = async {
            db.write();
            cache.invalidate_where(|_| true).await.unwrap();
        };
        let twice = scope(async { (shared(&db).await, shared(&db).await) });
        assert_eq!(tokio::join!(biased; twice, write).0, (0, 1));
    });
}
