//! Promise 5: what the cache holds is bounded.

use std::sync::Arc;

use behaviour_tests::{Db, assert_faults, paused, paused_with, wait};
use cache_runtime::{Cache, Error, Phase, cached_query};
use proptest::prelude::*;

#[cached_query(ttl = "1m")]
async fn number(id: u32) -> u32 {
    id
}

#[cached_query(ttl = "1m")]
async fn text(id: u32, length: usize) -> String {
    format!("{id}").repeat(length)[..length].into()
}

#[test]
fn estimated_size_counts_memory_where_serialized_size_counts_a_wire() {
    let names = vec![String::from("a"); 1000];
    assert_eq!(cache_runtime::query::serialized_size(&names), 9008);
    assert!((25_000..40_000).contains(&cache_runtime::query::estimated_size(&names)));
}

#[test]
fn one_budget_of_entries_holds_for_all_functions() {
    for limit in [0, 1, 100, 5000] {
        paused_with(Cache::builder().max_entries(limit), async |cache| {
            for id in 0..4000 {
                assert_eq!((number(id).await, text(id, 1).await.len()), (id, 1));
                assert!(cache.len() <= limit);
            }
            assert_eq!(cache.len(), limit);
            assert_eq!(
                cache.stats().total.evicted,
                if limit == 0 { 0 } else { 8000 - limit as u64 }
            );
        });
    }
}

#[test]
fn a_large_value_makes_room_for_itself_and_a_larger_one_is_refused() {
    paused_with(Cache::builder().max_bytes(1 << 20).max_entry_bytes(600_000), async |cache| {
        let mut events = cache.subscribe();
        for id in 0..2000 {
            text(id, 1000).await;
        }
        for _ in 0..2 {
            text(0, 500_000).await;
        }
        assert_eq!(cache.stats().total.local, 1);
        assert!((1_000_000..=1 << 20).contains(&cache.bytes()));
        assert_eq!(text(0, 700_000).await.len(), 700_000);
        assert_faults!(events, [(Phase::Write, Error::TooLarge { limit: 600_000, .. })]);
    });
}

