//! `query`, `Policy` and `memoize`.

use behaviour_tests::{Db, Down, assert_faults, paused, secs, timed, wait};
use cache_runtime::query::{BgUpdate, serialized_size};
use cache_runtime::{Error, Phase, Policy, invalidate, scope, transaction};
use futures_util::future::join_all;

#[test]
fn call_sites_with_one_prefix_key_and_type_share_an_entry() {
    paused(async |cache| {
        let query = |prefix: &str, id: u8| cache.query_args(prefix, &(id, "x")).ttl(secs(10));
        let borrowed = String::from("one");
        assert_eq!(query("a", 1).get_or_load(|| async { borrowed.len() }).await, 3);
        assert_eq!(query("a", 1).try_get_or_load(|| async { Err::<usize, _>(Down) }).await, Ok(3));
        assert_eq!(cache.query((1_u8, "x")).prefix("a").get::<usize>().await, Some(3));
        assert_eq!(query("a", 1).get_or_load(|| async { "text" }).await, "text");
        assert_eq!(
            [
                query("b", 1).get().await,
                query("a", 2).get().await,
                query("a", 1).vary(1).get().await
            ],
            [None::<usize>; 3]
        );
        assert_eq!(
            (query("a", 1).get::<usize>().await, cache.stats().functions["a"].miss),
            (Some(3), 4)
        );

        query("a", 1).invalidate().await.unwrap();
        assert_eq!(
            (query("a", 1).get::<usize>().await, query("a", 1).get::<&str>().await),
            (None, None)
        );
    });
}

#[test]
fn without_a_ttl_a_query_lives_in_the_scope() {
    paused(async |cache| {
        let db = Db::new();
        let read = async || cache.query("k").get_or_load(|| db.read()).await;
        scope(async { read().await + read().await }).await;
        read().await;
        assert_eq!((db.reads(), cache.len()), (2, 0));
    });
}

#[test]
fn set_wins_over_a_load_in_flight_and_reaches_scopes() {
    paused(async |cache| {
        let db = Db::slow(5);
        let query = || cache.query("k").ttl(secs(60));
        let load = || query().get_or_load(|| db.read());
        let set = async { (wait(1.0).await, query().set(7_u64).await.unwrap()) };
        assert_eq!(tokio::join!(biased; load(), load(), set), (0, 7, ((), ())));
        scope(async {
            assert_eq!(load().await, 7);
            scope(query().set(8_u64)).await.unwrap();
            assert_eq!(load().await, 8);
        })
        .await;
    });
}

#[test]
fn set_in_a_transaction_only_invalidates_and_a_refused_value_is_an_error() {
    paused(async |cache| {
        let query = || cache.query("k").ttl(secs(60));
        query().set(1).await.unwrap();
        transaction(query().set(2)).await.unwrap();
        assert_eq!(query().get::<i32>().await, None);

        query().set(String::new()).await.unwrap();
        assert!(matches!(
            query().weigh(serialized_size).set("x".repeat(9 << 20)).await,
            Err(Error::TooLarge { .. })
        ));
        assert_eq!(query().get::<String>().await, None);
        assert!(matches!(cache.query("x".repeat(2 << 20)).set(1).await, Err(Error::Key(_))));
    });
}

#[test]
fn a_policy_is_reused_across_types_and_its_tags_bubble() {
    paused(async |cache| {
        let (db, policy) =
            (Db::new(), Policy::new().ttl(secs(60)).prefix("inner").tags(["shared"]));
        let inner = || cache.query(1).tags(["own"]).policy(&policy).get_or_load(|| db.read());
        let outer = || {
            cache
                .query(2)
                .policy(&policy)
                .prefix("outer")
                .get_or_load(|| async { inner().await.to_string() })
        };
        outer().await;
        for (version, label) in [(1, "own"), (2, "shared"), (3, "inner")] {
            db.write();
            cache.invalidate_tag(label).await.unwrap();
            cache.invalidate_prefix(label).await.unwrap();
            assert_eq!(outer().await, version.to_string());
        }
    });
}

