//! The audit, which checks hits against their bodies.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use behaviour_tests::{
    Db, Down, MapStore, assert_faults, drain, paused_with, secs, timed, wait, warnings,
};
use cache_runtime::{
    Cache, Error, Event, Phase, Policy, Source, cache_invalidate, cache_proxy, cached_query,
    control, invalidate, observe, peek, refresh, scope, transaction,
};

fn audited(test: impl AsyncFnOnce(Cache)) {
    paused_with(Cache::builder().audit(1.0), test);
}

/// `audited` and `mismatched`.
fn counts(cache: &Cache) -> (u64, u64) {
    let total = cache.stats().total;
    (total.audited, total.mismatched)
}

#[cached_query(ttl = "10s", swr = "10s", name = "row", tags = ["row:{email}"], remote, skip(db))]
async fn row(db: &Db, email: &str) -> Result<u64, Down> {
    db.try_read().await
}

#[test]
fn a_mismatch_is_reported_and_changes_nothing() {
    let logged = warnings(|| {
        audited(async |cache| {
            let (db, mut events) = (Db::new(), cache.subscribe());
            row(&db, "secret").await.unwrap();
            assert_eq!((row(&db, "secret").await, counts(&cache)), (Ok(0), (1, 0)));
            db.write();
            wait(3.0).await;
            assert_eq!([row(&db, "secret").await, row(&db, "secret").await], [Ok(0), Ok(0)]);
            let total = cache.stats().total;
            assert_eq!(
                (counts(&cache), total.local, total.calls(), total.update),
                ((3, 2), 3, 4, 1)
            );
            let events = drain(&mut events);
            let [Event::Mismatch { function, key, age, .. }, Event::Mismatch { .. }] = &events[..]
            else {
                panic!("{events:?}");
            };
            assert_eq!((&**function, *age), ("row", secs(3)));
            assert_eq!(cache.invalidate_where(|entry| entry.key() == *key).await.unwrap(), 1);
        });
    });
    let [warning] = &logged[..] else { panic!("{logged:?}") };
    for part in ["`row` answered from memory", "3.0s old", "1 tag", "`vary`", "`audit = false`"] {
        assert!(warning.contains(part), "{warning}");
    }
    assert!(!warning.contains("secret"), "{warning}");
}

#[test]
fn hits_of_every_tier_are_audited_while_they_are_fresh() {
    let store = MapStore::default();
    paused_with(store.builder().audit(1.0), async |cache| {
        let db = Db::new();
        store.cache().enter(row(&db, "a")).await.unwrap();
        db.write();
        scope(async {
            assert_eq!((row(&db, "a").await, row(&db, "a").await), (Ok(0), Ok(0)));
            assert_eq!(scope(row(&db, "a")).await, Ok(0));
            let total = cache.stats().total;
            assert_eq!((total.remote, total.scope, total.local, counts(&cache)), (1, 1, 1, (3, 3)));
            wait(11.0).await;
            assert_eq!(row(&db, "a").await, Ok(0));
        })
        .await;
        assert_eq!((row(&db, "a").await, cache.stats().total.stale), (Ok(0), 1));
        assert_eq!(counts(&cache), (3, 3));
    });
}

#[test]
fn a_share_of_the_hits_is_audited() {
    for (share, expected) in [(0.0, 0..1), (0.1, 100..300)] {
        paused_with(Cache::builder().audit(share), async |cache| {
            let db = Db::new();
            for _ in 0..=2000 {
                row(&db, "a").await.unwrap();
            }
            assert!(expected.contains(&counts(&cache).0), "{:?}", counts(&cache));
            assert_eq!((db.reads() - 1, cache.stats().total.local), (counts(&cache).0, 2000));
        });
    }
}

#[test]
fn a_share_out_of_range_is_reported_once() {
    for share in [5.0, -0.1, f64::NAN] {
        paused_with(Cache::builder().audit(share), async |cache| {
            let (db, mut events) = (Db::new(), cache.subscribe());
            let _ = (row(&db, "a").await, row(&db, "a").await, row(&db, "b").await);
            assert_faults!(events, [(Phase::Audit, Error::Config(_))]);
            assert_eq!(counts(&cache), (0, 0));
        });
    }
}

#[test]
fn a_body_that_fails_or_panics_is_no_mismatch() {
    audited(async |cache| {
        let db = Db::new();
        row(&db, "a").await.unwrap();
        db.write();
        db.set_down(true);
        assert_eq!(row(&db, "a").await, Ok(0));
        db.set_panics(true);
        assert_eq!((row(&db, "a").await, counts(&cache)), (Ok(0), (2, 0)));
        assert_eq!(cache.stats().total.failed, 0);
    });
}

