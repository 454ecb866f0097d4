//! How long an invalidation takes to reach another process.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use cache_runtime::postgres::PgBroadcast;
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, peek};
use sqlx::{Connection, PgConnection};
use test_servers::{Postgres, Redis};
use tokio::runtime::{Builder, Runtime};

use crate::measure::{block_on, percentile};

const INVALIDATIONS: usize = 2_000;

#[cached_query(ttl = "1h", tags = ["watched"])]
async fn watched() {}

fn connect(url: &str) -> Cache {
    if url.starts_with("postgres") {
        Cache::builder().broadcast(PgBroadcast::open(url).unwrap()).build()
    } else {
        Cache::builder().store(RedisStore::open(url).unwrap()).build()
    }
}

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

pub fn run() {
    println!("\nUntil another process drops its copy");
    over_redis();
    over_postgres();
}

fn over_redis() {
    let (server, runtime) = (Redis::start(), runtime());
    let cache = connect(&server.url());
    measure("from an invalidation, over Redis", &server.url(), || {
        let began = now();
        runtime.block_on(cache.invalidate_tag("watched")).unwrap();
        began
    });
}

fn over_postgres() {
    let (server, runtime) = (Postgres::start(), runtime());
    server.psql(
        "CREATE TABLE rows AS SELECT 0 AS version;
         CREATE FUNCTION changed() RETURNS trigger LANGUAGE plpgsql AS $$
             BEGIN PERFORM pg_notify('cache_invalidations', 'tag:watched'); RETURN NULL; END $$;
         CREATE TRIGGER changed AFTER UPDATE ON rows FOR EACH ROW EXECUTE FUNCTION changed()",
    );
    let mut db = runtime.block_on(PgConnection::connect(&server.url())).unwrap();
    measure("from a COMMIT, by a trigger in PostgreSQL", &server.url(), || {
        runtime.block_on(async {
            let mut open = db.begin().await.unwrap();
            sqlx::query("UPDATE rows SET version = version + 1").execute(&mut *open).await.unwrap();
            let began = now();
            open.commit().await.unwrap();
            began
        })
    });
}

/// `invalidate` gives the time from which the delay counts.
fn measure(title: &str, url: &str, mut invalidate: impl FnMut() -> f64) {
    let mut command = Command::new(std::env::current_exe().unwrap());
    let mut listener = command.args(["--listen", url]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(listener.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut delays = Vec::new();
    while lines.next().is_some() {
        let began = invalidate();
        delays.push((lines.next().unwrap().parse::<f64>().unwrap() - began) * 1e6);
    }
    assert!(listener.wait().unwrap().success());
    let [median, tail] = [50.0, 99.0].map(|percent| percentile(&mut delays, percent));
    println!("  {title:<44}median {median:.0} us, 99th percentile {tail:.0} us");
}

/// The other process. It says when it has a copy, and then when the copy went.
pub fn listen(url: &str) {
    let cache = connect(url);
    block_on(cache.enter(async {
        cache.check().await.unwrap();
        for _ in 0..INVALIDATIONS {
            watched().await;
            println!("ready");
            let began = Instant::now();
            while peek(watched()).await.is_some() {
                assert!(began.elapsed() < Duration::from_secs(5), "no invalidation came");
                tokio::task::yield_now().await;
                std::thread::yield_now();
            }
            println!("{}", now());
        }
    }));
}
