//! `soft_timeout`: the fallback answers while a slow load goes on.

use std::time::Duration;

use behaviour_tests::{
    Db, Down, MapStore, Row, Table, paused, paused_with, secs, timed_in_millis, wait,
};
use cache_runtime::{
    Cache, Source, cache_proxy, cached_query, observe, peek, refresh, scope, spawn,
};
use futures_util::future::join_all;

#[cached_query(ttl = "10s", fallback = "1h", soft_timeout = "100ms", tags = ["row"], skip(db))]
async fn read(db: Db, _id: u64) -> Result<u64, Down> {
    db.try_read().await
}

/// A database whose number is 1 and takes 5 s, after these ids were cached with 0 and have expired.
async fn slow_after_loading(ids: std::ops::Range<u64>) -> Db {
    let db = Db::new();
    for id in ids {
        read(db.clone(), id).await.unwrap();
    }
    db.write();
    db.set_delay(secs(5));
    wait(11.0).await;
    db
}

#[test]
fn the_leader_and_its_waiters_get_the_fallback_in_time_and_the_load_is_stored() {
    paused(async |cache| {
        let db = slow_after_loading(0..1).await;
        let calls = join_all((0..10).map(|_| timed_in_millis(observe(read(db.clone(), 0)))));
        assert!(calls.await.iter().all(|it| *it == ((Ok(0), Some(Source::Fallback)), 100)));
        wait(5.0).await;
        assert_eq!((timed_in_millis(read(db.clone(), 0)).await, db.reads()), ((Ok(1), 0), 2));
        let total = cache.stats().total;
        assert_eq!(
            (total.timed_out, total.fallback, total.miss, total.failed_wait, total.calls()),
            (10, 10, 2, 9, 12)
        );
    });
}

#[test]
fn a_load_that_ends_in_time_answers() {
    paused(async |cache| {
        let db = slow_after_loading(0..1).await;
        db.set_delay(Duration::from_millis(99));
        assert_eq!((read(db, 0).await, cache.stats().total.timed_out), (Ok(1), 0));
    });
}

#[test]
fn a_call_without_a_fallback_that_it_may_use_waits_for_the_load() {
    paused(async |cache| {
        let db = slow_after_loading(0..2).await;
        assert_eq!(timed_in_millis(read(db.clone(), 9)).await, (Ok(1), 5000));
        assert_eq!(timed_in_millis(refresh(read(db.clone(), 0))).await, (Ok(1), 5000));
        let waiting = spawn(read(db.clone(), 1));
        wait(0.05).await;
        cache.invalidate_tag("row").await.unwrap();
        assert_eq!(waiting.await.unwrap(), Ok(1));
    });
}

#[test]
fn a_scope_keeps_the_fallback_and_what_is_built_from_it_lasts_a_second() {
    #[cached_query(ttl = "1h", skip(db))]
    async fn page(db: Db) -> Result<u64, Down> {
        read(db, 0).await
    }
    paused(async |_| {
        let db = slow_after_loading(0..1).await;
        scope(async {
            assert_eq!(page(db.clone()).await, Ok(0));
            wait(6.0).await;
            assert_eq!(read(db.clone(), 0).await, Ok(0));
        })
        .await;
        assert_eq!((peek(page(db.clone())).await, page(db).await), (None, Ok(1)));
    });
}

#[test]
fn it_answers_in_time_beyond_the_bound_on_background_work() {
    paused(async |_| {
        let db = slow_after_loading(0..1100).await;
        let calls = join_all((0..1100).map(|id| spawn(timed_in_millis(read(db.clone(), id)))));
        assert!(calls.await.into_iter().all(|call| call.unwrap() == (Ok(0), 100)));
        assert_eq!(db.running(), 1024);
    });
}

#[test]
fn a_load_that_hangs_lets_another_begin_after_max_wait() {
    paused(async |_| {
        let db = slow_after_loading(0..1).await;
        db.set_delay(secs(86_400));
        assert_eq!(read(db.clone(), 0).await, Ok(0));
        db.set_delay(Duration::ZERO);
        wait(29.0).await;
        assert_eq!(read(db.clone(), 0).await, Ok(0));
        wait(1.0).await;
        assert_eq!(read(db.clone(), 0).await, Ok(1));
    });
}

#[test]
fn it_covers_the_wait_for_a_permit_and_is_a_default_of_a_block() {
    #[derive(Clone)]
    struct Repo(Db);
    #[cache_proxy(ttl = "10s", fallback = "1h", soft_timeout = "100ms", concurrency = 1)]
    impl Repo {
        async fn fallible(&self) -> Result<u64, Down> {
            self.0.try_read().await
        }

        async fn infallible(&self) -> u64 {
            self.0.read().await
        }

        #[cached_query(ttl = "request")]
        async fn per_request(&self) -> Result<u64, Down> {
            self.0.try_read().await
        }
    }
    paused(async |_| {
        let repo = Repo(Db::slow(5));
        assert_eq!((repo.fallible().await, repo.per_request().await), (Ok(0), Ok(0)));
        wait(11.0).await;
        let (_, queued) = tokio::join!(biased; repo.infallible(), timed_in_millis(repo.fallible()));
        assert_eq!(queued, (Ok(0), 100));
    });
}