#[test]
fn the_typed_options_see_values_and_errors() {
    paused(async |cache| {
        let limit = 5;
        let policy = Policy::new()
            .ttl(secs(10))
            .none_ttl(secs(1))
            .cache_if(move |it: &Option<u8>| *it < Some(limit));
        let policy = policy.fallback(secs(60)).fallback_if(|status: &u16| *status >= 500);
        let load = async |key, result| {
            cache.query(key).policy(&policy).try_get_or_load(|| async { result }).await
        };
        let _ = tokio::join!(
            load("some", Ok(Some(1))),
            load("none", Ok(None)),
            load("large", Ok(Some(9)))
        );
        wait(2.0).await;
        let second = Ok(Some(2));
        assert_eq!(
            [load("some", second).await, load("none", second).await, load("large", second).await],
            [Ok(Some(1)), second, second]
        );
        wait(20.0).await;
        assert_eq!(
            [
                load("some", Err(500)).await,
                load("some", Err(404)).await,
                load("some", Err(500)).await
            ],
            [Ok(Some(1)), Err(404), Err(500)]
        );
    });
}

#[test]
fn options_that_need_the_background_take_an_owned_loader() {
    paused(async |cache| {
        let db = Db::slow(1);
        let loader = {
            let db = db.clone();
            move || async move { db.try_read().await }
        };
        let stale = || cache.query(1).ttl(secs(5)).swr(secs(60)).try_get_or_load(loader.clone());
        let first = || {
            cache
                .query(2)
                .ttl(secs(5))
                .fallback(secs(60))
                .fallback_first()
                .try_get_or_load(loader.clone())
        };
        let polled = || {
            cache
                .query(3)
                .ttl(secs(60))
                .bg_update(BgUpdate::new().period(secs(2)))
                .try_get_or_load(loader.clone())
        };
        let all = async || tokio::join!(tokio::spawn(stale()), first(), polled());
        let _ = all().await;
        db.write();
        wait(6.0).await;
        assert!(matches!(timed(all()).await, ((Ok(Ok(0)), Ok(0), Ok(1)), 0)));
        wait(2.0).await;
        assert!(matches!(all().await, (Ok(Ok(1)), Ok(1), Ok(1))));
    });
}

#[test]
fn concurrency_and_bypass_work_on_queries() {
    paused(async |cache| {
        let db = Db::slow(1);
        let load = |id: u8| {
            cache
                .query(id)
                .prefix("p")
                .ttl(secs(60))
                .jitter()
                .concurrency(2)
                .bypass_if(id == 0)
                .get_or_load(|| db.read())
        };
        assert_eq!((timed(join_all((0..6).map(load))).await.1, cache.len()), (3, 5));
    });
}

#[test]
fn names_that_are_made_at_run_time_are_bounded() {
    paused(async |cache| {
        for id in (0..3000).chain(0..3000) {
            assert_eq!(
                cache
                    .query_args(format!("p{id}"), &())
                    .ttl(secs(60))
                    .get_or_load(|| async { id })
                    .await,
                id
            );
        }
        assert_eq!((cache.stats().functions.len(), cache.stats().total.local), (1025, 3000));
    });
}

#[test]
fn each_memoized_closure_has_its_own_entries() {
    #[derive(Clone)]
    struct NotSerialize(u8, u8);
    paused(async |cache| {
        let (db, policy) = (Db::new(), Policy::new().ttl(secs(60)).name("same"));
        let adder = |amount: u64| {
            let db = db.clone();
            cache.try_memoize(policy.clone(), move |id: u64| {
                let db = db.clone();
                async move { Ok::<_, Down>(db.try_read().await? + id + amount) }
            })
        };
        let (ten, twenty) = (adder(10), adder(20));
        assert_eq!(
            [ten.call(1).await, twenty.call(1).await, ten.clone().call(1).await],
            [Ok(11), Ok(21), Ok(11)]
        );
        db.write();
        invalidate(ten.call(1)).await.unwrap();
        assert_eq!([ten.call(1).await, twenty.call(1).await], [Ok(12), Ok(21)]);

        let keyed = cache.memoize(policy, |it: NotSerialize| async move { it.1 }).key(|it| it.0);
        assert_eq!(
            [
                keyed.call(NotSerialize(1, 5)).await,
                keyed.call(NotSerialize(1, 6)).await,
                keyed.call(NotSerialize(2, 7)).await
            ],
            [5, 5, 7]
        );
    });
}

