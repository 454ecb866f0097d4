//! Invalidations over `LISTEN` and `NOTIFY`.

use behaviour_tests::{Db, MapStore, Process, assert_faults, eventually, faults, heap, secs};
use cache_runtime::postgres::PgBroadcast;
use cache_runtime::{Cache, Error, Phase, cached_query, invalidate, peek, refresh};
use test_servers::{PgBouncer, Postgres, free_port, wait_until};

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

#[cached_query(ttl = "1h", prefix = "rows", tags = [tag], remote(local_ttl = "0s"), skip(db))]
async fn row(db: &Db, tag: &str) -> u64 {
    db.read().await
}

fn on(broadcast: PgBroadcast) -> Cache {
    Cache::builder().broadcast(broadcast).build()
}

async fn listening(url: &str) -> Cache {
    let cache = on(PgBroadcast::open(url).unwrap());
    eventually("it is listening", async || cache.check().await.is_ok()).await;
    cache
}

async fn has(cache: &Cache, tag: &str) -> bool {
    cache.enter(peek(row(&Db::new(), tag))).await.is_some()
}

/// Whether `cause` drops a copy with this tag, and one with another.
async fn drops(cache: &Cache, tag: &str, cause: impl Future<Output = ()>) -> (bool, bool) {
    cache.enter(async { (row(&Db::new(), tag).await, row(&Db::new(), "other").await) }).await;
    cause.await;
    // Its own message comes after all that were sent before.
    cache.check().await.unwrap();
    (!has(cache, tag).await, !has(cache, "other").await)
}

/// The table, with the manual's trigger.
fn with_users(server: &Postgres, rows: u32) {
    let manual = include_str!("../../../docs/databases.md");
    let trigger = manual.split("```sql").find(|block| block.contains("CREATE TRIGGER")).unwrap();
    let table = format!(
        "CREATE TABLE users AS SELECT id::bigint, 'old' AS password FROM generate_series(1, {rows}) id"
    );
    server.psql(&format!("{table}; {}", trigger.split("```").next().unwrap()));
}

