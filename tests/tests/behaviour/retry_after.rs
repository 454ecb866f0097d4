//! `retry_after`: the pause after a failed load.

use std::collections::HashMap;

use behaviour_tests::{Db, Down, Row, Table, paused, paused_with, secs, timed, wait};
use cache_runtime::{
    Cache, Source, bypass, cache_proxy, cached_query, control, invalidate, observe, peek, refresh,
    scope, spawn,
};

/// An error that can be shared. It has the number of the read that failed.
#[derive(Clone, Debug, PartialEq)]
struct Failed(u64);

async fn try_read(db: &Db) -> Result<u64, Failed> {
    db.try_read().await.map_err(|Down| Failed(db.reads()))
}

fn down() -> Db {
    let db = Db::new();
    db.set_down(true);
    db
}

#[cached_query(ttl = "10s", retry_after = "5s", prefix = "rows", tags = ["row:{id}"], skip(db))]
async fn plain(db: Db, id: u64) -> Result<u64, Failed> {
    control::add_tag("late");
    try_read(&db).await
}

#[cached_query(ttl = "10s", fallback = "20s", retry_after = "5s", skip(db))]
async fn covered(db: &Db) -> Result<u64, Down> {
    db.try_read().await
}

#[test]
fn an_error_is_replayed_for_its_own_key_until_the_pause_ends() {
    paused(async |cache| {
        let db = down();
        assert_eq!(plain(db.clone(), 1).await, Err(Failed(1)));
        wait(4.9).await;
        db.set_down(false);
        assert_eq!(observe(plain(db.clone(), 1)).await, (Err(Failed(1)), Some(Source::Wait)));
        assert_eq!(peek(plain(db.clone(), 1)).await, None);
        assert_eq!(plain(db.clone(), 2).await, Ok(0));
        wait(0.1).await;
        assert_eq!((plain(db.clone(), 1).await, db.reads()), (Ok(0), 3));
        let total = cache.stats().total;
        assert_eq!((total.paused, total.failed_wait, total.calls()), (1, 1, 4));
    });
}

