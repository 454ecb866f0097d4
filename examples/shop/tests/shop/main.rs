//! The shop as its README commands run it. The tour checks its own answers, and fails if they are wrong.

mod dashboard;
mod server;
mod traps;

use std::process::Command;
use std::time::{Duration, Instant};

use test_servers::{Postgres, Redis};

use crate::server::Server;

fn shop() -> Command {
    server::shop(env!("CARGO_BIN_EXE_shop"))
}

fn tour(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    let cell = |row: &str, column| -> u32 {
        text.lines()
            .find(|line| line.starts_with(row))
            .unwrap()
            .split_whitespace()
            .nth(column)
            .unwrap()
            .parse()
            .unwrap()
    };
    assert!(cell("enabled", 2) * 3 < cell("disabled", 2), "{text}");
    assert_eq!(cell("disabled", 3), 1400, "two for each page with three products: {text}");
    assert!(text.contains("timed_out"), "no call was answered by `soft_timeout`: {text}");
    text.into()
}

#[test]
fn the_tour_saves_sql() {
    tour(&mut shop());
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn the_tour_uses_redis_if_it_is_given_one() {
    let redis = Redis::start();
    tour(shop().env("REDIS_URL", redis.url()));
    assert!(redis.run::<Vec<String>>("KEYS shop:ShopRepo:*").len() > 50);
}

#[tokio::test]
async fn serve_has_metrics() {
    let server = Server::start(&mut shop());
    let get = async |path| server.get(path).await.unwrap();

    assert!(get("/users/user7@example.com").await.contains("User 7"));
    let began = Instant::now();
    while !get("/metrics")
        .await
        .contains(r#"cache_miss_total{function="shop::repos::UserRepo::by_email"} 1"#)
    {
        assert!(began.elapsed() < Duration::from_secs(30), "{}", get("/metrics").await);
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test]
async fn the_audit_finds_nothing() {
    let tour = shop().env("CACHE_AUDIT", "panic").output().unwrap();
    let (text, errors) =
        (String::from_utf8_lossy(&tour.stdout), String::from_utf8_lossy(&tour.stderr));
    assert!(
        tour.status.success() && text.contains("audited") && errors.is_empty(),
        "{text}{errors}"
    );

    let mut server = Server::start(shop().env("CACHE_AUDIT", "panic"));
    for product in [3, 3, 4, 4] {
        assert!(server.browse_and_order(product).await.is_ok(), "{}", server.errors());
    }
}

#[test]
#[ignore = "needs PostgreSQL; `tests/run` installs it"]
fn on_postgres_the_tour_sees_a_write_through_the_trigger() {
    let server = Postgres::start();
    assert!(tour(shop().env("DATABASE_URL", server.url())).contains("in plain SQL"));
}
