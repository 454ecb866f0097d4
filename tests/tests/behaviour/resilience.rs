//! `fallback` and its refinements.

use behaviour_tests::{Db, Down, MapStore, paused, paused_with, timed, wait};
use cache_runtime::{Cache, cached_query, refresh, scope, spawn};
use futures_util::future::join_all;

#[cached_query(ttl = "10s", fallback = "1m", skip(db))]
async fn read(db: Db, id: u64) -> Result<u64, Down> {
    Ok(db.try_read().await? + id)
}

#[test]
fn a_fallback_covers_errors_and_serving_it_never_prolongs_it() {
    paused(async |cache| {
        let db = Db::new();
        read(db.clone(), 0).await.unwrap();
        db.set_down(true);
        for _ in 0..6 {
            wait(11.5).await;
            assert_eq!(read(db.clone(), 0).await, Ok(0));
        }
        wait(1.0).await;
        assert_eq!(
            (read(db.clone(), 0).await, db.reads(), cache.stats().total.fallback),
            (Err(Down), 8, 6)
        );
    });
}

#[test]
fn a_fallback_is_not_used_while_the_body_works() {
    paused(async |_| {
        let db = Db::new();
        read(db.clone(), 0).await.unwrap();
        db.write();
        wait(11.0).await;
        assert_eq!(read(db, 0).await, Ok(1));
    });
}

#[test]
fn a_thousand_callers_in_an_outage_cause_one_attempt_and_all_get_the_fallback() {
    paused(async |cache| {
        let db = Db::slow(1);
        read(db.clone(), 7).await.unwrap();
        db.set_down(true);
        wait(11.0).await;
        let (results, seconds) =
            timed(join_all((0..1000).map(|_| spawn(read(db.clone(), 7))))).await;
        assert!(results.into_iter().all(|result| result.unwrap() == Ok(7)));
        let total = cache.stats().total;
        assert_eq!(
            (seconds, db.reads(), total.fallback, total.failed_wait, total.failed),
            (1, 2, 1000, 999, 1)
        );
    });
}

#[test]
fn a_caller_that_waits_on_a_failing_refresh_gets_its_own_fallback() {
    paused(async |_| {
        let db = Db::slow(1);
        read(db.clone(), 0).await.unwrap();
        db.set_down(true);
        wait(11.0).await;
        assert_eq!(
            tokio::join!(biased; refresh(read(db.clone(), 0)), read(db.clone(), 0)),
            (Err(Down), Ok(0))
        );
        assert_eq!(db.reads(), 2);
    });
}

#[test]
fn a_bare_fallback_is_one_hour_and_a_rejected_error_drops_the_old_value() {
    #[cached_query(ttl = "1s", fallback, fallback_if = |status| *status >= 500, skip(result))]
    async fn fetch(id: u8, result: Result<u8, u16>) -> Result<u8, u16> {
        result.map(|value| value + id)
    }
    paused(async |_| {
        let _ = tokio::join!(fetch(0, Ok(1)), fetch(1, Ok(1)));
        wait(3600.0).await;
        assert_eq!(
            [fetch(0, Err(503)).await, fetch(0, Err(404)).await, fetch(0, Err(503)).await],
            [Ok(1), Err(404), Err(503)]
        );
        assert_eq!(fetch(1, Err(503)).await, Ok(2));
        wait(1.0).await;
        assert_eq!(fetch(1, Err(503)).await, Err(503));
    });
}

