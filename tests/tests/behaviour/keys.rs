//! Promise 1: never another call's value.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use behaviour_tests::{Db, assert_faults, drain, paused, wait};
use cache_runtime::{Cache, Error, KeyError, Phase, cached_query, control};
use proptest::prelude::*;
use serde::{Serialize, Serializer};

/// A new number for each run of the body.
#[cached_query(ttl = "1m")]
async fn ticket<K: Serialize>(_key: K) -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, SeqCst)
}

async fn share_an_entry<K: Serialize>(one: K, other: K) -> bool {
    ticket(one).await == ticket(other).await
}

#[test]
fn two_functions_with_one_prefix_are_apart() {
    #[cached_query(ttl = "1m", prefix = "users")]
    async fn one(id: u8) -> u8 {
        id
    }
    #[cached_query(ttl = "1m", prefix = "users")]
    async fn other(id: u8) -> u8 {
        id + 1
    }
    paused(async |_| assert_eq!((one(1).await, other(1).await), (1, 2)));
}

#[test]
fn values_that_a_sloppy_encoding_confuses_are_apart() {
    #[derive(Serialize)]
    struct Filter {
        #[serde(skip_serializing_if = "Option::is_none")]
        min: Option<u8>,
        #[serde(skip_serializing_if = "Option::is_none")]
        max: Option<u8>,
    }
    #[derive(Serialize)]
    struct UserId(u8);
    #[derive(Serialize)]
    struct OrderId(u8);
    #[derive(Serialize)]
    #[serde(untagged)]
    enum Id {
        User(UserId),
        Order(OrderId),
    }
    paused(async |_| {
        assert!(!share_an_entry(("a:b", "c"), ("a", "b:c")).await);
        assert!(!share_an_entry(vec![vec![1], vec![]], vec![vec![], vec![1]]).await);
        assert!(!share_an_entry(None, Some(None::<u8>)).await);
        assert!(
            !share_an_entry(Filter { min: Some(5), max: None }, Filter { min: None, max: Some(5) })
                .await
        );
        assert!(!share_an_entry(Id::User(UserId(1)), Id::Order(OrderId(1))).await);
        assert!(!share_an_entry("a", "a\0").await);
        assert!(!share_an_entry(vec![0_u8], vec![0, 0]).await);
        assert!(!share_an_entry(0.0, -0.0).await);
        assert!(!share_an_entry(1_u64 << 56, 0).await);
        assert!(!share_an_entry(1_u128 << 64, 0).await);
        assert!(share_an_entry(f64::NAN, f64::NAN).await);
    });
}

#[test]
fn hash_collections_have_no_order_and_ordered_maps_keep_theirs() {
    struct SortBy([(&'static str, u8); 2]);
    impl Serialize for SortBy {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            serializer.collect_map(self.0)
        }
    }
    let map = |keys: &mut dyn Iterator<Item = u8>| {
        keys.map(|key| (key, (0..key).collect())).collect::<HashMap<u8, HashSet<u8>>>()
    };
    paused(async |_| {
        assert!(share_an_entry(map(&mut (0..40)), map(&mut (0..40).rev())).await);
        assert!(!share_an_entry(map(&mut (0..40)), map(&mut (0..41))).await);
        assert!(
            !share_an_entry(HashMap::from([(1, 2), (3, 4)]), HashMap::from([(1, 4), (3, 2)])).await
        );
        assert!(!share_an_entry(SortBy([("a", 1), ("b", 1)]), SortBy([("b", 1), ("a", 1)])).await);
    });
}

#[test]
fn a_key_that_cannot_be_encoded_runs_uncached_and_is_reported_without_its_text() {
    struct Broken(bool);
    impl Serialize for Broken {
        fn serialize<S: Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            assert!(!self.0, "secret");
            Err(serde::ser::Error::custom("secret"))
        }
    }
    #[derive(Serialize)]
    struct Nest(Option<Box<Nest>>);
    let nest = |depth| (1..depth).fold(Nest(None), |inner, _| Nest(Some(Box::new(inner))));
    paused(async |cache| {
        let (mut events, mut all) = (cache.subscribe(), cache.subscribe());
        assert!(!share_an_entry(Broken(false), Broken(false)).await);
        assert_faults!(events, [(Phase::Key, Error::Key(KeyError::Serialize)), _]);
        assert!(!share_an_entry(Broken(true), Broken(true)).await);
        assert_faults!(events, [(Phase::Key, Error::Panicked(_)), _]);
        assert!(!share_an_entry("x".repeat(1 << 20), "x".repeat(1 << 20)).await);
        assert_faults!(events, [(Phase::Key, Error::Key(KeyError::TooLarge)), _]);
        assert!(!share_an_entry(nest(129), nest(129)).await);
        assert_faults!(events, [(Phase::Key, Error::Key(KeyError::TooDeep)), _]);
        assert_eq!((cache.stats().total.bypassed, cache.stats().total.errors), (8, 8));
        assert!(!format!("{:?}", drain(&mut all)).contains("secret"));

        assert!(share_an_entry(nest(128), nest(128)).await);
        assert!(share_an_entry("x".repeat(1_000_000), "x".repeat(1_000_000)).await);
        assert!(share_an_entry(vec![7_u8; 700_000], vec![7; 700_000]).await);
    });
}

#[test]
fn key_replaces_the_arguments_and_vary_adds_to_them_without_moving_anything() {
    struct User {
        name: String,
        visits: u64,
    }
    struct Repo {
        tenant: String,
    }
    impl Repo {
        #[cached_query(ttl = "1m", key = (user.name, 1), vary = self.tenant)]
        async fn visits(&self, user: User) -> u64 {
            user.visits
        }
        #[cached_query(ttl = "1m", skip(self))]
        async fn tenant(&self) -> String {
            self.tenant.clone()
        }
    }
    paused(async |_| {
        let (a, b) = (Repo { tenant: "a".into() }, Repo { tenant: "b".into() });
        let user = |name: &str, visits| User { name: name.into(), visits };
        let all = [
            a.visits(user("x", 1)).await,
            a.visits(user("x", 2)).await,
            a.visits(user("y", 3)).await,
            b.visits(user("x", 4)).await,
        ];
        assert_eq!(all, [1, 1, 3, 4]);
        assert_eq!([a.tenant().await, b.tenant().await], ["a", "a"], "`self` is not in the key");
    });
}

#[test]
fn no_tenants_rows_land_under_anothers_key() {
    tokio::task_local!(static TENANT: u64);
    #[cached_query(ttl = "1s", swr = "1m", skip(db), vary = TENANT.try_with(|it| *it).unwrap_or(0))]
    async fn lenient(db: &Db) -> (u64, u64) {
        (TENANT.try_with(|it| *it).unwrap_or(0), db.read().await)
    }
    #[cached_query(ttl = "1s", swr = "1m", skip(db), key = TENANT.get())]
    async fn strict(db: &Db) -> u64 {
        db.read().await
    }
    paused(async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        for _ in 0..2 {
            assert_eq!(
                TENANT.scope(7, async { (lenient(&db).await, strict(&db).await) }).await,
                ((7, 0), 0)
            );
            db.write();
            wait(2.0).await;
        }
        assert_faults!(
            events,
            [(Phase::Revalidate, Error::KeyChanged), (Phase::Revalidate, Error::KeyChanged)]
        );
        assert_eq!((TENANT.scope(7, lenient(&db)).await, db.reads()), ((7, 0), 2));
    });
}

