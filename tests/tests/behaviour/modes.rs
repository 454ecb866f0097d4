//! `refresh`, `bypass`, `transaction`, `peek`, `invalidate` and `#[cache_invalidate]`.

use std::error::Error as StdError;
use std::rc::Rc;

use behaviour_tests::{Db, Down, paused, secs, timed, wait};
use cache_runtime::{
    Cache, Error, bypass, cache_invalidate, cached_query, invalidate, peek, refresh, scope, spawn,
    transaction,
};
use futures_util::poll;

#[cached_query(ttl = "10s", swr = "10s", fallback, tags = ["row"], prefix = "rows", skip(db))]
async fn row(db: &Db) -> Result<u64, Down> {
    db.try_read().await
}

#[cached_query(ttl = "1h", skip(db))]
async fn page(db: &Db) -> Result<u64, Down> {
    row(db).await
}

#[cache_invalidate(tags = ["row"])]
async fn save(db: Db, ending: &str) -> Result<(), Box<dyn StdError>> {
    db.write();
    wait(1.0).await;
    assert_ne!(ending, "panic");
    if ending == "error" { Err("failed".into()) } else { Ok(()) }
}

#[test]
fn refresh_reloads_each_nested_call_once_and_replaces_what_all_tiers_hold() {
    paused(async |_| {
        let db = Db::new();
        let other = scope(async { (page(&db).await, wait(2.0).await, page(&db).await) });
        let refreshing = scope(async {
            wait(1.0).await;
            page(&db).await.unwrap();
            db.write();
            assert_eq!(refresh(async { (page(&db).await, row(&db).await) }).await, (Ok(1), Ok(1)));
            page(&db).await
        });
        assert_eq!(tokio::join!(other, refreshing), ((Ok(0), (), Ok(1)), Ok(1)));
        assert_eq!((row(&db).await, db.reads()), (Ok(1), 2));
    });
}

#[test]
fn a_refresh_outside_a_scope_reaches_the_scopes_of_a_function_without_a_ttl() {
    #[cached_query(skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |_| {
        let db = Db::new();
        let other = scope(async {
            let mut seen = Vec::new();
            for _ in 0..3 {
                seen.push(read(&db).await);
                wait(2.0).await;
            }
            seen
        });
        let refreshing = async {
            wait(1.0).await;
            db.write();
            assert_eq!((read(&db).await, bypass(refresh(read(&db))).await), (1, 1));
            assert_eq!(peek(refresh(read(&db))).await, None);
            wait(2.0).await;
            refresh(read(&db)).await
        };
        assert_eq!(tokio::join!(other, refreshing), (vec![0, 0, 1], 1));
    });
}

#[test]
fn a_refresh_without_a_ttl_drops_the_old_value_only_when_it_has_a_new_one() {
    paused(async |cache| {
        let kept = || cache.query("key").ttl(secs(60));
        let load = async |result: Result<u8, ()>| {
            kept().set(1_u8).await.unwrap();
            result
        };
        let refreshed = |result| refresh(cache.query("key").try_get_or_load(move || load(result)));
        assert_eq!((refreshed(Err(())).await, kept().get().await), (Err(()), Some(1_u8)));
        assert_eq!((refreshed(Ok(2)).await, kept().get::<u8>().await), (Ok(2), None));

        // Nor does it undo a load of its own key that it is part of.
        refresh(kept().get_or_load(|| cache.query("key").get_or_load(async || 3_u8))).await;
        assert_eq!(kept().get().await, Some(3_u8));
    });
}

#[test]
fn refresh_uses_no_older_load_and_no_fallback_and_a_failure_keeps_the_entry() {
    paused(async |_| {
        let db = Db::slow(5);
        let mut old = Box::pin(row(&db));
        assert!(poll!(&mut old).is_pending());
        db.write();
        db.set_delay(secs(1));
        assert_eq!((refresh(row(&db)).await, old.await, row(&db).await), (Ok(1), Ok(0), Ok(1)));
        db.set_down(true);
        assert_eq!((refresh(row(&db)).await, row(&db).await), (Err(Down), Ok(1)));
    });
}