#[test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
fn a_write_in_one_process_and_one_typed_into_psql_reach_another_and_a_rollback_drops_nothing() {
    let server = Postgres::start();
    with_users(&server, 3);
    let [one, other] =
        [(); 2].map(|()| Process::start(env!("CARGO_BIN_EXE_accounts"), &server.url()));
    for id in 1..=3 {
        assert_eq!(other.ask(&format!("read {id}")), "old Miss");
    }
    server.psql("BEGIN; UPDATE users SET password = 'never' WHERE id = 3; ROLLBACK");
    server.psql("UPDATE users SET password = 'typed' WHERE id = 2");
    wait_until("the update has arrived", || other.ask("read 2") == "typed Miss");

    server.psql("ALTER TABLE users DISABLE TRIGGER USER");
    assert_eq!(one.ask("write 1 written"), "Ok(())");
    wait_until("the write has arrived", || other.ask("read 1") == "written Miss");
    assert_eq!(other.ask("read 3"), "old Local");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn every_kind_of_invalidation_and_every_text_arrives_and_spares_the_rest() {
    let (server, db) = (Postgres::start(), Db::new());
    let (a, b) = (listening(&server.url()).await, listening(&server.url()).await);
    let mut events = b.subscribe();
    for tag in [
        "",
        "user:7",
        "nul\0",
        "'); SELECT 1; --",
        "100%41 \u{1f600}\n",
        &"é".repeat(20_000),
        &"x".repeat(10_400),
    ] {
        assert_eq!(
            drops(&b, tag, async { a.invalidate_tag(tag).await.unwrap() }).await,
            (true, false)
        );
    }
    assert_eq!(
        drops(&b, "t", async { a.enter(invalidate(row(&db, "t"))).await.unwrap() }).await,
        (true, false)
    );
    assert_eq!(
        drops(&b, "t", async { _ = a.enter(refresh(row(&db, "t"))).await }).await,
        (true, false)
    );
    a.check().await.unwrap();
    assert!(has(&a, "t").await, "its own message drops nothing");
    assert_eq!(
        drops(&b, "t", async { a.invalidate_prefix("rows").await.unwrap() }).await,
        (true, true)
    );
    assert_eq!(drops(&b, "t", async { a.clear().await.unwrap() }).await, (true, true));

    let notify = async |payload: &str| {
        _ = server.psql(&format!("SELECT pg_notify('cache_invalidations', '{payload}')"));
    };
    for (payload, dropped) in [
        ("tag:a:b", (true, false)),
        ("prefix:row", (false, false)),
        ("prefix:rows", (true, true)),
        ("all", (true, true)),
    ] {
        assert_eq!(drops(&b, "a:b", notify(payload)).await, dropped, "{payload}");
    }
    assert_faults!(events, []);
    for payload in ["", "user:7", "cache-end:0:nonsense"] {
        assert_eq!(drops(&b, "t", notify(payload)).await, (true, true));
        assert_faults!(events, [(Phase::Invalidate, Error::Codec(_))]);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn a_channel_is_any_text_and_others_do_not_hear_it() {
    let server = Postgres::start();
    let named = |channel: &str| on(PgBroadcast::open(server.url()).unwrap().channel(channel));
    let (a, b, usual) =
        (named("My \"app\"; --"), named("My \"app\"; --"), listening(&server.url()).await);
    for cache in [&a, &b] {
        eventually("it is listening", async || cache.check().await.is_ok()).await;
    }
    assert!(drops(&b, "t", async { a.clear().await.unwrap() }).await.0);
    assert!(!drops(&usual, "t", async { a.clear().await.unwrap() }).await.0);
    assert!(named(&"x".repeat(64)).check().await.unwrap_err().to_string().contains("too long"));
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn what_is_sent_while_the_listener_is_killed_or_the_server_is_down_leaves_nothing_stale() {
    let (mut server, db) = (Postgres::start(), Db::new());
    let (a, b) = (listening(&server.url()).await, listening(&server.url()).await);
    let strict = on(PgBroadcast::open(server.url()).unwrap().offline_ttl(secs(0)));
    let mut events = [b.subscribe(), strict.subscribe()];

    b.enter(row(&db, "t")).await;
    db.write();
    // This thread is the cache's too, so it cannot listen again before the message is sent.
    server.psql(
        "SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'",
    );
    server.psql("SELECT pg_notify('cache_invalidations', 'tag:t')");
    eventually("the copy is dropped", async || b.enter(row(&db, "t")).await == 1).await;

    eventually("it is listening", async || strict.check().await.is_ok()).await;
    strict.enter(row(&db, "t")).await;
    server.stop();
    for events in &mut events {
        eventually("the cause is told", async || {
            format!("{:?}", faults(events)).contains("refused")
        })
        .await;
    }
    db.write();
    assert!(a.invalidate_tag("t").await.is_err());
    assert_eq!((b.enter(row(&db, "t")).await, strict.enter(row(&db, "t")).await), (1, 2));

    server.restart();
    eventually("the copy is dropped", async || b.enter(row(&db, "t")).await == 2).await;
    a.close().await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn close_sends_what_is_waiting() {
    let server = Postgres::start();
    server.psql("CREATE ROLE app NOLOGIN");
    let a = on(PgBroadcast::open(server.url().replace("//postgres", "//app:hunter2")).unwrap());
    let error = a.invalidate_tag("t").await.unwrap_err();
    assert!(
        error.to_string().contains("not permitted to log in")
            && !format!("{error:?}").contains("hunter2")
    );
    let close = async {
        server.psql("ALTER ROLE app LOGIN");
        a.close().await.unwrap();
    };
    assert_eq!(drops(&listening(&server.url()).await, "t", close).await, (true, false));
}

#[test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
fn invalidations_go_out_after_the_runtime_that_connected_has_stopped() {
    let server = Postgres::start();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let start_up = runtime();
    let a = start_up.block_on(listening(&server.url()));
    runtime().block_on(async {
        let invalidate =
            eventually("it has been sent", async || a.invalidate_tag("t").await.is_ok());
        assert_eq!(drops(&listening(&server.url()).await, "t", invalidate).await, (true, false));
    });
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn a_statement_that_changes_a_hundred_thousand_rows_leaves_memory_bounded_and_hits_flowing() {
    let (server, db) = (Postgres::start(), Db::new());
    with_users(&server, 100_000);
    let cache = listening(&server.url()).await;
    let mut events = cache.subscribe();
    let flood = async {
        tokio::join!(row(&db, "user:100000"), row(&db, "other"));
        server.psql("UPDATE users SET password = 'new'");
        let mut hits = 0;
        while has(&cache, "user:100000").await {
            hits += 1 + row(&db, "other").await;
            tokio::task::yield_now().await;
        }
        assert!(hits > 100, "{hits}");
    };
    let books = heap::measure(cache.enter(flood)).await;
    assert!(books.peak < 8 << 20, "{}", books.peak);
    assert_eq!((db.reads(), has(&cache, "other").await), (2, true));
    assert_faults!(events, []);
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn a_pooler_in_transaction_mode_is_noticed_and_one_in_session_mode_works() {
    let server = Postgres::start();
    let pooler = PgBouncer::before(&server, "session");
    listening(&pooler.url).await;

    let pooler = PgBouncer::before(&server, "transaction");
    let cache = on(PgBroadcast::open(&pooler.url).unwrap().offline_ttl(secs(0)));
    let mut events = cache.subscribe();
    let error = cache.check().await.unwrap_err();
    assert!(matches!(error, Error::Check { step: "hear a message", .. }), "{error}");
    assert_faults!(events, [(Phase::Invalidate, Error::Timeout("the heartbeat")), ..]);
    cache.enter(row(&Db::new(), "t")).await;
    assert!(!has(&cache, "t").await, "memory is not trusted");
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn a_server_that_takes_seconds_for_each_login_is_heard() {
    let server = Postgres::start_with(&[], "post_auth_delay = 3");
    listening(&server.url()).await.check().await.unwrap();
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn tls_is_verified() {
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (certificate, key) = (certified.cert.pem(), certified.signing_key.serialize_pem());
    let server =
        Postgres::start_with(&[("server.crt", &certificate), ("server.key", &key)], "ssl = on");
    let (url, root) =
        (server.url() + "?sslmode=verify-full", tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&root, certificate).unwrap();
    listening(&format!("{url}&sslrootcert={}", root.path().display())).await;
    let error = on(PgBroadcast::open(url).unwrap()).check().await.unwrap_err();
    assert!(error.to_string().contains("certificate"), "{error}");
}

#[tokio::test]
async fn a_bad_url_is_an_error_and_a_broadcast_beside_a_store_is_left_out() {
    let errors = ["", "redis://:hunter2@x", "postgres://u:hunter2@x:port"].map(PgBroadcast::open);
    assert!(errors.iter().all(|error| matches!(error, Err(Error::Config(_)))));
    let broadcast =
        PgBroadcast::open(format!("postgres://u:hunter2@127.0.0.1:{}", free_port())).unwrap();
    assert!(!format!("{errors:?} {broadcast:?}").contains("hunter2"));

    let store = MapStore::default();
    let (first, last) = (Cache::builder().broadcast(broadcast.clone()), store.builder());
    for cache in [first.store(store.clone()).build(), last.broadcast(broadcast).build()] {
        let mut events = cache.subscribe();
        cache.enter(row(&Db::new(), "t")).await;
        assert_faults!(events, [(Phase::Invalidate, Error::Config(_))]);
        assert!(has(&store.cache(), "t").await && cache.check().await.is_err());
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
async fn the_manuals_trigger_covers_inserts_deletes_and_both_ids_of_a_row_that_moves() {
    let server = Postgres::start();
    with_users(&server, 1);
    let cache = listening(&server.url()).await;
    for (tag, sql) in [
        ("user:1", "UPDATE users SET id = 2"),
        ("user:3", "UPDATE users SET id = 3"),
        ("user:3", "DELETE FROM users"),
        ("user:4", "INSERT INTO users VALUES (4)"),
    ] {
        assert_eq!(
            drops(&cache, tag, async { drop(server.psql(sql)) }).await,
            (true, false),
            "{sql}"
        );
    }
}
