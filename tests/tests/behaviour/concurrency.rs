//! One load per key, whatever happens to it.

use behaviour_tests::{Db, Down, paused, secs, timed, wait};
use cache_runtime::{cached_query, control, scope, spawn};
use futures_util::future::join_all;
use futures_util::poll;

#[cached_query(ttl = "1m", skip(db))]
async fn read(db: Db, id: u64) -> Result<u64, Down> {
    Ok(db.try_read().await? + id)
}

#[test]
fn equal_calls_share_a_load_and_others_overlap() {
    paused(async |cache| {
        let db = Db::slow(1);
        let all =
            async { tokio::join!(read(db.clone(), 1), read(db.clone(), 2), read(db.clone(), 1)) };
        assert_eq!(timed(all).await, ((Ok(1), Ok(2), Ok(1)), 1));
        assert_eq!((db.reads(), db.most_at_once(), cache.stats().total.wait), (2, 2, 1));
    });
}

#[test]
fn the_first_caller_runs_the_body_in_its_own_task() {
    #[cached_query(ttl = "1m", swr = "1m")]
    async fn task() -> tokio::task::Id {
        tokio::task::id()
    }
    paused(async |_| assert!(spawn(async { task().await == tokio::task::id() }).await.unwrap()));
}

#[test]
fn a_waiter_takes_over_from_a_load_that_is_aborted_or_panics() {
    paused(async |_| {
        let db = Db::slow(10);
        db.set_panics(true);
        let tasks: Vec<_> = (0..6).map(|_| spawn(read(db.clone(), 0))).collect();
        wait(1.0).await;
        db.set_panics(false);
        wait(10.0).await;
        assert_eq!((db.reads(), db.running()), (2, 1));
        let mut tasks = tasks.into_iter();
        assert!(
            tasks.next().unwrap().await.unwrap_err().is_panic(),
            "the panic reaches its caller"
        );

        // Whichever has taken over, abort until a successor has been aborted too.
        let mut tasks: Vec<_> = tasks.collect();
        while db.reads() < 3 && tasks.len() > 1 {
            tasks.remove(0).abort();
            wait(0.1).await;
        }
        let late = spawn(read(db.clone(), 0));
        for task in tasks.into_iter().chain([late]) {
            assert_eq!(task.await.unwrap(), Ok(0));
        }
        assert_eq!(db.most_at_once(), 1);
    });
}

#[test]
fn each_cancelled_leader_hands_over_to_exactly_one_waiter() {
    paused(async |_| {
        let db = Db::slow(10);
        let mut calls: Vec<_> = (0..5).map(|_| Box::pin(read(db.clone(), 0))).collect();
        for leaders in 1..=3 {
            for call in &mut calls {
                assert!(poll!(call).is_pending());
            }
            assert_eq!((db.reads(), db.running()), (leaders, 1));
            drop(calls.remove(0));
        }
        assert_eq!((join_all(calls).await, db.reads()), (vec![Ok(0), Ok(0)], 4));
    });
}

#[test]
fn waiters_go_on_after_max_wait_and_the_overtaken_load_does_not_write() {
    paused(async |_| {
        let db = Db::slow(50);
        let mut forgotten = Box::pin(read(db.clone(), 0));
        assert!(poll!(&mut forgotten).is_pending());
        db.write();
        db.set_delay(secs(1));
        assert_eq!(
            timed(join_all((0..3).map(|_| read(db.clone(), 0)))).await,
            (vec![Ok(1), Ok(1), Ok(1)], 31)
        );
        assert_eq!((forgotten.await, read(db.clone(), 0).await, db.reads()), (Ok(0), Ok(1), 2));
    });
}

#[test]
fn a_body_that_always_takes_longer_than_max_wait_is_still_stored_and_shared() {
    paused(async |_| {
        let db = Db::slow(35);
        let tasks: Vec<_> = (0..4).map(|_| spawn(timed(read(db.clone(), 0)))).collect();
        let mut times: Vec<_> =
            join_all(tasks).await.into_iter().map(|task| task.unwrap().1).collect();
        times.sort_unstable();
        assert_eq!((times, db.reads()), (vec![35, 35, 35, 65], 2));
    });
}

