//! Which entries leave memory: by the cost of their loads, by `max_entries`, and by `idle`.

use std::time::Duration;

use behaviour_tests::{Db, paused, paused_with, secs, wait};
use cache_runtime::{Cache, Policy, cache_proxy, cached_query, invalidate, peek, refresh};
use proptest::prelude::*;
use proptest::test_runner::TestRng;

#[cached_query(ttl = "forever", name = "cheap")]
async fn cheap(id: u32) -> u32 {
    id
}

#[cached_query(ttl = "forever", name = "costly")]
async fn costly(id: u32) -> u32 {
    wait(0.5).await;
    id
}

#[cached_query(ttl = "1h", max_entries = 100, name = "limited", tags = [id % 10])]
async fn limited(id: u32) -> u32 {
    id
}

fn entries(cache: &Cache, function: &str) -> usize {
    cache.stats().usage[function].entries
}

#[test]
fn costly_entries_stay_among_many_cheap_ones() {
    paused_with(Cache::builder().max_entries(10_000), async |cache| {
        let mut random = TestRng::deterministic_rng(prop::test_runner::RngAlgorithm::ChaCha);
        for call in 0..400_000 {
            if call % 200 == 0 {
                costly(random.next_u32() % 200).await;
            } else {
                cheap(random.next_u32() % 50_000).await;
            }
        }
        let costly = cache.stats().functions["costly"];
        assert_eq!(costly.calls(), 2000);
        assert!(costly.miss <= 500, "{} ran the body", costly.miss);
    });
}

#[test]
fn a_scan_of_costly_keys_leaves_hot_cheap_ones_alone() {
    paused_with(Cache::builder().max_entries(4000), async |cache| {
        for id in (0..2000).chain(0..2000) {
            cheap(id).await;
        }
        for id in 0..30_000 {
            costly(id).await;
            // Cheap loads go on, so that the others keep counting as costly.
            cheap(10_000 + 2 * id).await;
            cheap(10_001 + 2 * id).await;
        }
        let before = cache.stats().total.local;
        for id in 0..2000 {
            cheap(id).await;
        }
        assert_eq!(cache.stats().total.local - before, 2000);
    });
}

#[test]
fn max_entries_bounds_one_function_and_evicts_none_of_another() {
    paused(async |cache| {
        for id in 0..1000 {
            assert_eq!((limited(id).await, cheap(id).await), (id, id));
            assert!(entries(&cache, "limited") <= 100);
        }
        assert_eq!((entries(&cache, "limited"), entries(&cache, "cheap")), (100, 1000));
        assert_eq!(cache.stats().functions["limited"].evicted, 900);
        assert_eq!(peek(limited(999)).await, Some(999));
    });
}

#[test]
fn hot_entries_survive_a_scan_under_max_entries() {
    paused(async |cache| {
        for id in (0..50).chain(0..50).chain(1000..5000).chain(0..50) {
            limited(id).await;
        }
        assert_eq!(cache.stats().total.local, 100);
    });
}

#[test]
fn the_caches_own_bound_holds_beside_max_entries() {
    paused_with(Cache::builder().max_entries(10), async |cache| {
        for id in 0..500 {
            limited(id).await;
        }
        assert_eq!(cache.len(), 10);
    });
}

#[test]
fn in_a_proxy_max_entries_is_for_each_method() {
    struct Repo;
    #[cache_proxy(max_entries = 3)]
    impl Repo {
        async fn one(&self, id: u32) -> u32 {
            id
        }

        async fn other(&self, id: u32) -> u32 {
            id
        }

        #[cached_query(max_entries = 5)]
        async fn own(&self, id: u32) -> u32 {
            id
        }
    }
    paused(async |cache| {
        for id in 0..20 {
            Repo.one(id).await;
            Repo.other(id).await;
            Repo.own(id).await;
        }
        let held: Vec<_> = cache.stats().usage.values().map(|it| it.entries).collect();
        assert_eq!(held, [3, 3, 5]);
    });
}

#[test]
fn max_entries_is_for_the_queries_of_one_name_and_for_each_memoized_closure() {
    paused(async |cache| {
        let policy = Policy::new().ttl(secs(60)).max_entries(4);
        let closures = [(); 2].map(|()| cache.memoize(policy.clone(), async |id: u32| id));
        for id in 0..20 {
            cache.query_args("a", &id).policy(&policy).get_or_load(async || id).await;
            cache.query_args("b", &id).policy(&policy).set(id).await.unwrap();
            closures[0].call(id).await;
            closures[1].call(id).await;
        }
        assert_eq!(["a", "b", "memoize"].map(|name| entries(&cache, name)), [4, 4, 8]);
    });
}

