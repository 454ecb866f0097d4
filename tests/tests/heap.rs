//! What the cache allocates.

use std::collections::HashMap;
use std::sync::Arc;

use behaviour_tests::{heap, paused, paused_with, wait};
use cache_runtime::{Cache, Error, cached_query, scope};

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

#[derive(serde::Serialize)]
struct Filter<'a> {
    email: &'a str,
    since: chrono::DateTime<chrono::Utc>,
    ids: [u64; 8],
}

#[cached_query(ttl = "1m", swr = "1m", prefix = "items", tags = ["item:{id}"])]
async fn item(id: u32) -> Arc<u32> {
    Arc::new(id)
}

#[tokio::test]
async fn a_hit_allocates_nothing() {
    #[cached_query(ttl = "1m")]
    async fn search(filter: &Filter<'_>) -> Arc<usize> {
        Arc::new(filter.email.len())
    }
    let filter = Filter {
        email: "someone@example.com",
        since: chrono::DateTime::UNIX_EPOCH,
        ids: [u64::MAX; 8],
    };
    let both = async || drop((item(7).await, search(&filter).await));
    both().await;
    both().await;
    assert_eq!(heap::measure(both()).await.allocations, 0);
    scope(async {
        assert_eq!(heap::measure(async { (both().await, both().await).1 }).await.allocations, 0);
    })
    .await;
    assert_eq!(Cache::current().stats().total.hits(), 8);
    assert!(matches!(Cache::new().install(), Err(Error::GlobalInUse)), "use counts as installing");
}

#[test]
fn a_million_one_off_keys_and_tags_take_bounded_memory_also_in_one_scope() {
    paused_with(Cache::builder().max_entries(1000).scope_limit(1000), async |cache| {
        let load = scope(async {
            for id in 0..1_000_000 {
                item(id).await;
            }
        });
        let books = heap::measure(async { (load.await, wait(130.0).await).1 }).await;
        assert!(books.peak < 2 << 20 && books.live < 128 << 10 && cache.is_empty(), "{books:?}");
    });
}

#[test]
fn a_million_invalidations_take_bounded_memory_and_cost_other_entries_no_hits() {
    paused(async |cache| {
        let hits = async || {
            for id in 0..100 {
                item(id).await;
            }
        };
        hits().await;
        let invalidations = async {
            for other in 0..1_000_000_u32 {
                cache.invalidate_tag(&format!("other:{other}")).await.unwrap();
                if other.is_multiple_of(20) {
                    cache_runtime::invalidate(item(other + 100)).await.unwrap();
                }
            }
        };
        let books = heap::measure(invalidations).await;
        hits().await;
        scope(async { (hits().await, hits().await) }).await;
        let total = cache.stats().total;
        assert!(books.peak < 3 << 20, "{books:?}");
        assert_eq!((total.miss, total.local, total.scope), (100, 200, 100));
    });
}

/// Fills a cache of 4 MiB several times over with this value, and checks what it then really holds.
macro_rules! assert_bounded {
    ($type:ty = $value:expr) => {{
        #[cached_query(ttl = "1h")]
        async fn read(_id: u32) -> $type {
            $value
        }
        const BUDGET: isize = 4 << 20;
        paused_with(Cache::builder().max_bytes(BUDGET.cast_unsigned()), async |cache| {
            let fill = async {
                for id in 0.. {
                    read(id).await;
                    if id % 64 == 0 && cache.stats().total.evicted > cache.len() as u64 {
                        return;
                    }
                }
            };
            let live = heap::measure(fill).await.live;
            assert!((BUDGET / 2..2 * BUDGET).contains(&live), "{}: {live}", stringify!($type));
            assert_eq!(cache.stats().total.errors, 0);
        });
    }};
}

#[test]
fn max_bytes_bounds_the_heap_of_json() {
    assert_bounded!(serde_json::Value = serde_json::json!({ "id": 7, "name": "Ada" }));
    assert_bounded!(
        serde_json::Value =
            (0..20).map(|id| serde_json::json!({ "id": id, "tags": ["a"] })).collect()
    );
}

