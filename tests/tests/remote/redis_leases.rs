//! A lease holds other processes up no longer than its load, however that ends.

use behaviour_tests::{Db, eventually, secs};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query};
use test_servers::{Pace, Redis, Relay};
use tokio::sync::Notify;

use crate::{on, user};

/// Its leases do not lapse during a test.
fn lasting(url: &str) -> RedisStore {
    RedisStore::open(url).unwrap().lease(secs(3600))
}

fn has_lease(server: &Redis) -> bool {
    !server.run::<Vec<String>>("KEYS *:lease:*").is_empty()
}

#[cached_query(ttl = "1m", max_wait = "1h", remote, skip(end, value))]
async fn gated(end: &Notify, value: u8) -> u8 {
    end.notified().await;
    value
}

/// What a second process gets, which begins to wait for the load of `loader` before `trouble` comes.
/// Its own body gives 2.
async fn waiter_after(server: &Redis, loader: &Cache, trouble: &str) -> u8 {
    let (waiter, end, open) = (on(lasting(&server.url())), Notify::new(), Notify::new());
    open.notify_one();
    let waiting = async {
        eventually("the lease is taken", async || has_lease(server)).await;
        tokio::time::timeout(secs(30), waiter.enter(gated(&open, 2))).await.expect("it still waits")
    };
    let troubling = async {
        eventually("it has looked ten times", async || {
            let stats = server.run::<String>("INFO commandstats");
            let calls = stats.split("mget:calls=").nth(1).and_then(|it| it.split(',').next());
            calls.is_some_and(|calls| calls.parse::<u32>().unwrap() >= 10)
        })
        .await;
        server.run::<()>(trouble);
        end.notify_one();
    };
    tokio::join!(loader.enter(gated(&end, 1)), waiting, troubling).1
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_waiter_gets_the_value_of_a_holder_that_never_releases() {
    let server = Redis::start();
    server.run::<()>("ACL SETUSER loader on >hunter2 ~* &* +@all");
    let loader = on(lasting(&server.url().replace("//", "//loader:hunter2@")));
    assert_eq!(waiter_after(&server, &loader, "ACL SETUSER loader -del").await, 1);
    assert!(has_lease(&server));
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_lease_is_given_back_to_a_server_that_has_run_out_of_memory() {
    let server = Redis::start();
    let loader = on(lasting(&server.url()));
    assert_eq!(waiter_after(&server, &loader, "CONFIG SET maxmemory 1").await, 2);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn close_gives_back_the_leases_of_a_load_and_of_a_refresh_that_it_stops() {
    #[cached_query(ttl = "1ms", swr = "1h", max_wait = "1h", remote, skip(db))]
    async fn stale(db: Db) -> u64 {
        db.read().await
    }
    let (server, db) = (Redis::start(), Db::new());
    let cache = on(lasting(&server.url()));
    cache.enter(stale(db.clone())).await;
    cache.close().await.unwrap();
    assert!(!has_lease(&server));

    db.set_delay(secs(3600));
    eventually("a refresh runs", async || {
        cache.enter(stale(db.clone())).await;
        db.running() == 1
    })
    .await;
    assert!(has_lease(&server));
    cache.close().await.unwrap();
    assert!(!has_lease(&server));
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_lease_that_is_granted_after_its_caller_has_gone_is_given_back() {
    let (server, db) = (Redis::start(), Db::new());
    let relay = Relay::to(server.port);
    let store = lasting(&relay.url);
    let cache = on(store);
    cache.check().await.unwrap();
    relay.set_pace(Pace::HeldFrom(":lease:"));
    tokio::select! {
        _ = cache.enter(user(&db, 1)) => unreachable!(),
        () = eventually("the request is on its way", async || relay.has_held()) => {}
    }
    relay.set_pace(Pace::Direct);
    eventually("it has arrived", async || server.run::<bool>("EXISTS cache:{m}:tag:user:1")).await;
    eventually("it is back", async || !has_lease(&server)).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_lease_that_is_granted_after_its_request_has_timed_out_is_given_back() {
    let (server, db) = (Redis::start(), Db::new());
    let relay = Relay::to(server.port);
    let store = lasting(&relay.url).timeout(secs(3));
    let cache = Cache::builder().store(store).build();
    eventually("it is connected", async || cache.check().await.is_ok()).await;
    relay.set_pace(Pace::OneHeldFrom(":lease:"));
    assert_eq!(cache.enter(user(&db, 1)).await, Ok(0));
    // It waits for the release, which so overtakes the request.
    cache.close().await.unwrap();
    assert!(relay.has_held() && !has_lease(&server));
    relay.set_pace(Pace::Direct);
    eventually("it has arrived", async || server.run::<bool>("EXISTS cache:{m}:tag:user:1")).await;
    eventually("it is back", async || !has_lease(&server)).await;
}
