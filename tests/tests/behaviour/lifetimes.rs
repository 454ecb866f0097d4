//! Promise 2: never older than allowed.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use behaviour_tests::{Db, Down, assert_faults, paused, paused_with, secs, timed, wait};
use cache_runtime::{Cache, Error, Phase, cached_query, control, scope};

#[cached_query(ttl = "30s", skip(db))]
async fn plain(db: &Db) -> u64 {
    db.read().await
}

#[cached_query(ttl = "30s", swr = "10s", skip(db))]
async fn stale(db: &Db) -> Result<u64, Down> {
    db.try_read().await
}

#[test]
fn a_lifetime_counts_from_the_end_of_the_load() {
    paused(async |_| {
        let db = Db::slow(5);
        plain(&db).await;
        db.write();
        wait(29.999).await;
        assert_eq!(plain(&db).await, 0);
        wait(0.001).await;
        assert_eq!(plain(&db).await, 1);
    });
}

#[test]
fn a_stale_value_answers_at_once_and_is_refreshed_once() {
    paused(async |cache| {
        let db = Db::slow(2);
        stale(&db).await.unwrap();
        db.write();
        wait(31.0).await;
        for _ in 0..5 {
            assert_eq!(timed(stale(&db)).await, (Ok(0), 0));
        }
        wait(3.0).await;
        assert_eq!((stale(&db).await, db.reads()), (Ok(1), 2));
        let total = cache.stats().total;
        assert_eq!((total.stale, total.background, total.update), (5, 1, 2));

        db.write();
        wait(39.0).await;
        assert_eq!(timed(stale(&db)).await, (Ok(2), 2), "past the window");
    });
}

#[test]
fn a_refresh_that_fails_or_panics_keeps_the_entry_and_the_next_read_tries_again() {
    paused(async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        let read = async || (stale(&db).await, wait(1.0).await).0;
        read().await.unwrap();
        db.write();
        wait(30.0).await;
        db.set_down(true);
        assert_eq!(read().await, Ok(0));
        db.set_panics(true);
        assert_eq!(read().await, Ok(0));
        assert_faults!(
            events,
            [(Phase::Revalidate, Error::RefreshFailed), (Phase::Revalidate, Error::Panicked(_))]
        );
        db.set_down(false);
        db.set_panics(false);
        assert_eq!((read().await, read().await), (Ok(0), Ok(1)));
        assert_eq!((cache.stats().total.failed_background, cache.stats().total.failed), (2, 0));
    });
}

#[test]
fn a_hung_refresh_makes_way_for_another_and_is_dropped_in_the_end() {
    #[cached_query(ttl = "1s", swr = "forever", max_wait = "5s", skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        read(&db).await;
        wait(1.0).await;
        db.set_delay(secs(9_999));
        read(&db).await;
        wait(6.0).await;
        db.set_delay(secs(0));
        db.write();
        read(&db).await;
        wait(0.5).await;
        assert_eq!((read(&db).await, db.running()), (1, 1));
        wait(298.0).await;
        assert_eq!(db.running(), 1);
        wait(1.0).await;
        assert_eq!(db.running(), 0);
        assert_faults!(events, [(Phase::Revalidate, Error::Timeout(_))]);
    });
}

#[test]
fn inputs_are_made_owned_only_when_a_refresh_starts() {
    struct Counted(Db);
    impl Clone for Counted {
        fn clone(&self) -> Self {
            self.0.write();
            Self(self.0.clone())
        }
    }
    #[cached_query(ttl = "1s", swr = "1m", skip(counted))]
    async fn read(counted: &Counted) -> (u64, bool) {
        wait(1.0).await;
        (counted.0.read().await, control::is_revalidating())
    }
    paused(async |_| {
        let clones = Counted(Db::new());
        assert_eq!([read(&clones).await, read(&clones).await], [(0, false); 2]);
        wait(1.0).await;
        tokio::join!(read(&clones), read(&clones), read(&clones));
        wait(1.5).await;
        assert_eq!(read(&clones).await, (1, true));
    });
}

#[test]
fn forever_and_the_longest_duration_do_not_overflow() {
    #[cached_query(ttl = "forever", swr = "forever", jitter, skip(db))]
    async fn forever(db: &Db) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = Duration::MAX, fallback = Duration::MAX, max_wait = Duration::MAX, skip(db))]
    async fn longest(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    paused(async |_| {
        let db = Db::slow(1);
        let _ = tokio::join!(forever(&db), longest(&db), longest(&db));
        wait(365.0 * 86_400.0).await;
        assert_eq!((forever(&db).await, longest(&db).await, db.reads()), (0, Ok(0), 2));
    });
}

#[test]
fn a_zero_lifetime_shares_a_load_and_is_kept_by_the_scope_alone() {
    #[cached_query(ttl = "0s", skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let db = Db::slow(1);
        tokio::join!(scope(read(&db)), read(&db));
        assert_eq!((db.reads(), cache.len()), (1, 0));
        scope(async { read(&db).await + read(&db).await }).await;
        assert_eq!(db.reads(), 2);
    });
}

