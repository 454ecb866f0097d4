//! What goes over the wire, and what becomes of it when that is slow or its caller has gone.

use std::sync::Arc;
use std::time::Duration;

use behaviour_tests::{Db, Down, assert_faults, eventually, secs, wait};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, peek};
use futures_util::future::join_all;
use test_servers::{Pace, Redis, Relay};

use crate::{new_id, on, open, user};

async fn behind(relay: &Relay, timeout: Duration) -> Cache {
    let cache =
        Cache::builder().store(RedisStore::open(&relay.url).unwrap().timeout(timeout)).build();
    eventually("it is connected", async || cache.check().await.is_ok()).await;
    cache
}

#[cached_query(ttl = "1h", tags = ["large"], remote(local_ttl = "0s"), skip(db))]
async fn large(db: &Db, megabytes: usize, _id: u8) -> (u64, String) {
    (db.read().await, "x".repeat(megabytes << 20))
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_miss_is_three_round_trips_and_sends_no_script_even_after_a_flush() {
    let (server, db) = (Redis::start(), Db::new());
    let relay = Relay::to(server.port);
    let cache = behind(&relay, secs(10)).await;
    let mut events = cache.subscribe();
    server.run::<()>("SCRIPT FLUSH");
    cache.enter(user(&db, 0)).await.unwrap();
    cache.check().await.unwrap();
    server.run::<()>("CONFIG RESETSTAT");

    relay.set_pace(Pace::InRounds);
    for has_markers in [false, true] {
        // The least of several, as a heartbeat may come between.
        let mut least = usize::MAX;
        for id in 1..=6 {
            if has_markers {
                server
                    .run::<Vec<String>>("KEYS *}")
                    .iter()
                    .for_each(|key| server.run(&format!("DEL {key}")));
            }
            wait(0.1).await;
            let before = relay.round_trips();
            cache.enter(user(&db, id)).await.unwrap();
            least = least.min(relay.round_trips() - before);
        }
        assert_eq!(least, 3);
    }
    assert!(!server.run::<String>("INFO commandstats").contains("cmdstat_eval:"));
    assert_eq!((on(open(&server)).enter(user(&db, 6)).await, db.reads()), (Ok(0), 13));
    assert_faults!(events, []);
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_write_that_is_held_up_does_not_outlive_its_ttl_with_or_without_its_caller() {
    #[cached_query(ttl = "2s", remote)]
    async fn brief(id: u64) -> u64 {
        id
    }
    for is_cancelled in [true, false] {
        let (server, id) = (Redis::start(), new_id());
        let relay = Relay::to(server.port);
        let cache = behind(&relay, secs(10)).await;
        relay.set_pace(Pace::HeldFrom("CRT"));
        let call = tokio::spawn(cache.enter(brief(id)));
        eventually("the write is on its way", async || relay.has_held()).await;
        if is_cancelled {
            call.abort();
        }
        wait(1.5).await;
        relay.set_pace(Pace::Direct);
        drop(call.await);
        // It comes after the write, on the same connection.
        cache.check().await.unwrap();
        for key in server.run::<Vec<String>>("KEYS *brief*}") {
            assert!(!is_cancelled && server.run::<i64>(&format!("PTTL {key}")) <= 500);
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_process_that_waits_for_anothers_load_downloads_the_dead_entry_twice_at_most() {
    let (server, db) = (Redis::start(), Db::new());
    let relay = Relay::to(server.port);
    let (loader, waiter) = (on(open(&server)), behind(&relay, secs(10)).await);
    loader.enter(large(&db, 1, 0)).await;
    db.write();
    db.set_delay(secs(3));
    loader.invalidate_tag("large").await.unwrap();
    let waiting = async {
        eventually("the body runs", async || db.running() == 1).await;
        waiter.enter(large(&db, 1, 0)).await.0
    };
    let (_, version) = tokio::join!(loader.enter(large(&db, 1, 0)), waiting);
    assert_eq!((version, db.reads(), relay.reply_bytes() >> 20), (1, 2, 3));
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn small_hits_behind_large_ones_on_a_slow_link_are_no_fault() {
    let (server, db) = (Redis::start(), Db::new());
    let relay = Relay::to(server.port);
    let all = async || {
        let large = join_all((0..3).map(|id| peek(large(&db, 2, id))));
        let (large, small) =
            tokio::join!(biased; large, join_all((0..20).map(|id| peek(user(&db, id)))));
        large.iter().flatten().count() + small.iter().flatten().count()
    };
    on(open(&server))
        .enter(async {
            tokio::join!(
                join_all((0..3).map(|id| large(&db, 2, id))),
                join_all((0..20).map(|id| user(&db, id)))
            )
        })
        .await;
    let cache = behind(&relay, secs(1)).await;
    let mut events = cache.subscribe();
    // Each large reply alone takes longer than the timeout.
    relay.set_pace(Pace::Replies(1_500_000));
    assert_eq!(cache.enter(all()).await, 23);
    assert_faults!(events, []);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn thirty_thousand_misses_at_once_are_all_stored() {
    // No entry may expire before they are counted, however busy the machine is.
    #[cached_query(ttl = "1h", prefix = "users", tags = ["user:{id}"], remote(local_ttl = "0s"), skip(db))]
    async fn user(db: &Db, id: u64) -> Result<u64, Down> {
        db.try_read().await
    }
    let (server, db) = (Redis::start(), Arc::new(Db::new()));
    let cache = Cache::builder().store(open(&server).timeout(secs(1))).build();
    eventually("it is connected", async || cache.check().await.is_ok()).await;
    let mut events = cache.subscribe();
    let call = |id| {
        let db = Arc::clone(&db);
        tokio::spawn(cache.enter(async move { user(&db, id).await }))
    };
    assert!(join_all((0..30_000).map(call)).await.into_iter().all(|it| it.unwrap() == Ok(0)));
    assert_faults!(events, []);
    assert_eq!(server.run::<Vec<String>>("KEYS *user*}").len(), 30_000);
}
