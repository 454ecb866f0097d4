//! Format version 1, byte for byte. What users have stored must open in every later release, so
//! these literals never change. A new format gets new ones beside them.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::http::Request;
use behaviour_tests::{MapStore, paused_with, seal, unhex_lines};
use cache_runtime::web::ResponseCacheLayer;
use cache_runtime::{Cache, cached_query, control};
use serde::{Deserialize, Serialize};
use tower::{Layer, ServiceExt};

#[derive(Serialize)]
enum Every {
    Token {
        flag: bool,
        signed: (i8, i16, i32, i64, i128),
        unsigned: (u8, u16, u32, u64, u128),
        rest: Rest,
    },
}

#[derive(Serialize)]
struct Rest(
    f32,
    f64,
    char,
    Option<()>,
    Option<u8>,
    Vec<u8>,
    BTreeMap<u8, &'static str>,
    HashSet<u16>,
    bytes::Bytes,
);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    id: u64,
    name: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Address {
    Ip(std::net::IpAddr),
}

#[cached_query(ttl = "forever", name = "find user", prefix = "a:b", tags = ["user:7 {{x}}"], remote, skip(name))]
async fn binary(_every: &Every, name: &str) -> User {
    control::add_tag("late");
    User { id: 7, name: name.into() }
}

#[cached_query(ttl = "forever", remote, skip(name))]
#[expect(clippy::extra_unused_type_parameters, reason = "it is in the key")]
async fn self_describing<T>(name: &str) -> serde_json::Value {
    serde_json::json!({ "name": name })
}

/// Each kind of entry, with a value that says `name` if it has to be loaded.
async fn load_all(cache: &Cache, name: &'static str) -> Vec<String> {
    let every = Every::Token {
        flag: true,
        signed: (-1, -2, -3, -4, -5),
        unsigned: (1, 2, 3, u64::MAX, 5),
        rest: Rest(
            0.5,
            -0.25,
            'é',
            Some(()),
            None,
            (0..8).collect(),
            [(1, "longer than a word")].into(),
            [3, 1, 2].into(),
            "xyz".into(),
        ),
    };
    let query = cache.query_args("text", &1_u8).ttl(Duration::MAX).remote();
    let readable =
        query.get_or_load(|| async { (Address::Ip([127, 0, 0, 1].into()), name.to_owned()) });
    let handler = tower::service_fn(move |_| async move {
        axum::http::Response::builder().header("vary", "accept").body(Body::from(name))
    });
    let request = Request::get("http://shop.example/a?b=1")
        .header("accept", "*/*")
        .body(Body::empty())
        .unwrap();
    let response = ResponseCacheLayer::new(Duration::MAX)
        .remote()
        .layer(handler)
        .oneshot(request)
        .await
        .unwrap();
    let body = axum::body::to_bytes(response.into_body(), 99).await.unwrap();
    vec![
        binary(&every, name).await.name,
        self_describing::<u8>(name).await["name"].as_str().unwrap().into(),
        readable.await.1,
        String::from_utf8(body.into()).unwrap(),
    ]
}

fn version_1() -> BTreeMap<&'static str, Vec<u8>> {
    unhex_lines(include_str!("format_v1.txt"))
}

#[test]
fn version_1_opens_whole() {
    /// An attribute's entry as a guarded write leaves it: without its first label, the call's.
    fn guarded(key: &str, entry: &[u8]) -> Vec<u8> {
        seal(key, &[&entry[20..44], &[entry[44] - 1], &entry[45..48], &entry[48 + 13..]].concat())
    }
    for is_guarded in [false, true] {
        let store = MapStore::default();
        paused_with(store.builder(), async |cache| {
            for (key, value) in version_1() {
                let is_of_an_attribute = value.starts_with(b"CRT") && key.ends_with('}');
                store.put(
                    key,
                    &if is_guarded && is_of_an_attribute { guarded(key, &value) } else { value },
                );
            }
            assert_eq!(load_all(&cache, "loaded").await, ["stored"; 4]);
            assert_eq!((cache.stats().total.remote, cache.stats().total.errors), (4, 0));
        });
    }
}

#[test]
fn version_1_is_what_is_written() {
    let (store, now) = (MapStore::default(), Instant::now());
    paused_with(store.builder().clock(move || now), async |cache| {
        let is_entry = |value: &[u8]| value.starts_with(b"CRT");
        let mut expected = version_1();
        expected
            .iter()
            .filter(|(_, value)| !is_entry(value))
            .for_each(|(key, marker)| store.put(key, marker));
        load_all(&cache, "stored").await;

        let written = store.contents();
        assert_eq!(written.keys().collect::<Vec<_>>(), expected.keys().collect::<Vec<_>>());
        for (key, value) in expected.iter_mut().filter(|(_, value)| is_entry(value)) {
            // Only the time of the load differs, and with it the checksum.
            value[20..28].copy_from_slice(&written[*key][20..28]);
            assert_eq!(written[*key], seal(key, &value[20..]), "{key}");
        }
    });
}

#[test]
fn an_entry_without_the_label_for_all_types_of_argument_opens() {
    #[cached_query(ttl = "forever", remote, skip(name))]
    async fn generic(name: impl Into<String>) -> String {
        name.into()
    }
    let store = MapStore::default();
    paused_with(store.builder(), async |cache| {
        store.cache().enter(generic("stored")).await;
        let (key, entry) = store.entry();
        // The label comes second, after the call's, and its text is a digest in hex.
        let (start, end) = (48 + 13, 48 + 13 + 13 + 64);
        assert_eq!(entry[start], 4);
        let body = [&entry[20..44], &[entry[44] - 1], &entry[45..start], &entry[end..]].concat();
        store.put(&key, &seal(&key, &body));
        assert_eq!((generic("loaded").await, cache.stats().total.errors), ("stored".into(), 0));
        cache_runtime::invalidate(generic("")).await.unwrap();
        assert_eq!(generic("loaded").await, "loaded");
    });
}
