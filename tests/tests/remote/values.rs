//! Any serde type comes back whole, and a changed one comes back right or not at all.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;

use behaviour_tests::{MapStore, assert_faults, paused_with, secs};
use cache_runtime::{Error, Phase, cached_query};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

fn travels<T: Serialize + DeserializeOwned + Clone + PartialEq + Debug + Send + Sync + 'static>(
    value: T,
) {
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        cache.query(1).ttl(secs(60)).remote().set(value.clone()).await.unwrap();
        assert_eq!(store.cache().query(1).ttl(secs(60)).remote().get().await, Some(value));
    });
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Row {
    id: uuid::Uuid,
    price: rust_decimal::Decimal,
    at: chrono::DateTime<chrono::Utc>,
    seen: std::time::SystemTime,
    address: std::net::IpAddr,
}

fn row() -> Row {
    Row {
        id: uuid::Uuid::from_u128(7 << 100),
        price: "12.500".parse().unwrap(),
        at: "2024-02-29T12:00:00.123456789Z".parse().unwrap(),
        seen: std::time::SystemTime::now(),
        address: [127, 0, 0, 1].into(),
    }
}

#[test]
fn types_that_bincode_cannot_read_back_travel_too() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum Tagged {
        Row(Row),
        Empty,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Untagged {
        Number(u64),
        Text(String),
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Loose {
        #[serde(skip_serializing_if = "Option::is_none")]
        min: Option<u8>,
        max: Option<u8>,
        #[serde(flatten)]
        rest: HashMap<String, u32>,
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    #[serde(tag = "type")]
    enum OnlyAsJson {
        Ping { from: std::net::IpAddr, seconds: Vec<f64> },
    }
    let seconds = (1..1000).map(|n| 1.0 / f64::from(n)).collect();
    travels(OnlyAsJson::Ping { from: [127, 0, 0, 1].into(), seconds });
    travels(row());
    travels(vec![Tagged::Row(row()), Tagged::Empty]);
    travels(vec![Untagged::Number(u64::MAX), Untagged::Text("7".into())]);
    travels(Loose { min: None, max: Some(5), rest: (0..30).map(|n| (n.to_string(), n)).collect() });
    travels(json!({ "id": 9_007_199_254_740_993_u64, "list": [null, 1.5, -3, { "a": "b" }] }));
    travels((
        Some(None::<u8>),
        u128::MAX,
        f64::INFINITY,
        (0..50).collect::<HashSet<u8>>(),
        BTreeMap::from([((1, 2), 3)]),
    ));
}

#[test]
fn large_and_deep_values_travel() {
    travels(vec![7_u8; 2 << 20]);
    travels((0..50_000).map(|n| format!("row {n}")).collect::<Vec<_>>());
    travels(vec![(); 100_000]);
    travels((0..200).fold(json!(1), |inner, _| json!([inner])));
}

#[test]
fn a_value_that_does_not_survive_the_trip_stays_in_memory_and_is_reported() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Lossy {
        #[serde(skip_deserializing)]
        id: u8,
    }
    #[cached_query(ttl = "1m", remote)]
    async fn read() -> Lossy {
        Lossy { id: 7 }
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let mut events = cache.subscribe();
        assert_eq!(
            [read().await.id, read().await.id, store.cache().enter(read()).await.id],
            [7; 3]
        );
        assert_faults!(events, [(Phase::Write, Error::Codec(_))]);
        assert_eq!(cache.stats().total.local, 1);
    });
}

#[test]
fn a_struct_that_has_changed_between_deployments_is_right_or_a_miss() {
    macro_rules! deployment {
        ($name:ident { $($field:ident: $type:ty = $value:expr),* }) => {
            #[cached_query(ttl = "1m", name = "account", remote)]
            async fn $name() -> $name::Account {
                $name::Account { $($field: $value),* }
            }
            mod $name {
                #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
                pub struct Account { $(pub $field: $type),* }
            }
        };
    }
    deployment!(old { balance: u32 = 1, limit: u32 = 900 });
    deployment!(renamed_function { balance: u32 = 2, limit: u32 = 901 });
    deployment!(swapped { limit: u32 = 901, balance: u32 = 2 });
    deployment!(gained { balance: u32 = 2, limit: u32 = 901, note: Option<String> = None });
    deployment!(lost { balance: u32 = 2 });
    deployment!(retyped { balance: i32 = 2, limit: String = String::new() });
    macro_rules! balance_after_deploying {
        ($name:ident) => {{
            let store = MapStore::default();
            store.cache().enter(old()).await;
            i64::from(store.cache().enter($name()).await.balance)
        }};
    }
    behaviour_tests::paused(async |_| {
        assert_eq!(balance_after_deploying!(renamed_function), 1);
        assert_eq!(
            [
                balance_after_deploying!(swapped),
                balance_after_deploying!(gained),
                balance_after_deploying!(lost),
                balance_after_deploying!(retyped)
            ],
            [2; 4]
        );
    });
}

#[test]
fn a_value_that_would_lose_a_skipped_field_stays_in_memory_and_is_reported() {
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Account {
        #[serde(skip_serializing)]
        hash: Option<String>,
        ratio: f64,
    }
    #[cached_query(ttl = "1m", remote)]
    async fn read(hash: Option<&str>, ratio: f64) -> Vec<Account> {
        vec![Account { hash: hash.map(String::from), ratio }]
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        let (mut events, other) = (cache.subscribe(), store.cache());
        for (hash, ratio) in [(Some("x"), 0.5), (None, 0.5), (None, f64::NAN)] {
            read(hash, ratio).await;
            assert_eq!(other.enter(read(hash, ratio)).await[0].hash.as_deref(), hash);
        }
        assert_faults!(events, [(Phase::Write, Error::Codec(_))]);
        assert_eq!((other.stats().total.remote, cache.len()), (2, 3));

        let query = cache.query(1).ttl(secs(60)).remote().compare(Account::eq);
        let set = query.set(Account { hash: Some("x".into()), ratio: 0.5 }).await;
        assert!(matches!(set, Err(Error::Codec(_))), "{set:?}");
    });
}