#[test]
fn a_fallback_that_only_the_store_has_answers_a_slow_load_and_a_pause() {
    #[cached_query(
        ttl = "10s",
        fallback = "1h",
        soft_timeout = "100ms",
        retry_after = "20s",
        remote(local_ttl = "0s"),
        skip(db)
    )]
    async fn remote(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    let store = MapStore::default();
    paused_with(Cache::builder().store(store.clone()), async |_| {
        let db = Db::slow(5);
        remote(db.clone()).await.unwrap();
        wait(11.0).await;
        db.set_down(true);
        let both = join_all([(); 2].map(|()| timed_in_millis(remote(db.clone()))));
        assert_eq!(both.await, [(Ok(0), 100), (Ok(0), 100)]);
        wait(6.0).await;
        for _ in 0..2 {
            assert_eq!((timed_in_millis(remote(db.clone())).await, db.reads()), ((Ok(0), 0), 2));
        }

        let (other_process, its_db) = (Cache::builder().store(store).build(), Db::new());
        its_db.write();
        assert_eq!(other_process.enter(remote(its_db)).await, Ok(1));
        assert_eq!((remote(db.clone()).await, db.reads()), (Ok(1), 2));
    });
}

#[test]
fn a_batch_answers_in_time_if_it_has_a_value_for_every_id() {
    #[cached_query(ttl = "10s", fallback = "1h", soft_timeout = "100ms", batch(id in ids, by = |row| row.0), skip(table))]
    async fn by_ids(table: &Table, ids: &[u64]) -> Result<Vec<Row>, Down> {
        Ok(table.select(ids).await?.into_values().collect())
    }
    paused(async |cache| {
        let table = Table::slow(5);
        by_ids(&table, &[2, 4, 6]).await.unwrap();
        wait(11.0).await;
        by_ids(&table, &[1, 3]).await.unwrap();
        table.db.write();
        let rows = vec![(1, 0), (2, 0), (3, 0), (4, 0)];
        assert_eq!(timed_in_millis(by_ids(&table, &[1, 2, 3, 4])).await, (Ok(rows), 100));
        assert_eq!(
            timed_in_millis(by_ids(&table, &[6, 7])).await,
            (Ok(vec![(6, 1), (7, 1)]), 5000)
        );
        assert_eq!(timed_in_millis(by_ids(&table, &[2, 4])).await, (Ok(vec![(2, 1), (4, 1)]), 0));
        let total = cache.stats().total;
        assert_eq!((total.timed_out, total.calls()), (2, 13));
    });
}

#[test]
fn a_query_takes_the_option_and_reports_it_without_a_fallback() {
    paused(async |cache| {
        let db = Db::slow(5);
        let query = || cache.query(()).ttl(secs(10)).soft_timeout(Duration::from_millis(100));
        let load = move || async move { db.try_read().await };
        query().fallback(secs(60)).try_get_or_load(load.clone()).await.unwrap();
        wait(11.0).await;
        let late = query().fallback(secs(60)).try_get_or_load(load.clone());
        assert_eq!((timed_in_millis(late).await, cache.stats().total.errors), ((Ok(0), 100), 0));
        let (_, millis) = timed_in_millis(query().try_get_or_load(load)).await;
        assert_eq!((millis, cache.stats().total.errors), (4900, 1));
    });
}

#[test]
fn a_nested_load_with_a_computed_key_keeps_its_fallback_and_its_pause_when_the_outer_one_moves() {
    #[cached_query(ttl = "10s", fallback = "1h", retry_after = "1m", key = name.to_lowercase())]
    async fn inner(db: &Db, name: &str) -> Result<u64, Down> {
        db.try_read().await
    }
    #[cached_query(ttl = "1s", fallback = "1h", soft_timeout = "100ms", skip(db))]
    async fn outer(db: Db) -> Result<u64, Down> {
        inner(&db, "Ada").await
    }
    paused(async |_| {
        let db = Db::slow(5);
        outer(db.clone()).await.unwrap();
        db.write();
        for is_down in [false, true] {
            db.set_down(is_down);
            wait(11.0).await;
            outer(db.clone()).await.unwrap();
        }
        wait(11.0).await;
        assert_eq!((timed_in_millis(inner(&db, "ada")).await, db.reads()), ((Ok(0), 0), 3));
    });
}

#[test]
fn a_nested_load_that_has_moved_by_itself_is_stored_after_the_outer_one_has_ended() {
    #[cached_query(ttl = "10s", fallback = "1h", soft_timeout = "200ms", key = name.to_lowercase())]
    async fn inner(db: Db, name: &str) -> Result<u64, Down> {
        db.try_read().await
    }
    #[cached_query(ttl = "1s", fallback = "1h", soft_timeout = "100ms", skip(db))]
    async fn outer(db: Db) -> Result<u64, Down> {
        inner(db, "Ada").await
    }
    paused(async |_| {
        let db = Db::slow(5);
        outer(db.clone()).await.unwrap();
        db.write();
        wait(11.0).await;
        assert_eq!(outer(db.clone()).await, Ok(0));
        wait(6.0).await;
        assert_eq!(peek(inner(db, "ada")).await, Some(Ok(1)));
    });
}

#[test]
fn a_panic_after_the_move_pauses_the_key() {
    #[cached_query(
        ttl = "1s",
        fallback = "1h",
        soft_timeout = "100ms",
        retry_after = "1m",
        skip(db)
    )]
    async fn panicking(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused(async |_| {
        let db = Db::slow(1);
        panicking(db.clone()).await.unwrap();
        db.set_panics(true);
        for _ in 0..5 {
            wait(2.0).await;
            assert_eq!(panicking(db.clone()).await, Ok(0));
        }
        assert_eq!(db.reads(), 2);
    });
}