#[test]
fn a_value_that_cache_if_refuses_is_no_mismatch() {
    #[cached_query(ttl = "1m", cache_if = |&status| status == 200, skip(db))]
    async fn status(db: &Db) -> u16 {
        db.try_read().await.map_or(500, |_| 200)
    }
    audited(async |cache| {
        let db = Db::new();
        status(&db).await;
        db.set_down(true);
        assert_eq!((status(&db).await, counts(&cache)), (200, (1, 0)));
    });
}

#[test]
fn an_entry_that_is_invalidated_meanwhile_is_no_mismatch() {
    let store = MapStore::default();
    paused_with(store.builder().audit(1.0), async |cache| {
        let (db, other) = (Db::slow(1), store.cache());
        for way in 0..3 {
            row(&db, "a").await.unwrap();
            db.write();
            let drop_it = async {
                wait(0.5).await;
                match way {
                    0 => cache.invalidate_tag("row:a").await,
                    1 => invalidate(row(&db, "a")).await,
                    _ => other.invalidate_tag("row:a").await,
                }
            };
            assert!(
                matches!(tokio::join!(row(&db, "a"), drop_it), (Ok(old), Ok(())) if old == way)
            );
        }
        assert_eq!(counts(&cache), (3, 0));
    });
}

#[test]
fn a_write_that_has_yet_to_end_excuses_only_what_it_covers() {
    #[cache_invalidate(tags = ["row:a"])]
    async fn save(db: &Db) {
        db.write();
        wait(1.0).await;
    }
    audited(async |cache| {
        let db = Db::new();
        let _ = (row(&db, "a").await, row(&db, "b").await);
        let write = transaction(async {
            save(&db).await;
            wait(1.0).await;
        });
        let reads = async {
            wait(0.5).await;
            assert_eq!((row(&db, "a").await, counts(&cache)), (Ok(0), (1, 0)));
            wait(1.0).await;
            assert_eq!((row(&db, "a").await, counts(&cache)), (Ok(0), (2, 0)));
            assert_eq!((row(&db, "b").await, counts(&cache)), (Ok(0), (3, 1)));
        };
        tokio::join!(write, reads);
    });
}

#[test]
fn some_calls_are_never_audited() {
    #[cached_query(skip(db))]
    async fn per_request(db: &Db) -> u64 {
        db.read().await
    }
    struct Lagging(Db);
    #[cache_proxy(audit = false)]
    impl Lagging {
        async fn ranking(&self) -> u64 {
            self.0.read().await
        }
        #[cached_query(audit)]
        async fn exact(&self) -> u64 {
            self.0.read().await
        }
    }
    audited(async |cache| {
        let (db, lagging) = (Db::new(), Lagging(Db::new()));
        row(&db, "a").await.unwrap();
        assert_eq!(peek(row(&db, "a")).await, Some(Ok(0)));
        scope(async { (per_request(&db).await, per_request(&db).await) }).await;
        let _ = (lagging.ranking().await, lagging.ranking().await);
        assert_eq!((counts(&cache), db.reads(), lagging.0.reads()), ((0, 0), 2, 1));
        let _ = (lagging.exact().await, lagging.exact().await);
        assert_eq!(counts(&cache), (1, 0));
    });
}

#[test]
fn an_audit_ends_at_the_soft_timeout_and_leaves_a_paused_key_alone() {
    #[cached_query(ttl = "1h", fallback, soft_timeout = "1s", retry_after = "1m", skip(db))]
    async fn guarded(db: Db) -> Result<u64, Down> {
        db.try_read().await
    }
    audited(async |cache| {
        let db = Db::new();
        guarded(db.clone()).await.unwrap();
        db.set_delay(secs(100));
        assert_eq!(timed(observe(guarded(db.clone()))).await, ((Ok(0), Some(Source::Local)), 1));
        assert_eq!((counts(&cache), db.running(), cache.stats().total.calls()), ((1, 0), 0, 2));

        db.set_delay(secs(0));
        db.set_down(true);
        assert_eq!(refresh(guarded(db.clone())).await, Err(Down));
        assert_eq!((guarded(db.clone()).await, counts(&cache)), (Ok(0), (1, 0)));
    });
}

#[test]
fn hits_inside_an_audit_are_not_audited() {
    #[cached_query(ttl = "10s", skip(db))]
    async fn page(db: &Db) -> Result<u64, Down> {
        row(db, "a").await
    }
    audited(async |cache| {
        let db = Db::new();
        let _ = (page(&db).await, page(&db).await);
        assert_eq!((counts(&cache), db.reads()), ((1, 0), 1));
    });
}

#[test]
fn an_audit_takes_a_free_permit_and_never_waits_for_one() {
    #[cached_query(ttl = "1m", concurrency = 1, skip(db))]
    async fn limited(db: &Db, id: u64) -> u64 {
        db.read().await + id
    }
    audited(async |cache| {
        let db = Db::slow(1);
        limited(&db, 1).await;
        tokio::join!(biased; limited(&db, 2), limited(&db, 1));
        assert_eq!(counts(&cache), (0, 0));
        tokio::join!(biased; limited(&db, 1), limited(&db, 3));
        assert_eq!((counts(&cache), db.most_at_once()), ((1, 0), 1));
    });
}

