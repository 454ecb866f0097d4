//! The shop as its README commands run it. The tour checks its own answers, and fails if they are wrong.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use test_servers::Redis;

fn shop() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_shop"));
    command.env_remove("DATABASE_URL").env_remove("REDIS_URL").env("PORT", "0");
    command
}

fn tour(command: &mut Command) {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    let statements = |row: &str| -> u32 {
        text.lines()
            .find(|line| line.starts_with(row))
            .unwrap()
            .split_whitespace()
            .nth(2)
            .unwrap()
            .parse()
            .unwrap()
    };
    assert!(statements("enabled") * 3 < statements("disabled"), "{text}");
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
    struct Server(Child);
    impl Drop for Server {
        fn drop(&mut self) {
            self.0.kill().unwrap();
            self.0.wait().unwrap();
        }
    }
    let mut server = Server(shop().arg("--serve").stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(server.0.stdout.take().unwrap()).lines();
    let url = lines.next().unwrap().unwrap().replace("Serving ", "");
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    let get =
        async |path| client.get(format!("{url}{path}")).send().await.unwrap().text().await.unwrap();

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