#[test]
fn of_two_refreshes_the_later_wins_whichever_ends_first() {
    for delays in [[1, 2], [2, 1]] {
        paused(async |_| {
            let db = Db::new();
            let mut refreshes = Vec::new();
            for delay in delays {
                db.write();
                db.set_delay(secs(delay));
                refreshes.push(Box::pin(refresh(row(&db))));
                assert!(poll!(refreshes.last_mut().unwrap()).is_pending());
            }
            futures_util::future::join_all(refreshes).await;
            assert_eq!((row(&db).await, db.reads()), (Ok(2), 2));
        });
    }
}

#[test]
fn bypass_neither_reads_nor_writes_and_wins_over_refresh() {
    paused(async |_| {
        let db = Db::new();
        row(&db).await.unwrap();
        db.write();
        let all = [
            bypass(row(&db)).await,
            bypass(refresh(row(&db))).await,
            refresh(bypass(row(&db))).await,
        ];
        assert_eq!((all, row(&db).await), ([Ok(1), Ok(1), Ok(1)], Ok(0)));
    });
}

#[test]
fn a_disabled_cache_runs_every_body() {
    paused(async |_| {
        let (db, disabled) = (Db::slow(1), Cache::disabled());
        let _ = disabled
            .enter(scope(async { (tokio::join!(row(&db), row(&db)), row(&db).await) }))
            .await;
        assert_eq!((db.reads(), disabled.stats().total.bypassed, disabled.len()), (3, 3, 0));
    });
}

#[test]
fn a_read_between_an_invalidation_and_its_commit_leaves_no_old_entry() {
    for way in ["tag", "call", "predicate"] {
        paused(async |cache| {
            let db = Db::new();
            let writer = transaction(async {
                let invalidating = async {
                    match way {
                        "tag" => cache.invalidate_tag("row").await,
                        "call" => invalidate(row(&db)).await,
                        _ => cache
                            .invalidate_where(|entry| entry.prefix() == Some("rows"))
                            .await
                            .map(drop),
                    }
                };
                transaction(invalidating).await.unwrap();
                wait(2.0).await;
                db.write();
            });
            let ((), during) = tokio::join!(writer, async { (wait(1.0).await, row(&db).await).1 });
            assert_eq!((during, row(&db).await), (Ok(0), Ok(1)), "{way}");
        });
    }
}

#[test]
fn rows_that_are_rolled_back_never_enter_the_cache() {
    paused(async |cache| {
        let (committed, uncommitted) = (Db::new(), Db::new());
        uncommitted.write();
        assert_eq!(
            scope(async { (transaction(row(&uncommitted)).await, row(&committed).await) }).await,
            (Ok(1), Ok(0))
        );
        assert_eq!(cache.stats().total.bypassed, 1);
    });
}

#[test]
fn a_write_invalidates_however_it_ends() {
    for ending in ["ok", "error", "panic", "abort"] {
        paused(async |_| {
            let db = Db::new();
            row(&db).await.unwrap();
            let writing = db.clone();
            let write = spawn(async move { save(writing, ending).await.is_ok() });
            wait(0.5).await;
            assert_eq!(row(&db).await, Ok(0), "not before it ends");
            if ending == "abort" {
                write.abort();
            }
            assert_eq!((write.await.unwrap_or(false), row(&db).await), (ending == "ok", Ok(1)));
        });
    }
}

#[test]
fn a_write_reads_past_the_cache_and_may_name_a_prefix_and_a_cache() {
    #[cache_invalidate(prefix = "rows", cache = cache)]
    async fn bump(cache: &Cache, db: &Db) -> Rc<u64> {
        db.write();
        Rc::new(cache.enter(row(db)).await.unwrap())
    }
    paused(async |_| {
        let (db, other) = (Db::new(), Cache::new());
        let _ = tokio::join!(row(&db), other.enter(row(&db)));
        assert_eq!(*bump(&other, &db).await, 1);
        assert_eq!(tokio::join!(row(&db), other.enter(row(&db))), (Ok(0), Ok(1)));
    });
}