#[test]
fn none_has_its_own_lifetime() {
    #[cached_query(ttl = "1m", none_ttl = "5s", skip(db))]
    async fn find(db: &Db, exists: bool) -> Option<u64> {
        Some(db.read().await).filter(|_| exists)
    }
    paused(async |_| {
        let db = Db::new();
        for pause in [4.0, 1.0, 0.0] {
            tokio::join!(find(&db, true), find(&db, false));
            wait(pause).await;
        }
        assert_eq!(db.reads(), 3);
    });
}

#[test]
fn a_load_whose_value_is_not_stored_still_supersedes_the_old_entry() {
    #[cached_query(ttl = "1s", swr = "1h", none_ttl = "0s", skip(db))]
    async fn row(db: &Db) -> Result<Option<u64>, Down> {
        Ok(Some(db.try_read().await?).filter(|version| *version == 0))
    }
    #[cached_query(ttl = "1s", swr = "1h", cache_if = |version| *version == 0, skip(db))]
    async fn picky(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let db = Db::new();
        for expected in [(Ok(Some(0)), 0), (Ok(Some(0)), 0), (Ok(None), 2)] {
            assert_eq!((row(&db).await, picky(&db).await), expected);
            db.write();
            wait(2.0).await;
        }
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn set_ttl_is_exact_and_acts_on_the_innermost_load() {
    #[cached_query(ttl = "1h", jitter, skip(db))]
    async fn inner(db: &Db) -> u64 {
        control::set_ttl(secs(10));
        db.read().await
    }
    #[cached_query(ttl = "20s", skip(db))]
    async fn outer(db: &Db) -> u64 {
        cache_runtime::bypass(inner(db)).await + inner(db).await
    }
    paused(async |_| {
        let db = Db::new();
        control::set_ttl(secs(1));
        assert_eq!((control::key(), control::is_revalidating()), (None, false));
        outer(&db).await;
        db.write();
        wait(9.999).await;
        assert_eq!(inner(&db).await, 0);
        wait(0.001).await;
        assert_eq!((inner(&db).await, outer(&db).await), (1, 0));
    });
}

#[test]
fn jitter_spreads_lifetimes_over_its_range() {
    #[cached_query(ttl = "100s", jitter)]
    async fn read(id: u32) -> u32 {
        id
    }
    paused(async |cache| {
        for id in 0..1000 {
            read(id).await;
        }
        wait(79.9).await;
        assert_eq!((cache.clear_stale(), cache.len()), (0, 1000));
        wait(15.1).await;
        cache.clear_stale();
        assert!((350..650).contains(&cache.len()), "{}", cache.len());
        wait(15.0).await;
        cache.clear_stale();
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn a_duration_may_be_any_expression() {
    struct Repo {
        ttl: Duration,
        db: Db,
    }
    impl Repo {
        #[cached_query(ttl = self.ttl * factor)]
        async fn read(&self, factor: u32) -> u64 {
            self.db.read().await
        }
    }
    paused(async |_| {
        let repo = Repo { ttl: secs(2), db: Db::new() };
        tokio::join!(repo.read(1), repo.read(2));
        repo.db.write();
        wait(3.0).await;
        assert_eq!(tokio::join!(repo.read(1), repo.read(2)), (1, 0));
    });
}

#[test]
fn entries_age_by_an_injected_clock() {
    let now = Arc::new(Mutex::new(Instant::now()));
    let clock = Arc::clone(&now);
    paused_with(Cache::builder().clock(move || *clock.lock().unwrap()), async |cache| {
        let db = Db::new();
        plain(&db).await;
        db.write();
        wait(100.0).await;
        assert_eq!(plain(&db).await, 0);
        *now.lock().unwrap() += secs(30);
        wait(2.0).await;
        assert_eq!((cache.len(), plain(&db).await), (0, 1));
    });
}

#[test]
fn a_callback_that_panics_leaves_the_call_working() {
    #[derive(Debug, PartialEq)]
    struct Fragile;
    impl Clone for Fragile {
        fn clone(&self) -> Self {
            panic!("no copies")
        }
    }
    fn boom<T>() -> T {
        panic!("as planned")
    }
    macro_rules! check {
        ($phase:ident, $output:expr, $type:ty, $($option:tt)*) => {{
            #[cached_query($($option)*)]
            async fn read() -> $type {
                $output
            }
            paused(async |cache| {
                let mut events = cache.subscribe();
                assert_eq!(read().await, $output);
                assert_faults!(events, [(Phase::$phase, Error::Panicked(_))]);
                assert_eq!((cache.len(), cache.stats().total.calls()), (0, 1));
            });
        }};
    }
    check!(Write, 1, u8, ttl = "1m", cache_if = |_| boom());
    check!(Write, 1, u8, ttl = "1m", weigh = |_| boom());
    check!(Write, Fragile, Fragile, ttl = "1m");
    check!(Key, 1, u8, ttl = "1m", vary = boom::<u8>());
    check!(Key, 1, u8, ttl = "1m", tags = [boom::<u8>()]);
    check!(Key, 1, u8, ttl = "1m", bypass_if = boom());
    check!(Key, 1, u8, ttl = boom());
    check!(Read, Err(1), Result<u8, u8>, ttl = "1m", fallback, fallback_if = |_| boom());
    paused_with(Cache::builder().clock(boom), async |cache| {
        assert_eq!((plain(&Db::new()).await, cache.len(), cache.stats().total.errors), (0, 0, 1));
    });
}