#[test]
fn a_value_weighs_what_weigh_says_or_else_the_heap_that_can_be_seen() {
    #[derive(Clone)]
    struct Opaque(#[expect(dead_code)] Vec<u8>);
    macro_rules! weight {
        ($type:ty = $value:expr $(, $($option:tt)*)?) => {{
            #[cached_query(ttl = "1m", $($($option)*)?)]
            async fn read() -> $type {
                $value
            }
            let cache = Cache::new();
            let _ = cache.enter(read()).await;
            cache.bytes() / 10_000
        }};
    }
    #[derive(serde::Serialize)]
    struct Row(Vec<u32>);
    paused(async |_| {
        assert_eq!(weight!(Vec<u32> = vec![0; 10_000]), 4);
        assert_eq!(weight!(Arc<Row> = Arc::new(Row(vec![0; 10_000]))), 4);
        assert_eq!(weight!(Result<Option<Arc<str>>, ()> = Ok(Some("x".repeat(20_000).into()))), 2);
        assert_eq!(weight!(Opaque = Opaque(vec![0; 10_000])), 0);
        assert_eq!(weight!(Vec<u32> = vec![0; 10_000], weigh = |all| all.len() * 7), 7);
        assert_eq!(weight!(u8 = 0, weigh = |_| usize::MAX), 0);
    });
}

#[test]
fn debug_shows_the_heap_of_a_row_without_serde() {
    #[derive(Clone, Debug)]
    struct Row(#[expect(dead_code)] u64, #[expect(dead_code)] String);
    #[cached_query(ttl = "1m")]
    async fn row() -> Row {
        Row(7, "x".repeat(100_000))
    }
    paused(async |cache| {
        row().await;
        assert!((100_000..101_000).contains(&cache.bytes()), "{}", cache.bytes());
        assert_eq!(cache.stats().total.errors, 0);
    });
}

#[test]
fn heap_that_nothing_can_see_is_reported_once_and_a_type_without_heap_never() {
    #[derive(Clone)]
    struct Opaque(#[expect(dead_code)] String);
    #[derive(Clone)]
    struct Plain(#[expect(dead_code)] [u64; 4]);
    #[cached_query(ttl = "1m")]
    async fn opaque(id: u8) -> Vec<Opaque> {
        vec![Opaque(id.to_string())]
    }
    #[cached_query(ttl = "1m")]
    async fn plain(id: u64) -> Vec<Plain> {
        vec![Plain([id; 4])]
    }
    paused(async |cache| {
        let mut events = cache.subscribe();
        plain(1).await;
        opaque(1).await;
        opaque(2).await;
        assert_faults!(events, [(Phase::Write, Error::NotWeighable)]);
        assert_eq!(cache.len(), 3);
    });
}

#[test]
fn weighing_ends_for_a_cyclic_value_and_for_an_endless_one() {
    #[derive(Clone, Debug)]
    struct Cyclic(Arc<std::sync::OnceLock<Cyclic>>);
    #[derive(Clone)]
    struct Endless(String);
    impl serde::Serialize for Endless {
        fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_seq(std::iter::repeat(&self.0))
        }
    }
    #[cached_query(ttl = "1m")]
    async fn cyclic() -> Cyclic {
        let node = Cyclic(Arc::default());
        node.0.get_or_init(|| node.clone());
        node
    }
    #[cached_query(ttl = "1m")]
    async fn endless() -> Endless {
        Endless(String::new())
    }
    paused_with(Cache::builder().max_entry_bytes(100_000), async |cache| {
        let mut events = cache.subscribe();
        cyclic().await;
        endless().await;
        assert_faults!(events, [(Phase::Write, Error::TooLarge { .. })]);
        assert_eq!(cache.len(), 1);
    });
}

#[test]
fn hot_entries_survive_a_scan() {
    paused_with(Cache::builder().max_entries(4000), async |cache| {
        for id in (0..1000).chain(0..1000).chain(1000..50_000) {
            number(id).await;
        }
        let before = cache.stats().total.local;
        for id in 0..1000 {
            number(id).await;
        }
        assert_eq!(cache.stats().total.local - before, 1000);
    });
}

#[test]
fn expired_values_are_freed_without_being_read() {
    #[cached_query(ttl = "10s", skip(db))]
    async fn hold(db: &Db, id: u32) -> (Db, u32) {
        (db.clone(), id)
    }
    paused(async |cache| {
        let db = Db::new();
        for id in 0..3000 {
            hold(&db, id).await;
        }
        wait(9.5).await;
        assert_eq!(db.holders(), 3001);
        wait(1.6).await;
        assert_eq!(
            (db.holders(), cache.len(), cache.bytes(), cache.stats().total.expired),
            (1, 0, 0, 3000)
        );
    });
}

#[test]
fn a_values_drop_may_use_the_cache_or_panic() {
    #[derive(Clone)]
    struct Meddler(#[expect(dead_code)] Arc<Inner>);
    struct Inner(Cache);
    impl Drop for Inner {
        fn drop(&mut self) {
            // This takes every shard's lock, and would hang under one.
            self.0.clear_stale();
            panic!("as planned");
        }
    }
    #[cached_query(ttl = "5s")]
    async fn meddler(_id: u8) -> Meddler {
        Meddler(Arc::new(Inner(Cache::current())))
    }
    paused_with(Cache::builder().max_entries(1), async |cache| {
        meddler(1).await;
        meddler(2).await;
        wait(7.0).await;
        meddler(3).await;
        cache_runtime::invalidate(meddler(3)).await.unwrap();
        meddler(4).await;
        cache.clear().await.unwrap();
        assert_eq!(cache.stats().total.errors, 4);
    });
}

#[test]
fn background_loads_are_bounded() {
    #[cached_query(ttl = "1s", swr = "1h", skip(db))]
    async fn read(db: &Db, id: u32) -> u64 {
        db.read().await + u64::from(id)
    }
    paused(async |cache| {
        let db = Db::new();
        for _ in 0..2 {
            for id in 0..1500 {
                assert_eq!(read(&db, id).await, u64::from(id));
            }
            db.set_delay(behaviour_tests::secs(10));
            wait(2.0).await;
        }
        assert_eq!((db.running(), cache.stats().total.errors), (1024, 476));
    });
}

proptest! {
    #![proptest_config(behaviour_tests::seeded(30))]

    #[test]
    fn the_books_balance_after_any_mix_of_writes_evictions_and_sweeps(
        steps in prop::collection::vec((0..12_u8, 0..3000_u32), 0..1500),
        entries in prop::sample::select(vec![8, 200, 4096]),
    ) {
        #[cached_query(ttl = behaviour_tests::secs((id % 7).into()), fallback = "5s", tags = [id % 10])]
        async fn read(id: u32) -> Result<Vec<u8>, ()> {
            Ok(vec![0; id as usize])
        }
        paused_with(Cache::builder().max_entries(entries).max_bytes(200_000).max_fallback_entries(5), async |cache| {
            for &(step, id) in &steps {
                match step {
                    0 => cache_runtime::invalidate(read(id)).await.unwrap(),
                    1 if id < 300 => cache.invalidate_tag(&(id % 10).to_string()).await.unwrap(),
                    2 if id < 600 => wait(1.0).await,
                    _ => assert_eq!(read(id % 500 * 6).await.unwrap().len(), id as usize % 500 * 6),
                }
                assert!(cache.len() <= entries && cache.bytes() <= 200_000);
            }
            cache.clear_stale();
            let (mut len, mut bytes) = (0, 0);
            cache.invalidate_where(|entry| {
                (len, bytes) = (len + 1, bytes + entry.size());
                false
            }).await.unwrap();
            assert_eq!((cache.len(), cache.bytes()), (len, bytes));
            wait(13.0).await;
            assert_eq!((cache.len(), cache.bytes()), (0, 0));
        });
    }
}

#[test]
fn a_max_bytes_that_equals_the_default_counts_as_set() {
    paused_with(Cache::builder().max_bytes(256 << 20), async |cache| {
        let mut events = cache.subscribe();
        cache.query(1).ttl(std::time::Duration::MAX).set(vec![1_u64]).await.unwrap();
        assert_faults!(events, [(_, Error::NotWeighable)]);
    });
}
