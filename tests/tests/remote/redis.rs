//! What Redis adds: broadcast, leases, namespaces, a cluster and TLS.

use std::collections::HashMap;

use axum::body::Body;
use axum::http::{Request, Response};
use behaviour_tests::{Db, assert_faults, eventually, secs};
use cache_runtime::remote::{Guard, RedisStore, Store};
use cache_runtime::web::ResponseCacheLayer;
use cache_runtime::{Cache, Error, cached_query, invalidate, refresh, scope};
use redis::Value;
use test_servers::{Redis, free_port};
use tower::{Layer, ServiceExt};

use crate::{conformance, copied, local, on, open, user};

/// The URL of a new user that has only the rules which the manual lists.
fn least_privileged(server: &Redis) -> String {
    let manual = include_str!("../../../docs/remote.md");
    let rules = manual.lines().find(|line| line.starts_with("~shop:*")).unwrap();
    server.run::<()>(&format!("ACL SETUSER shop on >secret {rules}"));
    format!("redis://shop:secret@127.0.0.1:{}", server.port)
}

async fn broadcast_reaches_memory_and_scopes(a: Cache, b: Cache) {
    #[cached_query(skip(db))]
    async fn in_scope_only(db: &Db) -> u64 {
        db.read().await
    }
    let db = Db::new();
    let query = |cache: &Cache| cache.query("key").ttl(secs(3600));
    b.enter(scope(async {
        for way in ["tag", "prefix", "clear", "call", "refresh"] {
            let old = local(&db).await;
            assert_eq!((db.write(), local(&db).await), (old + 1, old));
            match way {
                "tag" => a.invalidate_tag("local").await.unwrap(),
                "prefix" => a.invalidate_prefix("locals").await.unwrap(),
                "clear" => a.clear().await.unwrap(),
                "call" => a.enter(invalidate(local(&db))).await.unwrap(),
                _ => _ = a.enter(refresh(local(&db))).await,
            }
            eventually(way, async || local(&db).await > old).await;
        }
        let old = in_scope_only(&db).await;
        db.write();
        // A task of its own, which is outside this scope.
        let (cache, source) = (a.clone(), db.clone());
        tokio::spawn(async move { cache.enter(refresh(in_scope_only(&source))).await })
            .await
            .unwrap();
        eventually("refresh without a scope", async || in_scope_only(&db).await > old).await;

        query(&b).get_or_load(async || 1).await;
        query(&a).set(2).await.unwrap();
        eventually("set", async || query(&b).get::<i32>().await.is_none()).await;
    }))
    .await;
}

async fn caches_share_one_load(caches: [Cache; 3]) {
    let db = Db::slow(1);
    let calls = caches.iter().flat_map(|cache| (0..10).map(|_| cache.enter(copied(&db))));
    assert_eq!((futures_util::future::join_all(calls).await, db.reads()), (vec![0; 30], 1));
}