#[test]
fn a_thousand_stale_calls_in_ten_seconds_run_two_bodies_whether_those_fail_or_panic() {
    #[cached_query(ttl = "1s", swr = "1m", retry_after = "5s", skip(db))]
    async fn stale(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    for breaks in [Db::set_down, Db::set_panics] {
        paused(async |cache| {
            let db = Db::new();
            stale(db.clone()).await.unwrap();
            breaks(&db, true);
            wait(1.0).await;
            for _ in 0..1000 {
                assert_eq!(stale(db.clone()).await, Ok(0));
                wait(0.01).await;
            }
            assert_eq!((db.reads() - 1, cache.stats().total.paused), (2, 998));
        });
    }
}

#[test]
fn polling_pauses_too() {
    #[cached_query(ttl = "1h", bg_update(period = "1s"), retry_after = "10s", skip(db))]
    async fn polled(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused(async |_| {
        let db = Db::new();
        polled(db.clone()).await.unwrap();
        db.set_down(true);
        wait(25.5).await;
        assert_eq!(db.reads() - 1, 3);
    });
}

#[test]
fn the_fallback_answers_at_once_but_no_longer_than_its_window() {
    paused(async |_| {
        let db = Db::slow(3);
        covered(&db).await.unwrap();
        db.set_down(true);
        wait(24.0).await;
        assert_eq!(timed(covered(&db)).await, (Ok(0), 3));
        assert_eq!(timed(observe(covered(&db))).await, ((Ok(0), Some(Source::Fallback)), 0));
        wait(3.0).await;
        // The key is still paused, but this error cannot be shared.
        assert_eq!((timed(covered(&db)).await, db.reads()), ((Err(Down), 3), 3));
    });
}

#[test]
fn a_load_that_succeeds_ends_the_pause() {
    #[cached_query(ttl = "1s", fallback = "1m", retry_after = "1m", skip(db))]
    async fn brief(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused(async |_| {
        let db = down();
        assert_eq!(brief(&db).await, Err(Down));
        db.set_down(false);
        assert_eq!(brief(&db).await, Ok(0));
        db.write();
        wait(2.0).await;
        assert_eq!(brief(&db).await, Ok(1));
    });
}

async fn end_pause(cache: &Cache, db: &Db, how: u8) {
    match how {
        0 => cache.invalidate_tag("row:1").await.unwrap(),
        1 => cache.invalidate_tag("late").await.unwrap(),
        2 => cache.invalidate_prefix("rows").await.unwrap(),
        3 => cache.clear().await.unwrap(),
        4 => invalidate(plain(db.clone(), 1)).await.unwrap(),
        5 => drop(cache.invalidate_where(|_| true).await.unwrap()),
        _ => assert_eq!(refresh(plain(Db::new(), 1)).await, Ok(0)),
    }
}

#[test]
fn each_invalidation_and_a_refresh_end_a_pause_even_before_it_has_begun() {
    for (how, is_during_load) in (0..7).flat_map(|how| [(how, false), (how, true)]) {
        paused(async |cache| {
            let db = down();
            db.set_delay(secs(1));
            let failing = spawn(plain(db.clone(), 1));
            wait(if is_during_load { 0.5 } else { 1.5 }).await;
            end_pause(&cache, &db, how).await;
            assert_eq!(failing.await.unwrap(), Err(Failed(1)));
            db.set_down(false);
            assert_eq!(plain(db.clone(), 1).await, Ok(0), "{how}, {is_during_load}");
        });
    }
}

#[test]
fn invalidations_of_other_keys_leave_a_pause_alone() {
    paused(async |cache| {
        let db = down();
        plain(db.clone(), 1).await.unwrap_err();
        for id in 2..50_000 {
            invalidate(plain(db.clone(), id)).await.unwrap();
        }
        cache.invalidate_tag("row:2").await.unwrap();
        assert_eq!(plain(db.clone(), 1).await, Err(Failed(1)));
    });
}

#[test]
fn private_and_refused_errors_and_bypassed_calls_pause_nothing() {
    #[cached_query(ttl = "10s", fallback = "1m", fallback_if = |error| error.0 > 2, retry_after = "5s", skip(db, is_private))]
    async fn picky(db: &Db, is_private: bool) -> Result<u64, Failed> {
        if is_private {
            control::no_store();
        }
        try_read(db).await
    }
    paused(async |_| {
        let db = down();
        for (read, is_private) in [(1, false), (2, false), (3, true), (4, true)] {
            assert_eq!(picky(&db, is_private).await, Err(Failed(read)));
        }
        assert_eq!(bypass(picky(&db, false)).await, Err(Failed(5)));
        assert_eq!(picky(&db, false).await, Err(Failed(6)));
        assert_eq!(bypass(picky(&db, false)).await, Err(Failed(7)));
        assert_eq!(picky(&db, false).await, Err(Failed(6)));
    });
}

#[test]
fn without_a_ttl_a_pause_stays_in_its_scope() {
    #[cached_query(retry_after = "5s", skip(db))]
    async fn per_request(db: &Db) -> Result<u64, Failed> {
        try_read(db).await
    }
    paused(async |_| {
        let db = down();
        scope(async {
            assert_eq!(per_request(&db).await, Err(Failed(1)));
            assert_eq!(scope(per_request(&db)).await, Err(Failed(2)));
            assert_eq!(per_request(&db).await, Err(Failed(1)));
            invalidate(per_request(&db)).await.unwrap();
            assert_eq!(per_request(&db).await, Err(Failed(3)));
            wait(5.0).await;
            assert_eq!(per_request(&db).await, Err(Failed(4)));
        })
        .await;
    });
}

#[test]
fn what_is_built_from_a_fallback_lasts_for_the_pause_and_at_most_its_own_ttl() {
    #[cached_query(ttl = secs(ttl), skip(db))]
    async fn page(db: &Db, ttl: u64) -> Result<u64, Down> {
        covered(db).await
    }
    for (ttl, lasts) in [(3600, 5.0), (2, 2.0)] {
        paused(async |_| {
            let db = Db::new();
            covered(&db).await.unwrap();
            db.set_down(true);
            wait(11.0).await;
            page(&db, ttl).await.unwrap();
            wait(lasts - 0.1).await;
            assert!(peek(page(&db, ttl)).await.is_some());
            wait(0.1).await;
            assert!(peek(page(&db, ttl)).await.is_none());
        });
    }
}

#[test]
fn what_is_built_from_a_replayed_error_has_the_tags_of_the_failed_load() {
    #[cached_query(ttl = "1h", skip(db))]
    async fn page(db: Db) -> bool {
        plain(db, 1).await.is_ok()
    }
    paused(async |cache| {
        let db = down();
        plain(db.clone(), 1).await.unwrap_err();
        assert!(!page(db.clone()).await);
        db.set_down(false);
        cache.invalidate_tag("late").await.unwrap();
        assert!(page(db).await);
    });
}

#[test]
fn a_batch_pauses_each_id_of_the_run_that_failed() {
    #[cached_query(ttl = "10s", fallback = "1m", retry_after = "5s", batch(id in ids), skip(table))]
    async fn by_ids(table: &Table, ids: &[u64]) -> Result<HashMap<u64, Row>, Failed> {
        table.select(ids).await.map_err(|Down| Failed(table.db.reads()))
    }
    paused(async |_| {
        let table = Table::default();
        by_ids(&table, &[1]).await.unwrap();
        wait(11.0).await;
        table.db.set_down(true);
        assert_eq!(by_ids(&table, &[1, 2]).await, Err(Failed(2)));
        table.db.set_down(false);
        assert_eq!(by_ids(&table, &[3, 2]).await, Err(Failed(2)));
        assert_eq!(by_ids(&table, &[1, 3]).await.unwrap().len(), 2);
        assert_eq!(table.queries(), [vec![1], vec![1, 2], vec![3]]);
    });
}

#[test]
fn a_block_a_sync_function_and_a_query_take_the_option() {
    struct Repo(Db);
    #[cache_proxy(ttl = "10s", retry_after = "5s")]
    impl Repo {
        async fn fails(&self) -> Result<u64, Failed> {
            try_read(&self.0).await
        }

        #[cached_query(retry_after = "0s")]
        async fn retries(&self) -> Result<u64, Failed> {
            try_read(&self.0).await
        }

        async fn cannot_fail(&self) -> u64 {
            7
        }

        #[cached_query(sync)]
        fn blocking(&self) -> Result<u64, Failed> {
            Err(Failed(self.0.write()))
        }
    }
    paused(async |cache| {
        let repo = Repo(down());
        assert_eq!((repo.fails().await, repo.fails().await), (Err(Failed(1)), Err(Failed(1))));
        assert_eq!((repo.retries().await, repo.retries().await), (Err(Failed(2)), Err(Failed(3))));
        assert_eq!((repo.blocking(), repo.blocking()), (Err(Failed(1)), Err(Failed(1))));
        assert_eq!(repo.cannot_fail().await, 7);

        let db = Db::new();
        let query = || cache.query(()).ttl(secs(1)).fallback(secs(60)).retry_after(secs(5));
        query().try_get_or_load(|| db.try_read()).await.unwrap();
        db.set_down(true);
        for _ in 0..10 {
            wait(1.0).await;
            assert_eq!(query().try_get_or_load(|| db.try_read()).await, Ok(0));
        }
        assert_eq!(db.reads(), 3);
    });
}

#[test]
fn an_error_is_freed_after_its_pause_and_one_that_is_too_heavy_is_not_kept() {
    #[cached_query(ttl = "10s", retry_after = "5s", skip(db))]
    async fn fails(db: &Db, bytes: usize) -> Result<u64, std::sync::Arc<String>> {
        db.try_read().await.map_err(|Down| "!".repeat(bytes).into())
    }
    paused_with(Cache::builder().max_bytes(1 << 20), async |_| {
        let db = down();
        let [light, heavy] = [fails(&db, 1).await, fails(&db, 1 << 20).await]
            .map(|result| std::sync::Arc::downgrade(&result.unwrap_err()));
        assert_eq!((light.strong_count(), heavy.strong_count()), (1, 0));
        wait(60.0).await;
        assert_eq!(light.strong_count(), 0);
    });
}