proptest! {
    #![proptest_config(behaviour_tests::seeded(30))]

    #[test]
    fn max_entries_is_neither_exceeded_nor_used_up_by_entries_that_have_gone(
        steps in prop::collection::vec((0..40_u8, 0..300_u32), 0..1000),
    ) {
        paused(async |cache| {
            limited(0).await;
            for &(step, id) in &steps {
                match step {
                    0..4 => invalidate(limited(id)).await.unwrap(),
                    4..8 => assert_eq!(refresh(limited(id)).await, id),
                    8 => cache.invalidate_tag(&(id % 10).to_string()).await.unwrap(),
                    9 if id < 30 => cache.clear().await.unwrap(),
                    10 => wait(1.0).await,
                    _ => assert_eq!(limited(id).await, id),
                }
                assert!(cache.len() <= 100);
            }
            for id in 1000..1100 {
                limited(id).await;
            }
            assert_eq!(cache.len(), 100);
        });
    }
}

#[test]
fn an_idle_entry_leaves_and_one_that_is_read_stays() {
    #[cached_query(ttl = "forever", idle = "10s", skip(db))]
    async fn read(db: &Db, _id: u8) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let db = Db::new();
        read(&db, 1).await;
        read(&db, 2).await;
        for _ in 0..20 {
            wait(8.0).await;
            read(&db, 1).await;
        }
        assert_eq!((db.reads(), cache.len(), cache.stats().total.expired), (2, 1, 1));
        wait(9.5).await;
        assert_eq!(cache.len(), 1);
        wait(2.0).await;
        assert!(cache.is_empty());
    });
}

#[test]
fn reads_do_not_keep_an_entry_past_its_ttl() {
    paused(async |cache| {
        let db = Db::new();
        for _ in 0..10 {
            cache.query("key").ttl(secs(10)).idle(secs(5)).get_or_load(|| db.read()).await;
            wait(3.0).await;
        }
        assert_eq!(db.reads(), 3);
    });
}

#[test]
fn polling_is_no_read_for_idle() {
    #[cached_query(ttl = "1h", idle = "34s", bg_update(period = "5s"), skip(db))]
    async fn read(db: &Db) -> u64 {
        db.read().await
    }
    // The slow one's fourth poll is under way when the entry goes.
    for (db, reads) in [(Db::new(), 6..=8), (Db::slow(4), 5..=6)] {
        paused(async |cache| {
            read(&db).await;
            tokio::time::sleep(Duration::from_mins(10)).await;
            assert!(cache.is_empty() && reads.contains(&db.reads()), "{}", db.reads());
        });
    }
}

#[test]
fn under_max_entries_a_new_working_set_displaces_an_old_one() {
    paused(async |cache| {
        for id in (0..100).chain(0..100).chain((100..120).cycle().take(2000)) {
            limited(id).await;
        }
        let misses = cache.stats().total.miss - 100;
        assert!(misses <= 200, "{misses}");
    });
}

#[test]
fn under_max_entries_costly_entries_stay_among_cheap_ones() {
    #[cached_query(ttl = "1h", max_entries = 50)]
    async fn mixed(id: u32) {
        if id < 5 {
            wait(0.5).await;
        }
    }
    paused(async |_| {
        let calls = async {
            for call in 0..10_000 {
                mixed(if call % 50 == 0 { call / 50 % 5 } else { 5 + call }).await;
            }
        };
        let ((), seconds) = behaviour_tests::timed(calls).await;
        assert!(seconds <= 25, "{seconds} s of 100");
    });
}

#[test]
fn idle_comes_from_a_proxy_or_a_policy_and_a_query_can_switch_it_off() {
    struct Rows;
    #[cache_runtime::cache_proxy(ttl = "1h", idle = "5s")]
    impl Rows {
        async fn one() -> u8 {
            1
        }
    }
    paused(async |cache| {
        let policy = cache_runtime::Policy::new().ttl(secs(3600)).idle(secs(5));
        Rows::one().await;
        cache.query("idle").policy(&policy).get_or_load(async || 1_u8).await;
        cache.query("kept").idle(Duration::ZERO).policy(&policy).get_or_load(async || 1_u8).await;
        assert_eq!(cache.len(), 3);
        wait(20.0).await;
        assert_eq!((cache.len(), cache.query("kept").policy(&policy).get().await), (1, Some(1_u8)));
    });
}
