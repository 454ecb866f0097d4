//! A Redis in trouble: no call fails, the cause is reported, and caching resumes by itself.

use std::time::Duration;

use behaviour_tests::{Db, Down, eventually, faults, secs, wait};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, Error, Event, Phase, cached_query};
use futures_util::FutureExt;
use futures_util::future::join_all;
use test_servers::Redis;

use crate::{assert_reported, caching_resumes, calls_work, local, new_id, on, open, user};

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn killed_and_restarted_empty() {
    let mut server = Redis::start();
    server.kill();
    let cache = on(open(&server));
    let mut events = cache.subscribe();
    for _ in 0..2 {
        calls_work(&cache).await;
        assert_reported(&mut events, "refused");
        server.restart();
        caching_resumes(&cache).await;
        server.kill();
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn frozen_before_and_after_connecting() {
    for is_connected in [false, true] {
        let server = Redis::start();
        let cache = Cache::builder().store(open(&server).timeout(secs(1))).build();
        if is_connected {
            caching_resumes(&cache).await;
        }
        let mut events = cache.subscribe();
        server.freeze();
        calls_work(&cache).await;
        // Each timeout is reported, with the function if a call has waited for it.
        let waited = behaviour_tests::drain(&mut events).into_iter().filter(|event| {
            matches!(event, Event::Error { cause: Error::Timeout("the remote store"), function, phase, .. } if function.is_some() || *phase == Phase::Invalidate)
        });
        assert_eq!(waited.count(), 1);
        server.thaw();
        caching_resumes(&cache).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn an_invalidation_during_an_outage_arrives_afterwards() {
    let server = Redis::start();
    let (a, b, db) = (on(open(&server)), on(open(&server)), Db::new());
    a.enter(user(&db, 1)).await.unwrap();
    b.enter(local(&db)).await;
    // Refused, so that it is the retry which lands and not a command that was only held up.
    server.run::<()>("ACL SETUSER default -del");
    db.write();
    assert!(a.invalidate_tag("user:1").await.is_err() && a.invalidate_tag("local").await.is_err());
    assert_eq!((a.enter(user(&db, 1)).await, b.enter(user(&db, 1)).await), (Ok(1), Ok(0)));
    server.run::<()>("ACL SETUSER default +del");
    eventually("it has arrived", async || {
        b.enter(async { (user(&db, 1).await, local(&db).await) }).await == (Ok(1), 1)
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn out_of_memory() {
    let server = Redis::start();
    let (cache, db) = (on(open(&server)), Db::new());
    let mut events = cache.subscribe();
    cache.enter(user(&db, 1)).await.unwrap();
    server.run::<()>("CONFIG SET maxmemory 1");
    join_all((0..50).map(|_| calls_work(&cache))).await;
    assert_reported(&mut events, "maxmemory");
    db.write();
    assert_eq!(cache.enter(user(&db, 1)).await, Ok(0), "reads go on");
    cache.invalidate_tag("user:1").await.unwrap();
    assert_eq!(cache.enter(user(&db, 1)).await, Ok(1));
    server.run::<()>("CONFIG SET maxmemory 0");
    caching_resumes(&cache).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn evicting_and_flushed() {
    let server = Redis::start();
    let (a, b) = (on(open(&server)), on(open(&server)));
    server.run::<()>("CONFIG SET maxmemory 3mb maxmemory-policy allkeys-random");
    let rows: Vec<_> = (0..50).map(|_| Db::new()).collect();
    let mut connection = server.connection();
    for step in 0..600_u64 {
        redis::cmd("SET").arg(step).arg(vec![0_u8; 30_000]).exec(&mut connection).unwrap();
        let (id, db) = (step * 7 % 50, &rows[usize::try_from(step * 7 % 50).unwrap()]);
        if step % 3 == 0 {
            db.write();
            a.invalidate_tag(&format!("user:{id}")).await.unwrap();
        } else if step == 301 {
            server.run::<()>("FLUSHALL");
        }
        assert_eq!(b.enter(user(db, id)).await, db.try_read().await);
    }
    assert!(
        !server.run::<String>("INFO stats").contains("evicted_keys:0")
            && b.stats().total.remote > 0
    );
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn refusing_the_password() {
    let server = Redis::start();
    let mut admin = server.connection();
    let mut require = |password| {
        redis::cmd("CONFIG").arg(&["SET", "requirepass", password]).exec(&mut admin).unwrap();
    };
    require("another");
    let cache =
        on(RedisStore::open(format!("redis://:hunter2@127.0.0.1:{}", server.port)).unwrap());
    let mut events = cache.subscribe();
    calls_work(&cache).await;
    assert_reported(&mut events, "WRONGPASS");
    require("hunter2");
    caching_resumes(&cache).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_reply_gives_no_part_of_the_password_away() {
    let error = async |server: &Redis, password: &str| {
        let url = format!("redis://user:{password}@127.0.0.1:{}", server.port);
        let error = on(RedisStore::open(url).unwrap()).clear().await.unwrap_err();
        format!("{error} {error:?}")
    };
    // This one quotes the start of a command that it does not know.
    let server = Redis::start_with(|| ["--rename-command", "AUTH", ""].map(String::from).into());
    for password in ["hunter2".to_owned(), "hunter2".repeat(20)] {
        let text = error(&server, &password).await;
        assert!(text.contains("unknown command") && !text.contains("hunter2"), "{text}");
    }
    // A gap in "invalid username-password pair" would tell what stood there.
    let text = error(&Redis::start(), "name-pass").await;
    assert!(text.contains("WRONGPASS") && !text.contains("word pair"), "{text}");
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn while_the_subscription_is_cut_memory_is_trusted_only_so_long_and_then_dropped() {
    #[cached_query(ttl = "1h", fallback, tags = ["local"], skip(db))]
    async fn covered(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    let server = Redis::start();
    let (a, db) = (on(open(&server)), Db::new());
    let (patient, strict) = (
        on(open(&server).offline_ttl(secs(3600))),
        on(open(&server).offline_ttl(Duration::from_millis(1))),
    );
    let mut events = [patient.subscribe(), strict.subscribe()];
    patient.enter(local(&db)).await;
    strict.enter(covered(&db)).await.unwrap();

    server.run::<()>("ACL SETUSER default -subscribe");
    server.run::<()>("CLIENT KILL TYPE pubsub");
    for events in &mut events {
        eventually("the cut is noticed", async || !faults(events).is_empty()).await;
    }
    db.write();
    a.invalidate_tag("local").await.unwrap();
    wait(0.01).await;
    db.set_down(true);
    assert_eq!((strict.enter(covered(&db)).await, strict.stats().total.fallback), (Ok(0), 1));
    db.set_down(false);
    assert_eq!((patient.enter(local(&db)).await, strict.enter(covered(&db)).await), (0, Ok(1)));

    server.run::<()>("ACL SETUSER default +subscribe");
    eventually("the copy is dropped", async || patient.enter(local(&db)).await == 1).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_link_that_dies_in_silence_is_noticed_by_the_heartbeat() {
    let server = Redis::start();
    let cache = Cache::builder().store(open(&server).timeout(secs(1))).build();
    caching_resumes(&cache).await;
    let mut events = cache.subscribe();
    server.freeze();
    let is_noticed = async || {
        faults(&mut events)
            .iter()
            .any(|(_, cause)| matches!(cause, Error::Timeout("the heartbeat")))
    };
    eventually("the heartbeat fails", is_noticed).await;
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn a_cache_on_redis_outlives_runtimes() {
    let server = Redis::start();
    let (cache, other, db) = (on(open(&server)), on(open(&server)), Db::new());
    for version in 0..3 {
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(
            async {
                eventually("it is current", async || cache.enter(local(&db)).await == version)
                    .await;
                caching_resumes(&cache).await;
                db.write();
                other.invalidate_tag("local").await.unwrap();
            },
        );
    }
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn a_call_that_has_no_runtime_to_connect_on_does_not_spoil_later_ones() {
    let (server, runtime) = (Redis::start(), tokio::runtime::Builder::new_current_thread);
    for has_runtime_without_io in [false, true] {
        let (cache, db) = (on(open(&server)), Db::new());
        let mut events = cache.subscribe();
        let call = cache.enter(user(&db, new_id()));
        let answer = if has_runtime_without_io {
            runtime().enable_time().build().unwrap().block_on(call)
        } else {
            call.now_or_never().unwrap()
        };
        assert_eq!(answer, Ok(0));
        assert_reported(&mut events, "tokio runtime");
        runtime().enable_all().build().unwrap().block_on(async {
            caching_resumes(&cache).await;
            cache.clear().await.unwrap();
        });
    }
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn a_link_whose_runtime_has_stopped_running_counts_as_down() {
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (server, db, idle) = (Redis::start(), Db::new(), runtime());
    let store = open(&server).timeout(secs(1)).offline_ttl(Duration::from_millis(1));
    let cache = Cache::builder().store(store).build();
    idle.block_on(async {
        let is_hit = async || {
            let old = local(&db).await;
            wait(0.01).await;
            db.write();
            local(&db).await == old
        };
        cache.enter(eventually("the link is up", is_hit)).await;
    });
    let current = db.write();
    let is_current = async || local(&db).await == current;
    runtime().block_on(cache.enter(eventually("the copy is distrusted", is_current)));
}