#[test]
fn fallback_first_answers_at_once_and_refreshes() {
    #[cached_query(ttl = "10s", swr = "5s", fallback = "1m", fallback_first, skip(db))]
    async fn read(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused(async |cache| {
        let db = Db::slow(1);
        read(&db).await.unwrap();
        db.set_down(true);
        for pause in [12.0, 30.0] {
            wait(pause).await;
            assert_eq!(timed(read(&db)).await, (Ok(0), 0));
        }
        wait(2.0).await;
        db.set_down(false);
        db.write();
        assert_eq!((read(&db).await, wait(2.0).await, read(&db).await), (Ok(0), (), Ok(1)));
        let total = cache.stats().total;
        assert_eq!((total.stale, total.fallback_first, total.failed_background), (1, 2, 2));
    });
}

#[test]
fn entries_kept_only_as_a_fallback_have_a_cap_of_their_own() {
    paused_with(Cache::builder().max_fallback_entries(10), async |cache| {
        let db = Db::new();
        join_all((0..100).map(|id| read(db.clone(), id))).await;
        wait(5.0).await;
        join_all((100..150).map(|id| read(db.clone(), id))).await;
        assert_eq!(cache.len(), 150);
        wait(7.0).await;
        assert_eq!((cache.len(), cache.stats().total.evicted), (60, 90));
        db.set_down(true);
        assert_eq!(
            join_all((0..100).map(|id| read(db.clone(), id))).await.iter().flatten().count(),
            10
        );
        assert_eq!((cache.clear_stale(), cache.len()), (10, 50));
    });
}

#[cached_query(ttl = "1h", skip(db))]
async fn page(db: &Db) -> Result<u64, Down> {
    read(db.clone(), 0).await
}

/// Leaves `read` with the value 0 as its fallback, while the truth is 1.
async fn begin_outage(db: &Db, read: impl Future) {
    read.await;
    db.write();
    db.set_down(true);
    wait(11.0).await;
}

async fn end_outage(db: &Db) {
    db.set_down(false);
    wait(1.0).await;
}

#[test]
fn a_value_built_from_a_fallback_lasts_a_second() {
    paused(async |_| {
        let db = Db::new();
        begin_outage(&db, read(db.clone(), 0)).await;
        assert_eq!(page(&db).await, Ok(0));
        wait(0.9).await;
        assert_eq!((page(&db).await, db.reads()), (Ok(0), 2));
        end_outage(&db).await;
        assert_eq!(page(&db).await, Ok(1));
        db.write();
        wait(3000.0).await;
        assert_eq!(page(&db).await, Ok(1), "the new value has the whole `ttl`");
    });
}

#[test]
fn a_fallback_never_lengthens_what_is_built_from_it() {
    #[cached_query(ttl = "100ms", skip(db))]
    async fn brief(db: &Db) -> Result<u64, Down> {
        read(db.clone(), 0).await
    }
    paused(async |_| {
        let db = Db::new();
        begin_outage(&db, read(db.clone(), 0)).await;
        assert_eq!(brief(&db).await, Ok(0));
        db.set_down(false);
        wait(0.1).await;
        assert_eq!(brief(&db).await, Ok(1));
    });
}

#[test]
fn a_fallback_counts_when_it_comes_through_a_scope_or_another_entry() {
    #[cached_query(ttl = "1h", skip(db))]
    async fn site(db: &Db) -> Result<u64, Down> {
        page(db).await
    }
    paused(async |_| {
        let db = Db::new();
        begin_outage(&db, read(db.clone(), 0)).await;
        let in_scope = scope(async { (read(db.clone(), 0).await, page(&db).await) });
        assert_eq!((in_scope.await, site(&db).await), ((Ok(0), Ok(0)), Ok(0)));
        end_outage(&db).await;
        assert_eq!(site(&db).await, Ok(1));
    });
}

#[test]
fn a_fallback_counts_under_fallback_first_in_every_process() {
    #[cached_query(ttl = "10s", fallback = "1m", fallback_first, remote, skip(db))]
    async fn inner(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    #[cached_query(ttl = "1h", remote, skip(db))]
    async fn middle(db: &Db) -> Result<u64, Down> {
        inner(db.clone()).await
    }
    #[cached_query(ttl = "1h", skip(db))]
    async fn outer(db: &Db) -> Result<u64, Down> {
        middle(db).await
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |_| {
        let (db, other) = (Db::new(), store.cache());
        let both = async || (outer(&db).await, other.enter(outer(&db)).await);
        begin_outage(&db, inner(db.clone())).await;
        assert_eq!(both().await, (Ok(0), Ok(0)));
        wait(0.1).await;
        end_outage(&db).await;
        // These calls start the refreshes.
        assert_eq!(outer(&db).await, Ok(0));
        other.enter(inner(db.clone())).await.unwrap();
        wait(1.0).await;
        assert_eq!(both().await, (Ok(1), Ok(1)));
    });
}

#[test]
fn the_stores_fallback_answers_whatever_local_ttl_is() {
    #[cached_query(ttl = "10s", fallback = "1m", remote(local_ttl = "0s"), skip(db))]
    async fn read(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused_with(MapStore::default().builder(), async |cache| {
        let db = Db::new();
        begin_outage(&db, read(&db)).await;
        assert_eq!((read(&db).await, cache.len()), (Ok(0), 0));
        wait(60.0).await;
        assert_eq!(read(&db).await, Err(Down));
    });
}