#[test]
fn a_result_given_to_get_or_load_is_not_stored() {
    paused(async |cache| {
        let mut events = cache.subscribe();
        assert_eq!(
            cache.query(1).ttl(secs(60)).get_or_load(|| async { Err::<u8, u8>(1) }).await,
            Err(1)
        );
        assert_faults!(events, [(Phase::Key, Error::UndeclaredResult)]);
        assert_eq!(cache.len(), 0);
    });
}

#[test]
fn a_policy_fills_in_only_what_the_query_has_not_set() {
    paused(async |cache| {
        let (db, policy) = (Db::new(), Policy::new().ttl(secs(5)).fallback(secs(60)));
        let read =
            || cache.query(1).ttl(secs(20)).policy(&policy).try_get_or_load(|| db.try_read());
        read().await.unwrap();
        db.set_down(true);
        wait(19.0).await;
        assert_eq!((read().await, db.reads()), (Ok(0), 1));
        wait(2.0).await;
        assert_eq!((read().await, db.reads()), (Ok(0), 2));
        let uncovered = cache.query(1).fallback(secs(0)).policy(&policy);
        assert!(uncovered.try_get_or_load(|| db.try_read()).await.is_err());
    });
}

#[test]
fn a_query_can_set_an_option_of_a_policy_back_to_its_default() {
    paused(async |cache| {
        let (db, hasty) = (Db::slow(5), Policy::new().ttl(secs(60)).max_wait(secs(1)));
        let read = || cache.query(1).max_wait(secs(30)).policy(&hasty).get_or_load(|| db.read());
        assert_eq!((tokio::join!(read(), read()), db.reads()), ((0, 0), 1));
    });
}

#[test]
fn a_shared_option_without_a_ttl_is_reported() {
    paused(async |cache| {
        let mut events = cache.subscribe();
        cache.query(1).get_or_load(|| async { 1 }).await;
        assert_faults!(events, []);
        assert_eq!(cache.query(1).swr(secs(1)).get_or_load(|| async { 2 }).await, 2);
        assert_faults!(events, [(Phase::Key, Error::Config(_))]);
    });
}

#[test]
fn a_get_that_finds_nothing_counts_as_a_miss() {
    paused(async |cache| {
        let query = || cache.query(1).ttl(secs(10));
        query().get::<u8>().await;
        query().set(1_u8).await.unwrap();
        query().get::<u8>().await;
        query().bypass_if(true).get::<u8>().await;
        let total = cache.stats().total;
        assert_eq!((total.miss, total.local, total.bypassed), (1, 1, 1));
    });
}

#[test]
fn an_invalidation_in_a_transaction_covers_a_type_that_is_first_loaded_after_it() {
    paused(async |cache| {
        let query = || cache.query(1).ttl(secs(60));
        let write = transaction(async {
            query().invalidate().await.unwrap();
            wait(1.0).await;
        });
        tokio::join!(biased; write, query().get_or_load(|| async { "old" }));
        assert_eq!(query().get::<&str>().await, None);
    });
}

#[test]
fn a_set_without_a_ttl_still_wins_over_a_shared_load() {
    paused(async |cache| {
        let db = Db::slow(1);
        let load = cache.query(1).ttl(secs(60)).get_or_load(|| db.read());
        tokio::join!(biased; load, scope(cache.query(1).set(9_u64))).1.unwrap();
        assert_eq!(cache.query(1).get::<u64>().await, None);
    });
}

#[test]
fn clones_of_a_closure_with_other_keys_share_no_entry() {
    paused(async |cache| {
        let plain = cache.memoize(Policy::new().ttl(secs(10)), |n: u64| async move { n });
        let (halved, doubled) = (plain.clone().key(|n| n / 2), plain.clone().key(|n| n * 2));
        assert_eq!([plain.call(2).await, halved.call(4).await, doubled.call(1).await], [2, 4, 1]);
    });
}

#[test]
fn closures_and_queries_with_other_numbers_have_their_own_limits() {
    paused(async |cache| {
        let policy = |loaders| Policy::new().ttl(secs(10)).concurrency(loaders);
        let [a, b] = [(); 2].map(|()| cache.memoize(policy(1), |_: u8| wait(1.0)));
        assert_eq!(timed(join_all([a.call(0), b.call(0)])).await.1, 1);
        let query =
            |key: u8, loaders| cache.query(key).policy(&policy(loaders)).get_or_load(|| wait(1.0));
        assert_eq!(timed(join_all([query(0, 1), query(1, 2), query(2, 2)])).await.1, 1);
    });
}