#[test]
fn max_bytes_bounds_the_heap_of_rows_with_a_debug_by_hand_and_of_numbers_and_blobs() {
    use std::fmt::{Debug, Formatter, Result};
    #[derive(Clone)]
    struct Id(u64);
    impl Debug for Id {
        fn fmt(&self, f: &mut Formatter<'_>) -> Result {
            write!(f, "Id({})", self.0)
        }
    }
    #[derive(Clone)]
    struct User(Id, [Option<String>; 4]);
    impl Debug for User {
        fn fmt(&self, f: &mut Formatter<'_>) -> Result {
            let Self(id, [name, city, bio, url]) = self;
            let mut fields = f.debug_struct("User");
            fields
                .field("id", id)
                .field("name", name)
                .field("city", city)
                .field("bio", bio)
                .field("url", url);
            fields.finish_non_exhaustive()
        }
    }
    /// Hides serde, and the elements' type.
    #[derive(Clone, Debug)]
    struct Only<T>(T);

    assert_bounded!(
        Only<Vec<User>> = Only((0..1000).map(|id| User(Id(id), Default::default())).collect())
    );
    assert_bounded!(Only<Vec<f64>> = Only(vec![19.5; 500]));
    assert_bounded!(Only<Vec<u64>> = Only((0..300).collect()));
    assert_bounded!(Only<Vec<u8>> = Only(vec![200; 5000]));
    assert_bounded!(Only<axum::body::Bytes> = Only(vec![200; 5000].into()));
}

#[test]
fn max_bytes_bounds_the_heap_of_rows_without_serde() {
    #[derive(Clone, Debug)]
    #[expect(dead_code)]
    struct Row {
        id: u64,
        name: String,
    }
    fn rows(count: u64) -> Vec<Row> {
        (0..count).map(|id| Row { id, name: format!("the name of row {id}") }).collect()
    }
    assert_bounded!(Vec<Row> = rows(100));
    assert_bounded!(Option<Arc<Vec<Row>>> = Some(Arc::new(rows(1000))));
    assert_bounded!(HashMap<u64, Row> = rows(50).into_iter().map(|row| (row.id, row)).collect());
}

#[test]
fn max_bytes_bounds_the_heap_of_rows_that_are_mostly_empty() {
    #[derive(Clone, Default, serde::Serialize)]
    struct Row {
        id: u64,
        notes: [Option<String>; 6],
    }
    #[derive(Clone, serde::Serialize)]
    struct Page {
        rows: Vec<Row>,
    }
    assert_bounded!(Vec<Row> = vec![Row::default(); 50]);
    assert_bounded!(Page = Page { rows: vec![Row::default(); 50] });
    assert_bounded!(HashMap<u64, Row> = (0..50).map(|id| (id, Row::default())).collect());
}

#[test]
fn max_bytes_bounds_the_heap_of_what_only_debug_shows() {
    #[derive(Clone, Debug)]
    struct Page<T>(T);

    assert_bounded!(Page<Vec<Page<String>>> = Page(vec![Page(r#"{"n":"\\"}"#.into()); 500]));
    assert_bounded!(Page<Vec<Vec<u32>>> = Page(vec![vec![1]; 500]));
    assert_bounded!(Page<serde_json::Value> = Page((0..20).map(|id| serde_json::json!({ "id": id })).collect()));
}

#[test]
fn max_bytes_counts_the_spare_capacity_behind_an_arc() {
    assert_bounded!(std::sync::Arc<Vec<u64>> = Vec::with_capacity(5000).into());
    assert_bounded!(std::sync::Arc<String> = String::with_capacity(40_000).into());
}

#[test]
fn a_batch_takes_memory_in_proportion_to_its_list() {
    #[cached_query(ttl = "1h", batch(id in ids, by = |id| *id), tags = ["id:{id}"])]
    async fn echo(ids: &[u64]) -> Vec<u64> {
        ids.to_vec()
    }
    for len in [10_000, 100_000] {
        paused(async |cache| {
            let ids = (0..len).collect::<Vec<_>>();
            let books = heap::measure(async { assert!(echo(&ids).await == ids) }).await;
            assert_eq!(cache.len(), ids.len());
            let each = |bytes: isize| bytes.cast_unsigned() / ids.len();
            assert!(
                each(books.peak) < 2500 && each(books.live) < 700,
                "{} {}",
                each(books.peak),
                each(books.live)
            );
            assert!(books.allocations < 20 * len, "{}", books.allocations);
        });
    }
}

#[test]
fn a_million_keys_that_fail_stay_within_the_bounds_and_evict_nothing() {
    #[cached_query(ttl = "1h", retry_after = "1h", tags = ["row:{id}"])]
    async fn row(id: u64) -> Result<u64, String> {
        if id < 5000 { Ok(id) } else { Err(format!("{id:0200}")) }
    }
    let budget = 4 << 20;
    paused_with(Cache::builder().max_entries(5000).max_bytes(budget), async |cache| {
        let books = heap::measure(async {
            for id in 0..1_005_000 {
                assert_eq!(row(id).await.is_ok(), id < 5000);
            }
        });
        assert!(books.await.peak.cast_unsigned() < budget);
        row(1_004_999).await.unwrap_err();
        let total = cache.stats().total;
        assert_eq!((cache.len(), total.evicted, total.paused), (5000, 0, 1));
    });
}