pub async fn everything(store: impl Fn() -> RedisStore) {
    conformance::all(&store).await;
    // In this order, or a `clear` that is still crossing a cluster could reach the shared load.
    caches_share_one_load([(); 3].map(|()| on(store()))).await;
    broadcast_reaches_memory_and_scopes(on(store()), on(store())).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn invalidations_reach_the_memory_and_scopes_of_functions_that_are_not_remote() {
    let server = Redis::start();
    broadcast_reaches_memory_and_scopes(on(open(&server)), on(open(&server))).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn everything_works_on_a_cluster_of_three_masters() {
    let nodes = Redis::cluster();
    let next = std::cell::Cell::new(0);
    // Each cache listens to another node.
    everything(|| RedisStore::cluster([nodes[next.replace(next.get() + 1) % 3].url()]).unwrap())
        .await;
    for node in &nodes {
        assert!(
            node.run::<u64>("DBSIZE") > 0
                && !node.run::<String>("INFO errorstats").contains("CROSSSLOT")
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn the_manuals_rules_are_all_that_a_user_needs() {
    let (single, cluster) = (Redis::start(), Redis::cluster());
    let url = least_privileged(&single) + "/3";
    let urls: Vec<_> = cluster.iter().map(least_privileged).collect();
    let stores: [&dyn Fn() -> _; 2] = [&|| RedisStore::open(&url), &|| RedisStore::cluster(&urls)];
    for store in stores {
        let cache = || on(store().unwrap().namespace("shop"));
        caches_share_one_load([(); 3].map(|()| cache())).await;
        broadcast_reaches_memory_and_scopes(cache(), cache()).await;
    }
    for server in cluster.iter().chain([&single]) {
        for refusal in server.run::<Vec<HashMap<String, Value>>>("ACL LOG") {
            // The client does without this one, which Redis has from 7.2 on.
            assert_eq!(refusal["object"], Value::BulkString("client|setinfo".into()));
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn everything_works_over_tls_and_a_stranger_is_refused() {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let file = |name, pem: String| {
        let path = folder.path().join(name);
        std::fs::write(&path, pem).unwrap();
        path.display().to_string()
    };
    let (certificate, key) = (
        file("certificate", certified.cert.pem()),
        file("key", certified.signing_key.serialize_pem()),
    );
    let mut port = 0;
    let _server = Redis::start_with(|| {
        port = free_port();
        [
            "--tls-port",
            &port.to_string(),
            "--tls-cert-file",
            &certificate,
            "--tls-key-file",
            &key,
            "--tls-auth-clients",
            "no",
        ]
        .map(String::from)
        .into()
    });
    let untrusting = || RedisStore::open(format!("rediss://127.0.0.1:{port}")).unwrap();
    everything(|| untrusting().root_certificates(certified.cert.pem()).unwrap()).await;
    assert!(on(untrusting()).clear().await.unwrap_err().to_string().contains("certificate"));

    let insecure = || RedisStore::open(format!("rediss://127.0.0.1:{port}/#insecure")).unwrap();
    on(insecure()).check().await.unwrap();
    let other = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap().cert.pem();
    assert!(on(insecure().root_certificates(other).unwrap()).check().await.is_err());
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn namespaces_and_databases_share_nothing_and_a_password_is_used() {
    let server = Redis::start_with(|| ["--requirepass", "p@ss word"].map(String::from).into());
    let cache = |database, namespace| {
        let url = format!("redis://:p%40ss%20word@127.0.0.1:{}/{database}", server.port);
        on(RedisStore::open(url).unwrap().namespace(namespace))
    };
    let (db, caches) =
        (Db::new(), [cache(0, "a"), cache(0, "a:users"), cache(0, "a*"), cache(3, "a")]);
    let all = async || {
        let mut values = Vec::new();
        for cache in &caches {
            values.push(cache.enter(user(&db, 1)).await.unwrap());
            db.write();
        }
        values
    };
    assert_eq!(all().await, [0, 1, 2, 3]);
    caches[0].clear().await.unwrap();
    assert_eq!(all().await, [4, 1, 2, 3]);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn every_key_expires_and_shows_no_argument_and_a_hit_is_one_exchange() {
    #[cached_query(ttl = "1m", prefix = "users", tags = ["all"], remote(local_ttl = "0s"))]
    async fn find(email: &str) -> usize {
        cache_runtime::control::add_tag(if email.is_empty() { "late" } else { "all" });
        email.len()
    }
    let server = Redis::start();
    let cache = on(open(&server).namespace("shop"));
    cache.enter(async { find("secret").await + find("").await }).await;
    eventually("the leases are back", async || {
        server.run::<Vec<String>>("KEYS *lease*").is_empty()
    })
    .await;
    for key in server.run::<Vec<String>>("KEYS *") {
        assert!(key.starts_with("shop:") && !key.contains("secret"));
        assert!((1..=360).contains(&server.run::<i64>(&format!("TTL {key}"))), "{key}");
    }
    server.run::<()>("CONFIG RESETSTAT");
    cache.enter(find("secret")).await;
    let commands: String = server.run("INFO commandstats");
    assert!(
        commands.contains("cmdstat_mget:calls=1,")
            && !commands.contains("cmdstat_get")
            && !commands.contains("cmdstat_pttl")
            && !commands.contains("cmdstat_keys"),
        "{commands}"
    );
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn an_entrys_age_is_the_servers_to_tell() {
    #[cached_query(ttl = "1h", remote)]
    async fn read() {}
    let server = Redis::start();
    let fast = || std::time::Instant::now() + secs(86_400);
    Cache::builder().store(open(&server).timeout(secs(10))).clock(fast).build().enter(read()).await;
    let entry = server.run::<Vec<String>>("KEYS *}").remove(0);
    server.run::<()>(&format!("EXPIRE {entry} 600"));
    let b = on(open(&server));
    b.enter(read()).await;
    assert_eq!(
        b.invalidate_where(|entry| (3000..3030).contains(&entry.age().as_secs())).await.unwrap(),
        1
    );
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn without_a_copy_in_memory_the_hosts_clocks_need_not_agree_either() {
    let server = Redis::start();
    let fast = || std::time::Instant::now() + secs(86_400);
    let ahead = Cache::builder().store(open(&server).timeout(secs(10))).clock(fast).build();
    let behind = on(open(&server));
    let query = |cache: &Cache, key| cache.query(key).ttl(secs(60)).remote().local_ttl(secs(0));

    query(&behind, "fresh").set(1_u8).await.unwrap();
    assert_eq!(query(&ahead, "fresh").get().await, Some(1));

    let age_seen_by = async |cache: &Cache| {
        let layer =
            ResponseCacheLayer::new(secs(60)).remote().local_ttl(secs(0)).cache(cache.clone());
        let handler = tower::service_fn(async |_| Response::builder().body(Body::empty()));
        let response = layer.layer(handler).oneshot(Request::new(Body::empty())).await.unwrap();
        response.headers()["age"].to_str().unwrap().parse::<u64>().unwrap()
    };
    age_seen_by(&ahead).await;
    let entry = server.run::<Vec<String>>("KEYS *http*}:????????????????").remove(0);
    server.run::<()>(&format!("EXPIRE {entry} 30"));
    assert!(age_seen_by(&behind).await >= 30);

    query(&ahead, "stale").fallback(secs(3600)).set(1).await.unwrap();
    let is_stale = |key: &String| server.run::<i64>(&format!("TTL {key}")) > 60;
    let entry = server
        .run::<Vec<String>>("KEYS *query*}:????????????????")
        .into_iter()
        .find(is_stale)
        .unwrap();
    assert_eq!(query(&behind, "stale").get().await, Some(1));
    server.run::<()>(&format!("EXPIRE {entry} 600"));
    assert_eq!(query(&behind, "stale").get().await, None);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_guarded_write_needs_its_guard_unchanged() {
    let server = Redis::start();
    let store = open(&server).timeout(secs(10));
    let write = async |value| {
        store.set_guarded("key", value, secs(60), Guard::new("guard", b"\0a")).await.unwrap()
    };
    assert!(!write(b"without").await);
    store.set("guard", b"\0a", secs(3600)).await.unwrap();
    assert!(write(b"guarded").await);
    assert!((1..=300).contains(&server.run::<i64>("TTL cache:guard")));
    store.set("guard", b"\0b", secs(60)).await.unwrap();
    assert!(!write(b"changed").await);
    assert_eq!(store.get("key").await.unwrap().unwrap(), b"guarded");
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn keys_of_another_type_are_a_miss_and_heal() {
    let server = Redis::start();
    let (cache, db) = (on(open(&server)), Db::new());
    let mut events = cache.subscribe();
    cache.enter(user(&db, 1)).await.unwrap();
    eventually("the lease is back", async || server.run::<Vec<String>>("KEYS *lease*").is_empty())
        .await;
    for key in server.run::<Vec<String>>("KEYS *") {
        // Only a load looks at the call's own marker, so its entry must go too.
        server.run::<()>(&format!("DEL {key} {}", key.trim_end_matches(":marker")));
        server.run::<()>(&format!("LPUSH {key} x"));
        let version = db.write();
        assert_eq!(
            (cache.enter(user(&db, 1)).await, db.write(), cache.enter(user(&db, 1)).await),
            (Ok(version), version + 1, Ok(version))
        );
    }
    assert_faults!(events, []);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn messages_keep_their_format_and_an_unreadable_one_clears() {
    let server = Redis::start();
    let (cache, db) = (on(open(&server)), Db::new());
    for message in
        [&b"\x01\x07\x00\x01\x02\x05local"[..], b"\x01\x07\x00\x01\x01\x06locals", b"\x09"]
    {
        let old = cache.enter(local(&db)).await;
        assert_eq!(cache.stats().total.errors, 0);
        db.write();
        redis::cmd("PUBLISH")
            .arg("cache:invalidations:0")
            .arg(message)
            .exec(&mut server.connection())
            .unwrap();
        eventually("it has been heard", async || cache.enter(local(&db)).await > old).await;
    }
}

#[test]
fn a_bad_url_is_an_error_and_no_text_shows_a_password() {
    let errors = [
        RedisStore::open("http://:hunter2@x"),
        RedisStore::open("redis://:hunter2@x/db"),
        RedisStore::cluster([""; 0]),
        RedisStore::cluster(["redis://:hunter2@127.0.0.1", "redis://127.0.0.1"]),
    ];
    assert!(errors.iter().all(|error| matches!(error, Err(Error::Config(_)))));
    let store = RedisStore::open("redis://user:hunter2@127.0.0.1:1").unwrap();
    assert!(store.clone().root_certificates("no PEM").is_err());
    assert!(
        !format!("{errors:?} {store:?} {:?}", Cache::builder().store(store.clone()))
            .contains("hunter2")
    );
}
