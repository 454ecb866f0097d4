//! Promise 3: invalidation is final.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use behaviour_tests::{Db, Down, assert_faults, paused, secs, timed, wait};
use cache_runtime::{
    Cache, Error, Phase, cache_invalidate, cached_query, control, invalidate, scope, spawn,
};
use futures_util::poll;

#[cached_query(ttl = "10s", swr = "10s", fallback = "1h", prefix = "users", tags = ["user:{id}"], skip(db))]
async fn user(db: Db, id: u64) -> Result<u64, Down> {
    db.try_read().await
}

#[cached_query(ttl = "1h", skip(db))]
async fn profile(db: Db, id: u64) -> Result<u64, Down> {
    user(db, id).await
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Tag,
    Prefix,
    Clear,
    Call,
    Predicate,
    Write,
}

impl Way {
    const ALL: [Self; 6] =
        [Self::Tag, Self::Prefix, Self::Clear, Self::Call, Self::Predicate, Self::Write];

    async fn drop_user_7(self, cache: &Cache) {
        #[cache_invalidate(tags = ["user:{id}"])]
        async fn save(id: u64) {}
        match self {
            Self::Tag => cache.invalidate_tag("user:7").await.unwrap(),
            Self::Prefix => cache.invalidate_prefix("users").await.unwrap(),
            Self::Clear => cache.clear().await.unwrap(),
            Self::Call => invalidate(user(Db::new(), 7)).await.unwrap(),
            Self::Predicate => {
                _ = cache
                    .invalidate_where(|entry| entry.tags().any(|tag| tag == "user:7"))
                    .await
                    .unwrap();
            }
            Self::Write => save(7).await,
        }
    }
}

fn in_every_way(test: impl AsyncFn(&Cache, Way) + Copy) {
    for way in Way::ALL {
        println!("{way:?}");
        paused(async |cache| test(&cache, way).await);
    }
}

#[test]
fn a_load_that_began_before_enters_no_tier_and_reaches_no_later_caller() {
    for old_load_ends_first in [true, false] {
        in_every_way(async |cache, way| {
            let db = Db::slow(5);
            let old = spawn(user(db.clone(), 7));
            wait(1.0).await;
            db.write();
            way.drop_user_7(cache).await;
            let delay = if old_load_ends_first { 6 } else { 1 };
            db.set_delay(secs(delay));
            assert_eq!(
                timed(user(db.clone(), 7)).await,
                (Ok(1), delay),
                "it does not wait for the old load"
            );
            assert_eq!(old.await.unwrap(), Ok(0));
            assert_eq!((user(db.clone(), 7).await, db.reads()), (Ok(1), 2));
        });
    }
}

#[test]
fn a_load_that_began_before_is_not_stored_even_if_nobody_follows_it() {
    in_every_way(async |cache, way| {
        let db = Db::slow(5);
        let (old, ()) = tokio::join!(user(db.clone(), 7), async {
            db.write();
            way.drop_user_7(cache).await;
        });
        assert_eq!((cache.len(), old.is_ok(), user(db, 7).await), (0, true, Ok(1)));
    });
}

#[test]
fn a_background_refresh_that_began_before_is_not_stored() {
    in_every_way(async |cache, way| {
        let db = Db::slow(5);
        user(db.clone(), 7).await.unwrap();
        wait(11.0).await;
        user(db.clone(), 7).await.unwrap();
        wait(1.0).await;
        db.write();
        way.drop_user_7(cache).await;
        wait(5.0).await;
        assert_eq!(user(db, 7).await, Ok(1));
    });
}

#[test]
fn a_scope_sees_a_write_whether_its_own_or_anothers() {
    in_every_way(async |cache, way| {
        let db = Db::new();
        let reader = scope(async {
            (user(db.clone(), 7).await, wait(2.0).await, user(db.clone(), 7).await)
        });
        let writer = scope(async {
            wait(1.0).await;
            user(db.clone(), 7).await.unwrap();
            db.write();
            way.drop_user_7(cache).await;
            user(db.clone(), 7).await
        });
        assert_eq!(tokio::join!(reader, writer), ((Ok(0), (), Ok(1)), Ok(1)));
    });
}