#[test]
fn a_task_that_outlives_its_transaction_invalidates_at_once() {
    paused(async |cache| {
        let db = Db::new();
        let late = async move { (wait(2.0).await, cache.invalidate_tag("row").await.unwrap()) };
        let mut tasks = Vec::new();
        transaction(async { tasks.push(spawn(late)) }).await;
        row(&db).await.unwrap();
        db.write();
        tasks.remove(0).await.unwrap();
        assert_eq!(row(&db).await, Ok(1));
    });
}

#[test]
fn a_transaction_with_too_many_invalidations_clears() {
    paused(async |cache| {
        row(&Db::new()).await.unwrap();
        transaction(async {
            for other in 0..70_000 {
                cache.invalidate_tag(&other.to_string()).await.unwrap();
            }
            assert_eq!(cache.len(), 1);
        })
        .await;
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn peek_answers_from_the_cache_alone() {
    paused(async |_| {
        let db = Db::slow(1);
        assert_eq!(peek(row(&db)).await, None);
        let (_, during) = tokio::join!(biased; row(&db), peek(row(&db)));
        assert_eq!(
            (during, peek(row(&db)).await, peek(async { 7 }).await),
            (None, Some(Ok(0)), Some(7))
        );
        assert_eq!(peek(async { (row(&db).await, page(&db).await) }).await, None);
        assert_eq!(peek(bypass(row(&db))).await, None);
        assert!(peek(save(db.clone(), "ok")).await.is_none());
        wait(15.0).await;
        assert_eq!(peek(row(&db)).await, Some(Ok(0)), "stale");
        wait(15.0).await;
        assert_eq!((peek(row(&db)).await, db.reads(), db.write()), (None, 1, 1));
    });
}

#[test]
fn invalidate_takes_the_first_cached_call_and_runs_no_body() {
    paused(async |_| {
        let db = Db::new();
        page(&db).await.unwrap();
        db.write();
        invalidate(async { (row(&db).await, page(&db).await) }).await.unwrap();
        assert_eq!((db.reads(), page(&db).await, row(&db).await), (1, Ok(0), Ok(1)));

        assert!(matches!(invalidate(async {}).await, Err(Error::NotCached)));
        assert!(matches!(
            invalidate(async { (wait(1.0).await, row(&db).await) }).await,
            Err(Error::NotCached)
        ));
        assert!(matches!(invalidate(save(db.clone(), "ok")).await, Err(Error::NotCached)));
        assert_eq!((row(&db).await, db.write()), (Ok(1), 2));
    });
}

#[test]
fn a_call_does_not_wait_for_a_load_that_it_could_not_use() {
    #[cached_query(skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    for refreshes in [true, false] {
        paused(async |_| {
            let db = Db::slow(9);
            let later = async {
                db.write();
                db.set_delay(secs(1));
                if refreshes {
                    return timed(refresh(read(&db))).await;
                }
                invalidate(read(&db)).await.unwrap();
                timed(read(&db)).await
            };
            let both = scope(async { tokio::join!(biased; read(&db), later) });
            assert_eq!(both.await.1, (1, 1), "{refreshes}");
        });
    }
}

#[test]
fn invalidate_and_refresh_reach_a_call_with_every_type_of_argument() {
    #[cached_query(ttl = "1h", skip(db))]
    async fn by_id(db: impl std::borrow::Borrow<Db>, id: u64) -> u64 {
        db.borrow().read().await + id
    }
    paused(async |_| {
        let db = Db::new();
        let both = async |id| (by_id(&db, id).await, by_id(db.clone(), id).await);
        scope(async {
            assert_eq!((both(10).await, both(20).await, db.reads()), ((10, 10), (20, 20), 4));
            db.write();
            invalidate(by_id(Box::new(db.clone()), 10)).await.unwrap();
            assert_eq!((both(10).await, both(20).await), ((11, 11), (20, 20)));
            db.write();
            refresh(by_id(&db, 10)).await;
            db.write();
            assert_eq!((both(10).await, both(20).await), ((12, 13), (20, 20)));
        })
        .await;
    });
}