#[test]
fn what_an_audited_body_does_stays_out_of_the_load_around_it() {
    #[cached_query(ttl = "1m", skip(db))]
    async fn inner(db: &Db) -> u8 {
        if db.read().await > 0 {
            control::no_store();
            control::add_tag("late");
        }
        0
    }
    #[cached_query(ttl = "1m", skip(db))]
    async fn outer(db: &Db) -> u8 {
        inner(db).await
    }
    audited(async |cache| {
        let db = Db::new();
        inner(&db).await;
        db.write();
        outer(&db).await;
        cache.invalidate_tag("late").await.unwrap();
        assert_eq!((peek(outer(&db)).await, counts(&cache)), (Some(0), (1, 0)));
    });
}

#[test]
fn values_compare_by_partial_eq_or_serde_or_debug() {
    #[derive(Clone, PartialEq)]
    struct ByEq(u64);
    #[derive(Clone, serde::Serialize)]
    struct BySerde(HashMap<u64, u64>);
    #[derive(Clone, Debug)]
    struct ByDebug(#[expect(dead_code)] HashMap<u64, u64>);
    // Of two means, only the later one would find these to differ each time.
    static NOISE: AtomicU64 = AtomicU64::new(0);
    #[derive(Clone, serde::Serialize)]
    struct EqFirst(u64, u64);
    impl PartialEq for EqFirst {
        fn eq(&self, other: &Self) -> bool {
            self.0 == other.0
        }
    }
    #[derive(Clone, Debug, serde::Serialize)]
    struct SerdeFirst(
        u64,
        #[serde(skip)]
        #[expect(dead_code)]
        u64,
    );
    fn map(version: u64) -> HashMap<u64, u64> {
        (0..40).map(|n| (n, n + version)).collect()
    }
    macro_rules! check {
        ($type:ty, $make:expr) => {{
            #[cached_query(ttl = "1m", skip(db))]
            async fn read(db: &Db) -> $type {
                $make(db.read().await)
            }
            audited(async |cache| {
                let db = Db::new();
                let _ = (read(&db).await, read(&db).await);
                assert_eq!(counts(&cache), (1, 0), stringify!($type));
                db.write();
                let _ = read(&db).await;
                assert_eq!(counts(&cache), (2, 1), stringify!($type));
            });
        }};
    }
    check!(EqFirst, |version| EqFirst(version, NOISE.fetch_add(1, SeqCst)));
    check!(SerdeFirst, |version| SerdeFirst(version, NOISE.fetch_add(1, SeqCst)));
    check!(ByEq, ByEq);
    check!(BySerde, |version| BySerde(map(version)));
    check!(Vec<Arc<BySerde>>, |version| vec![Arc::new(BySerde(map(version)))]);
    check!(ByDebug, |version| ByDebug(map(version)));
    check!((f64, u64), |version| (f64::NAN, version));
}

#[test]
fn a_type_that_cannot_be_compared_is_reported_once() {
    #[derive(Clone)]
    struct Opaque;
    #[cached_query(ttl = "1m", skip(db))]
    async fn read(db: &Db) -> Opaque {
        db.read().await;
        Opaque
    }
    audited(async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        let _ = (read(&db).await, read(&db).await, read(&db).await);
        assert_faults!(events, [(Phase::Audit, Error::NotComparable)]);
        assert_eq!((counts(&cache), db.reads()), ((0, 0), 1));
    });
}

#[test]
fn the_function_api_is_audited_if_it_can_compare() {
    audited(async |cache| {
        let (db, policy) = (Db::new(), Policy::new().ttl(secs(60)).compare(u64::eq));
        for _ in 0..2 {
            cache.query(1).policy(&policy).get_or_load(|| db.read()).await;
            cache.query(2).ttl(secs(60)).remote().get_or_load(|| db.read()).await;
            cache.query(3).audit(false).policy(&policy).get_or_load(|| db.read()).await;
            db.write();
        }
        assert_eq!((counts(&cache), cache.stats().total.errors), ((2, 2), 0));
    });
}

#[test]
fn a_nested_vary_that_the_outer_key_lacks_is_found() {
    tokio::task_local!(static TENANT: u8);
    #[cached_query(ttl = "1m", vary = TENANT.get())]
    async fn logo() -> u8 {
        TENANT.get()
    }
    #[cached_query(ttl = "1m")]
    async fn page() -> u8 {
        logo().await
    }
    let logged = warnings(|| {
        audited(async |_| {
            assert_eq!([TENANT.scope(1, page()).await, TENANT.scope(2, page()).await], [1, 1]);
        });
    });
    assert!(
        matches!(&logged[..], [it] if it.contains("::page`") && it.contains("the same `vary`"))
    );
}