#[test]
fn a_value_that_only_a_scope_holds_is_invalidated_too() {
    #[cached_query(tags = ["t"], skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let db = Db::slow(1);
        scope(async {
            read(&db).await;
            db.write();
            cache.invalidate_tag("t").await.unwrap();
            let mut in_flight = Box::pin(read(&db));
            assert!(poll!(&mut in_flight).is_pending());
            db.write();
            invalidate(read(&db)).await.unwrap();
            assert_eq!(tokio::join!(in_flight, read(&db)), (1, 2));
            assert_eq!(read(&db).await, 2);
        })
        .await;
    });
}

#[test]
fn an_invalidated_value_is_neither_stale_nor_a_fallback() {
    for age in [0.0, 15.0, 100.0] {
        in_every_way(async |cache, way| {
            let db = Db::new();
            user(db.clone(), 7).await.unwrap();
            wait(age).await;
            way.drop_user_7(cache).await;
            db.set_down(true);
            assert_eq!(user(db, 7).await, Err(Down));
        });
    }
}

#[test]
fn other_entries_stay() {
    in_every_way(async |cache, way| {
        let db = Db::new();
        scope(async {
            let _ = tokio::join!(user(db.clone(), 7), user(db.clone(), 70));
            db.write();
            way.drop_user_7(cache).await;
            cache.invalidate_prefix("user").await.unwrap();
            cache.invalidate_tag("users").await.unwrap();
            let is_covered = matches!(way, Way::Prefix | Way::Clear);
            assert_eq!(user(db.clone(), 70).await, Ok(is_covered.into()));
        })
        .await;
    });
}

#[test]
fn tags_and_prefixes_bubble_up_from_misses_hits_and_waits_but_single_calls_do_not() {
    for inner in ["miss", "hit", "wait", "scope"] {
        in_every_way(async |cache, way| {
            let db = Db::slow(1);
            let outer = || profile(db.clone(), 7);
            let _ = match inner {
                "miss" => outer().await,
                "hit" => (user(db.clone(), 7).await, outer().await).1,
                "wait" => tokio::join!(user(db.clone(), 7), outer()).1,
                _ => scope(async { (user(db.clone(), 7).await, outer().await).1 }).await,
            };
            db.write();
            way.drop_user_7(cache).await;
            assert_eq!(outer().await, Ok((way != Way::Call).into()), "{inner}");
        });
    }
}

#[test]
fn tags_bubble_up_from_failed_uncached_and_spawned_calls() {
    #[cached_query(tags = ["per-request"], skip(db))]
    async fn per_request(db: &Db) -> u64 {
        db.read().await
    }
    #[cached_query(ttl = "1h", skip(db, broken))]
    async fn page(db: &Db, broken: &Db) -> u64 {
        assert_eq!(user(broken.clone(), 1).await, Err(Down));
        spawn(user(db.clone(), 2)).await.unwrap().unwrap();
        per_request(db).await
    }
    paused(async |cache| {
        let (db, broken) = (Db::new(), Db::new());
        broken.set_down(true);
        page(&db, &broken).await;
        for tag in ["user:1", "user:2", "per-request"] {
            let version = db.write();
            assert_eq!(page(&db, &broken).await, version - 1);
            cache.invalidate_tag(tag).await.unwrap();
            assert_eq!(page(&db, &broken).await, version, "{tag}");
        }
    });
}

#[cached_query(ttl = "1h", skip(db))]
async fn tagged_late(db: Db) -> u64 {
    let version = db.read().await;
    control::add_tag("late");
    version
}

#[test]
fn a_tag_that_turns_up_after_its_invalidation_is_checked_on_delivery() {
    paused(async |cache| {
        let db = Db::slow(5);
        let old = spawn(tagged_late(db.clone()));
        wait(1.0).await;
        db.write();
        cache.invalidate_tag("late").await.unwrap();
        assert_eq!(
            (tagged_late(db.clone()).await, old.await.unwrap(), tagged_late(db).await),
            (1, 0, 1)
        );
    });
}

#[test]
fn a_late_tag_is_safe_when_its_invalidation_has_been_forgotten_and_exact_while_not() {
    paused(async |cache| {
        for (tag, others, is_stored) in [("late", 100_000, false), ("other", 5_000, true)] {
            let db = Db::slow(5);
            let old = spawn(tagged_late(db.clone()));
            wait(1.0).await;
            cache.invalidate_tag(tag).await.unwrap();
            for other in 0..others {
                cache.invalidate_tag(&other.to_string()).await.unwrap();
            }
            old.await.unwrap();
            assert_eq!(cache.len(), usize::from(is_stored));
        }
    });
}

