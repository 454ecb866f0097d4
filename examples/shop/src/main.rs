//! `cargo run -p shop` takes a tour and exits. See `USAGE` for the rest.

mod db;
mod repos;
mod routes;
mod tour;

use std::env;

use anyhow::{Context, Result, bail};
use axum::routing::get;
use cache_runtime::Cache;
use cache_runtime::postgres::PgBroadcast;
use cache_runtime::remote::RedisStore;
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio::net::TcpListener;

use crate::db::Db;

const USAGE: &str = "usage: shop [--serve [--no-cache]]

  --serve       stay up on 127.0.0.1, with Prometheus metrics at /metrics
  --no-cache    with the cache disabled

  PORT          for --serve; the default is 3000
  DATABASE_URL  postgres://.. in place of a temporary SQLite file. Without Redis, it
                also carries the invalidations, and those of a trigger on the products
  REDIS_URL     redis://.. to share the cache between processes";

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = env::args().skip(1).collect();
    let (serves, caches) = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => (false, true),
        ["--serve"] => (true, true),
        ["--serve", "--no-cache"] | ["--no-cache", "--serve"] => (true, false),
        ["--help" | "-h"] => {
            println!("{USAGE}");
            return Ok(());
        }
        _ => bail!("{USAGE}"),
    };
    let folder = tempfile::tempdir()?;
    let sqlite = format!("sqlite://{}?mode=rwc", folder.path().join("shop.db").display());
    let url = env::var("DATABASE_URL").unwrap_or(sqlite);
    let db = Db::open(&url).await.context("cannot open the database")?;
    let has_trigger = caches && url.starts_with("postgres") && env::var("REDIS_URL").is_err();
    let cache = match env::var("REDIS_URL") {
        _ if !caches => Cache::disabled(),
        Ok(url) => Cache::builder().store(RedisStore::open(url)?.namespace("shop")).build(),
        Err(_) if has_trigger => {
            db.add_trigger().await.context("cannot add the trigger")?;
            Cache::builder().broadcast(PgBroadcast::open(url)?.channel("shop")).build()
        }
        Err(_) => Cache::new(),
    };

    if serves {
        serve(&db, &cache).await?;
    } else {
        tour::run(&db, &cache, has_trigger).await?;
    }
    if let Err(error) = cache.close().await {
        eprintln!("Some invalidations were not sent: {error}");
    }
    Ok(())
}

async fn serve(db: &Db, cache: &Cache) -> Result<()> {
    let metrics = PrometheusBuilder::new().install_recorder()?;
    let app = routes::router(db, cache, routes::SOFT_TIMEOUT)
        .route("/metrics", get(async move || metrics.render()));
    let port: u16 =
        env::var("PORT").map_or(Ok(3000), |port| port.parse()).context("PORT is not a port")?;
    let listener = TcpListener::bind(("127.0.0.1", port))
        .await
        .with_context(|| format!("cannot listen on port {port}; set PORT"))?;
    let url = format!("http://{}", listener.local_addr()?);
    println!(
        "Serving {url}\n  GET  /users/user7@example.com\n  GET  /products/3\n  GET  /bestsellers\n  GET  /metrics"
    );
    println!(r#"  POST /orders  {{"user_id": 7, "product_id": 3, "quantity": 1}}"#);
    axum::serve(listener, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    println!("\n{}", cache.stats());
    Ok(())
}