#[test]
fn caches_are_apart_even_in_one_scope() {
    #[cached_query(cache = cache, skip(cache, db))]
    async fn read(cache: &Cache, db: &Db) -> u64 {
        db.read().await
    }
    paused(async |one| {
        let (other, db) = (Cache::new(), Db::slow(1));
        cache_runtime::scope(async {
            tokio::join!(read(&one, &db), read(&other, &db));
            tokio::join!(read(&one, &db), read(&other, &db));
        })
        .await;
        assert_eq!((db.reads(), one.stats().total.scope, other.stats().total.scope), (2, 1, 1));
    });
}

#[test]
fn a_second_function_with_the_same_name_is_reported_and_stays_apart() {
    #[cached_query(ttl = "1m", name = "taken")]
    async fn one() -> u8 {
        1
    }
    #[cached_query(ttl = "1m", name = "taken")]
    async fn other() -> u8 {
        2
    }
    paused(async |cache| {
        let mut events = cache.subscribe();
        assert_eq!((one().await, other().await), (1, 2));
        assert_faults!(events, [(Phase::Key, Error::DuplicateName)]);
    });
}

/// Every shape that serde has, from few enough parts that near misses are common.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
enum Value {
    Byte(u8),
    Wide(u64),
    Signed(i64),
    Text(String),
    Unit,
    Maybe(Option<Box<Value>>),
    List(Vec<Value>),
    Pair((Box<Value>, Box<Value>)),
    Ordered(BTreeMap<String, Value>),
    Variant(Result<Box<Value>, Box<Value>>),
    Set { set: HashSet<Vec<u8>> },
}

fn value() -> impl Strategy<Value = Value> {
    let text = || "[a\0]{0,9}";
    let leaf = prop_oneof![
        (0..2_u8).prop_map(Value::Byte),
        prop::sample::select(vec![0, 1, 24, 1 << 56, u64::MAX]).prop_map(Value::Wide),
        (-1..2_i64).prop_map(Value::Signed),
        text().prop_map(Value::Text),
        Just(Value::Unit),
        prop::collection::hash_set(prop::collection::vec(0..2_u8, 0..8), 0..3)
            .prop_map(|set| Value::Set { set }),
    ];
    leaf.prop_recursive(3, 12, 8, move |inner| {
        let boxed = || inner.clone().prop_map(Box::new);
        prop_oneof![
            prop::option::of(boxed()).prop_map(Value::Maybe),
            prop::collection::vec(inner.clone(), 0..8).prop_map(Value::List),
            (boxed(), boxed()).prop_map(Value::Pair),
            prop::collection::btree_map(text(), inner.clone(), 0..2).prop_map(Value::Ordered),
            prop::result::maybe_ok(boxed(), boxed()).prop_map(Value::Variant),
        ]
    })
}

proptest! {
    #![proptest_config(behaviour_tests::seeded(40))]

    #[test]
    fn keys_are_equal_exactly_when_values_are(values in prop::collection::vec(value(), 200)) {
        #[cached_query(ttl = "1m")]
        async fn echo(value: &Value) -> (Value, cache_runtime::Key) {
            (value.clone(), control::key().unwrap())
        }
        paused(async |cache| {
            let mut keys = HashSet::new();
            for value in &values {
                let (echoed, key) = echo(value).await;
                assert_eq!(&echoed, value);
                keys.insert(key);
            }
            let distinct = values.iter().enumerate().filter(|(at, value)| !values[..*at].contains(value)).count();
            assert_eq!((keys.len(), cache.len()), (distinct, distinct));
        });
    }
}