#[test]
fn a_body_that_reaches_its_own_key_runs_it_directly() {
    #[cached_query(ttl = "1m", skip(depth))]
    async fn a(id: u8, depth: u8) -> u8 {
        if depth == 0 { id } else { b(id, depth - 1).await + 10 }
    }
    #[cached_query(ttl = "1m", skip(depth))]
    async fn b(id: u8, depth: u8) -> u8 {
        a(id, depth).await
    }
    paused(async |_| {
        assert_eq!(timed(a(1, 1)).await, (11, 0));
        assert_eq!(a(1, 0).await, 11, "the outer result is the one that is stored");
    });
}

#[test]
fn nobody_queues_behind_a_row_of_failures() {
    paused(async |cache| {
        let db = Db::slow(1);
        db.set_down(true);
        let (results, seconds) =
            timed(join_all((0..1000).map(|_| spawn(read(db.clone(), 0))))).await;
        assert!(results.into_iter().all(|result| result.unwrap() == Err(Down)));
        assert_eq!((seconds, db.reads(), cache.stats().total.failed), (3, 1000, 1000));

        db.set_panics(true);
        assert_eq!(timed(join_all((0..20).map(|_| spawn(read(db.clone(), 0))))).await.1, 5);
    });
}

#[test]
fn after_one_failure_one_waiter_tries_again_for_all() {
    paused(async |_| {
        let db = Db::slow(1);
        db.set_down(true);
        let tasks: Vec<_> = (0..10).map(|_| spawn(read(db.clone(), 0))).collect();
        wait(0.5).await;
        db.set_down(false);
        let good =
            join_all(tasks).await.into_iter().filter(|task| matches!(task, Ok(Ok(0)))).count();
        assert_eq!((good, db.reads()), (9, 2));
    });
}

#[test]
fn an_error_that_can_be_cloned_goes_to_every_waiter() {
    #[cached_query(ttl = "1m", skip(db))]
    async fn read(db: &Db) -> Result<u64, String> {
        db.try_read().await.map_err(|_| "down".to_owned())
    }
    paused(async |cache| {
        let db = Db::slow(1);
        db.set_down(true);
        assert_eq!(
            timed(join_all((0..5).map(|_| read(&db)))).await,
            (vec![Err("down".into()); 5], 1)
        );
        assert_eq!((db.reads(), cache.stats().total.failed_wait, cache.len()), (1, 4, 0));
    });
}

#[test]
fn an_error_is_shared_under_an_alias_that_looks_like_a_type_parameter() {
    type R<T = u64> = Result<T, ()>;
    #[cached_query(ttl = "1m", skip(db))]
    async fn bare(db: &Db) -> R {
        db.try_read().await.map_err(drop)
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn applied(db: &Db) -> R<u64> {
        db.try_read().await.map_err(drop)
    }
    paused(async |_| {
        let db = Db::slow(1);
        db.set_down(true);
        join_all((0..5).map(|_| bare(&db))).await;
        join_all((0..5).map(|_| applied(&db))).await;
        assert_eq!(db.reads(), 2);
    });
}

#[test]
fn an_error_may_borrow_when_the_return_type_is_self() {
    trait Parse<'a> {
        async fn parse(text: &'a str) -> Self;
    }
    impl<'a> Parse<'a> for Result<u64, &'a str> {
        #[cached_query(ttl = "1m")]
        async fn parse(text: &'a str) -> Self {
            text.parse().map_err(|_| text)
        }
    }
    paused(async |_| {
        let text = String::from("x");
        assert_eq!((Result::parse("7").await, Result::parse(&text).await), (Ok(7), Err("x")));
    });
}

