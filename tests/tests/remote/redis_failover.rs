//! A Redis that restarts, or hands over to another.

use behaviour_tests::{Db, eventually, faults, secs, wait};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, Error, invalidate};
use test_servers::{Redis, Relay, wait_until};

use crate::{assert_reported, caching_resumes, calls_work, local, on, open, user};

async fn listening(store: RedisStore) -> Cache {
    let cache = on(store);
    cache.check().await.unwrap();
    cache
}

async fn hears(listener: &Cache, sender: &Cache) {
    let db = Db::new();
    eventually("the link is up", async || listener.check().await.is_ok()).await;
    listener.invalidate_tag("local").await.unwrap();
    listener.enter(local(&db)).await;
    db.write();
    eventually("it is sent", async || sender.invalidate_tag("local").await.is_ok()).await;
    eventually("it is heard", async || listener.enter(local(&db)).await == 1).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn while_it_is_loading_memory_stays_and_the_event_says_so_and_then_memory_is_dropped_once() {
    let slowly = ["--key-load-delay", "5000", "--loading-process-events-interval-bytes", "1024"];
    let mut server = Redis::start_with(|| slowly.map(String::from).into());
    server.run::<()>("EVAL for\ti=1,1200\tdo\tredis.call('SET',i,string.rep(i,50))\tend 0");
    server.run::<()>("SAVE");
    let (cache, db) = (listening(open(&server)).await, Db::new());
    let mut events = cache.subscribe();
    cache.enter(local(&db)).await;

    server.restart();
    while server.try_run::<()>("DBSIZE").is_err() {
        let reads = cache.enter(async { (local(&db).await, db.reads()) }).await.1;
        assert!(reads == 1 || server.try_run::<()>("DBSIZE").is_ok());
        wait(0.05).await;
    }
    assert_reported(&mut events, "loading the dataset");
    eventually("the link is back", async || cache.check().await.is_ok()).await;
    cache.enter(local(&db)).await;
    wait(2.5).await;
    assert_eq!(cache.enter(async { (local(&db).await, db.reads()) }).await.1, 2);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_process_that_only_has_hits_leaves_a_primary_that_has_become_a_replica() {
    for serves_stale_data in ["yes", "no"] {
        let (old, new, db) = (Redis::start(), Redis::start(), Db::new());
        let name = Relay::to(old.port);
        let cache = listening(RedisStore::open(&name.url).unwrap()).await;
        cache.enter(local(&db)).await;

        name.point_to(new.port);
        old.run::<()>(&format!("CONFIG SET replica-serve-stale-data {serves_stale_data}"));
        old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", test_servers::free_port()));
        db.write();
        let other = on(open(&new));
        other.invalidate_tag("local").await.unwrap();
        eventually("it has moved", async || cache.enter(local(&db)).await == 1).await;
        hears(&cache, &other).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn until_the_name_moves_it_reconnects_at_a_pace_and_reads_nothing_from_the_replica() {
    for (serves_stale_data, cause) in [("yes", "read only replica"), ("no", "MASTER is down")] {
        let (old, new, db) = (Redis::start(), Redis::start(), Db::new());
        let name = Relay::to(old.port);
        let cache = listening(RedisStore::open(&name.url).unwrap()).await;
        let mut events = cache.subscribe();
        cache.enter(user(&db, 1)).await.unwrap();

        old.run::<()>(&format!("CONFIG SET replica-serve-stale-data {serves_stale_data}"));
        old.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", test_servers::free_port()));
        let (began, before) = (std::time::Instant::now(), name.connections());
        for _ in 0..30 {
            calls_work(&cache).await;
            wait(0.05).await;
        }
        let allowed = 2 + usize::try_from(began.elapsed().as_millis() / 400).unwrap();
        assert!((1..=allowed).contains(&(name.connections() - before)));
        assert_reported(&mut events, cause);
        assert_eq!((db.write(), cache.enter(user(&db, 1)).await), (1, Ok(1)));

        name.point_to(new.port);
        caching_resumes(&cache).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_snapshot_brings_back_nothing_that_a_running_process_has_invalidated() {
    for (way, has_info) in [("tag", true), ("call", true), ("tag", false), ("flood", true)] {
        let (mut server, db) = (Redis::start(), Db::new());
        if !has_info {
            server.run::<()>("ACL SETUSER default -info");
        }
        let (cache, other) = (on(open(&server)), on(open(&server)));
        let _ = cache.enter(async { (user(&db, 1).await, user(&db, 2).await) }).await;
        server.run::<()>("SAVE");
        db.write();
        if way == "call" {
            cache.enter(invalidate(user(&db, 1))).await.unwrap();
        } else {
            cache.invalidate_tag("user:1").await.unwrap();
        }
        let flood = async {
            for id in (100..10_200).filter(|_| way == "flood") {
                cache.invalidate_tag(&format!("user:{id}")).await.unwrap();
            }
        };
        cache.enter(cache_runtime::transaction(flood)).await;

        server.restart();
        wait_until("it has loaded", || server.try_run::<()>("DBSIZE").is_ok());
        assert_eq!(cache.enter(user(&db, 1)).await, Ok(1), "{way}");
        caching_resumes(&cache).await;
        eventually("others agree", async || other.enter(user(&db, 1)).await == Ok(1)).await;
        let rest = Ok((way == "flood").into());
        eventually("the rest is as due", async || {
            on(open(&server)).enter(user(&db, 2)).await == rest
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_new_connection_to_the_same_server_repeats_no_invalidation() {
    let (server, db) = (Redis::start(), Db::new());
    let cache = listening(open(&server)).await;
    cache.clear().await.unwrap();
    cache.enter(user(&db, 1)).await.unwrap();
    db.write();
    server.run::<()>("CLIENT KILL TYPE normal");
    caching_resumes(&cache).await;
    assert_eq!(cache.enter(user(&db, 1)).await, Ok(0));
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn sentinel_is_followed_through_a_planned_failover_and_a_crash() {
    let (first, mut second) = (Redis::start(), Redis::start());
    second.run::<()>(&format!("REPLICAOF 127.0.0.1 {}", first.port));
    wait_until("the replica has caught up", || second.is_following());
    let sentinel = Redis::sentinel(&first, "");
    let urls = [format!("redis://127.0.0.1:{}", test_servers::free_port()), sentinel.url()];
    let store = || RedisStore::sentinel(&urls, "main").unwrap();
    let (a, b) = (listening(store()).await, listening(store()).await);
    hears(&a, &b).await;

    let writes_to = async |server: &Redis| {
        let id = crate::new_id();
        a.enter(user(&Db::new(), id)).await.unwrap();
        // Sentinel closes the connections of a server whose role it changes.
        server.try_run::<String>("INFO replication").is_ok_and(|it| it.contains("role:master"))
            && server.try_run(&format!("EXISTS cache:{{m}}:tag:user:{id}")).unwrap_or(false)
    };
    eventually("it fails over", async || sentinel.try_run::<()>("SENTINEL FAILOVER main").is_ok())
        .await;
    eventually("it has followed", async || writes_to(&second).await).await;
    hears(&a, &on(open(&second))).await;
    hears(&b, &a).await;

    eventually("the old primary is a replica", async || first.is_following()).await;
    second.kill();
    calls_work(&a).await;
    eventually("it has followed again", async || writes_to(&first).await).await;
    hears(&b, &a).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_password_may_be_for_the_primary_or_for_the_sentinels_and_a_wrong_name_is_named() {
    for is_for_primary in [true, false] {
        let primary = Redis::start();
        let settings = if is_for_primary {
            primary.run::<()>("CONFIG SET requirepass hunter2");
            "sentinel auth-pass main hunter2"
        } else {
            "requirepass hunter2"
        };
        let sentinel = Redis::sentinel(&primary, settings);
        let url = [format!("redis://:hunter2@127.0.0.1:{}/3", sentinel.port)];
        on(RedisStore::sentinel(&url, "main").unwrap()).check().await.unwrap();

        let store = RedisStore::sentinel(&url, "other").unwrap().timeout(secs(10));
        let cache = Cache::builder().store(store).build();
        let mut events = cache.subscribe();
        let error = cache.check().await.unwrap_err();
        assert!(matches!(error, Error::Check { .. }) && error.to_string().contains("no primary"));
        assert!(!format!("{:?}", faults(&mut events)).contains("hunter2"));
    }
}