#[test]
fn a_stream_of_invalidations_starves_no_waiter() {
    paused(async |cache| {
        let db = Db::slow(2);
        let callers: Vec<_> = (0..50).map(|_| spawn(timed(tagged_late(db.clone())))).collect();
        for _ in 0..10 {
            wait(0.7).await;
            cache.invalidate_tag("late").await.unwrap();
        }
        for caller in callers {
            assert!(caller.await.unwrap().1 <= 4);
        }
    });
}

#[test]
fn an_entry_with_too_many_tags_is_not_stored() {
    #[cached_query(ttl = "1h")]
    async fn inner(tags: u32) {
        (0..tags).chain(0..tags).for_each(control::add_tag);
    }
    #[cached_query(ttl = "1h")]
    async fn outer(tags: u32) {
        inner(tags).await;
    }
    paused(async |cache| {
        let mut events = cache.subscribe();
        outer(10_001).await;
        assert_faults!(
            events,
            [(Phase::Write, Error::TooManyTags), (Phase::Write, Error::TooManyTags)]
        );
        assert_eq!(cache.len(), 0);
        outer(10_000).await;
        assert_eq!(cache.len(), 2);
    });
}

#[test]
fn the_predicate_sees_each_entry() {
    paused(async |cache| {
        let db = Db::new();
        profile(db.clone(), 7).await.unwrap();
        wait(3.0).await;
        let mut seen = Vec::new();
        let dropped = cache.invalidate_where(|entry| {
            assert_eq!((entry.age(), entry.method(), entry.path()), (secs(3), None, None));
            assert!(entry.size() > 8 && entry.key().to_string().len() == 64);
            seen.push(format!(
                "{} {:?} {:?}",
                entry.function(),
                entry.prefix(),
                entry.tags().collect::<Vec<_>>()
            ));
            entry.prefix().is_none()
        });
        assert_eq!((dropped.await.unwrap(), cache.len()), (1, 1));
        seen.sort();
        assert_eq!(
            seen,
            [
                r#"behaviour::invalidation::profile None ["user:7"]"#,
                r#"behaviour::invalidation::user Some("users") ["user:7"]"#
            ]
        );

        assert!(matches!(
            cache.invalidate_where(|_| panic!("as planned")).await,
            Err(Error::Panicked(_))
        ));
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn invalidated_entries_are_freed_without_being_read() {
    paused(async |cache| {
        for id in 0..2000 {
            profile(Db::new(), id).await.unwrap();
        }
        cache.invalidate_tag("user:7").await.unwrap();
        wait(1.5).await;
        assert_eq!(cache.len(), 3998);
        cache.clear().await.unwrap();
        assert_eq!((cache.len(), cache.bytes()), (0, 0));
    });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn no_reader_on_any_thread_sees_a_value_older_than_the_last_invalidation() {
    let (cache, db, finished) = (Cache::new(), Db::new(), Arc::new(AtomicU64::new(0)));
    let reader = |number: u32| {
        let (db, finished) = (db.clone(), Arc::clone(&finished));
        let read = async move {
            loop {
                let floor = finished.load(SeqCst);
                let seen = user(db.clone(), 7).await.unwrap();
                assert!(seen >= floor, "{seen} after the invalidation for {floor}");
                if floor == 6_000 {
                    break;
                }
                tokio::task::yield_now().await;
            }
        };
        tokio::spawn(cache.enter(async move {
            if number.is_multiple_of(2) { scope(read).await } else { read.await }
        }))
    };
    let readers: Vec<_> = (0..6).map(reader).collect();
    // The predicate covers what is in memory, which a scope may have outlived.
    for way in Way::ALL.into_iter().filter(|way| *way != Way::Predicate).cycle().take(6_000) {
        let version = db.write();
        cache.enter(way.drop_user_7(&cache)).await;
        finished.store(version, SeqCst);
        tokio::task::yield_now().await;
    }
    for reader in readers {
        reader.await.unwrap();
    }
}