#[test]
fn a_value_for_its_own_caller_reaches_no_waiter_scope_or_enclosing_entry() {
    #[cached_query(ttl = "1m", skip(user), cache_if = |_| false)]
    async fn refused(user: u8) -> u8 {
        wait(1.0).await;
        user
    }
    #[cached_query(skip(user))]
    async fn secret(user: u8) -> u8 {
        control::no_store();
        wait(1.0).await;
        user
    }
    #[cached_query(ttl = "1m", skip(user))]
    async fn page(user: u8) -> u8 {
        secret(user).await
    }
    paused(async |cache| {
        scope(async {
            assert_eq!(timed(join_all((1..5).map(refused))).await, (vec![1, 2, 3, 4], 2));
            assert_eq!(join_all((1..5).map(page)).await, [1, 2, 3, 4]);
            assert_eq!((refused(9).await, page(9).await), (9, 9));
        })
        .await;
        assert_eq!((page(8).await, cache.len()), (8, 0));
    });
}

#[test]
fn bypass_if_neither_reads_writes_nor_waits() {
    #[cached_query(ttl = "1m", skip(db, fresh), bypass_if = fresh)]
    async fn read(db: &Db, fresh: bool) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let db = Db::new();
        db.set_delay(secs(1));
        tokio::join!(read(&db, false), read(&db, true));
        db.write();
        assert_eq!((read(&db, true).await, read(&db, false).await), (1, 0));
        assert_eq!((db.reads(), cache.stats().total.bypassed), (3, 2));
    });
}

#[test]
fn two_callers_whose_loads_need_each_other_do_not_wait_for_max_wait() {
    #[cached_query(ttl = "1m", skip(goes_on))]
    async fn node(id: u8, goes_on: bool) -> u8 {
        wait(1.0).await;
        if goes_on { Box::pin(node(1 - id, false)).await } else { id }
    }
    paused(async |_| assert_eq!(timed(join_all([node(0, true), node(1, true)])).await.1, 2));
}

#[test]
fn no_store_in_a_failed_load_reaches_the_loads_around_its_waiters() {
    #[cached_query(ttl = "1m")]
    async fn inner() -> Result<u8, u8> {
        control::no_store();
        wait(1.0).await;
        Err(0)
    }
    #[cached_query(ttl = "1m")]
    async fn outer() -> bool {
        inner().await.is_ok()
    }
    paused(async |cache| {
        assert_eq!(tokio::join!(biased; inner(), outer()), (Err(0), false));
        assert_eq!((cache.stats().total.failed, cache.len()), (2, 0));
    });
}

#[test]
fn an_error_after_no_store_is_not_handed_to_waiters() {
    #[cached_query(ttl = "1m", skip(user))]
    async fn direct(user: u8) -> Result<u8, u8> {
        control::no_store();
        wait(1.0).await;
        Err(user)
    }
    #[cached_query(ttl = "1m", fallback, fallback_if = |_| false, skip(user))]
    async fn nested(user: u8) -> Result<u8, u8> {
        direct(user).await
    }
    paused(async |cache| {
        let expected = vec![Err(1), Err(2), Err(3)];
        assert_eq!(join_all((1..4).map(nested)).await, expected);
        assert_eq!(timed(join_all((1..4).map(direct))).await, (expected, 2));
        assert_eq!(cache.stats().total.failed_wait, 0);
    });
}

#[test]
fn an_error_built_on_what_a_scope_has_outlived_is_not_handed_to_waiters() {
    #[cached_query(ttl = "1s", skip(db))]
    async fn version(db: &Db) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn refusal(db: &Db) -> Result<u8, u64> {
        let version = version(db).await;
        wait(1.0).await;
        Err(version)
    }
    paused(async |_| {
        let db = Db::new();
        let in_old_scope = scope(async {
            version(&db).await;
            db.write();
            wait(10.0).await;
            refusal(&db).await
        });
        let waiter = async {
            wait(10.5).await;
            refusal(&db).await
        };
        assert_eq!(tokio::join!(in_old_scope, waiter), (Err(0), Err(1)));
    });
}
