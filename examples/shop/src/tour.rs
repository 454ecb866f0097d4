//! The shop as its own customer: the same requests without the cache and with it, a write, an
//! outage, and a slow database.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use cache_runtime::Cache;
use futures_util::{StreamExt, TryStreamExt, stream};
use reqwest::{Client, StatusCode};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::db::{Db, PRODUCTS, SLOW, USERS};
use crate::routes::{SOFT_TIMEOUT, router};

const REQUESTS: usize = 1000;
const AT_ONCE: usize = 32;

struct Site {
    url: String,
    client: Client,
}

struct Page {
    status: StatusCode,
    x_cache: String,
    json: Value,
}

impl Site {
    async fn start(db: &Db, cache: &Cache, soft_timeout: Duration) -> Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let url = format!("http://{}", listener.local_addr()?);
        tokio::spawn(axum::serve(listener, router(db, cache, soft_timeout)).into_future());
        Ok(Self { url, client: Client::builder().no_proxy().build()? })
    }

    async fn get(&self, path: &str) -> Result<Page> {
        let response = self.client.get(format!("{}{path}", self.url)).send().await?;
        let x_cache =
            response.headers().get("x-cache").map_or(Ok("none"), |it| it.to_str())?.to_owned();
        Ok(Page {
            status: response.status(),
            x_cache,
            json: serde_json::from_slice(&response.bytes().await?).unwrap_or_default(),
        })
    }

    /// Prints a row of the table, and returns the answers.
    async fn browse(&self, db: &Db, title: &str) -> Result<Vec<Value>> {
        let visit = async |number: usize| {
            let path = match number % 10 {
                0 => "/bestsellers".into(),
                1..=3 => format!("/products/{}", number / 10 % PRODUCTS),
                _ => format!("/users/user{}@example.com", number / 10 % USERS),
            };
            let began = Instant::now();
            let page = self.get(&path).await?;
            ensure!(page.status.is_success(), "{path} gave {}", page.status);
            Ok((page.json, began.elapsed()))
        };
        let before = (db.statements(), db.saved_by_batches());
        let (answers, mut times): (Vec<_>, Vec<_>) =
            stream::iter(0..REQUESTS).map(visit).buffered(AT_ONCE).try_collect().await?;
        times.sort();
        let (statements, median, tail) =
            (db.statements() - before.0, times[REQUESTS / 2], times[REQUESTS * 99 / 100]);
        let saved = db.saved_by_batches() - before.1;
        println!("{title:<10}{REQUESTS:>9}{statements:>16}{saved:>18}{median:>11.1?}{tail:>11.1?}");
        Ok(answers)
    }
}

pub async fn run(db: &Db, cache: &Cache, has_trigger: bool) -> Result<()> {
    // A Redis may still hold the entries of an earlier run, on another database.
    if let Err(error) = cache.clear().await {
        println!("Going on with memory alone: {error}\n");
    }
    let plain = Site::start(db, &Cache::disabled(), SOFT_TIMEOUT).await?;
    let cached = Site::start(db, cache, SOFT_TIMEOUT).await?;
    println!(
        "{:<10}{:>9}{:>16}{:>18}{:>11}{:>11}",
        "cache", "requests", "SQL statements", "saved by batches", "median", "99th"
    );
    ensure!(
        plain.browse(db, "disabled").await? == cached.browse(db, "enabled").await?,
        "the answers differ"
    );
    println!("The answers agree.\n");

    write(&cached).await?;
    if has_trigger {
        write_behind_its_back(db, &cached).await?;
    }
    outage(db, &plain, &cached).await?;
    slow_database(db, &Site::start(db, cache, Duration::ZERO).await?, &cached).await?;
    println!("{}", cache.stats());
    Ok(())
}

async fn write(site: &Site) -> Result<()> {
    let before = site.get("/bestsellers").await?;
    let (id, stock) =
        (&before.json[0]["id"], before.json[0]["stock"].as_i64().context("no bestseller")?);
    let order = json!({ "user_id": 7, "product_id": id, "quantity": 2 }).to_string();
    site.client
        .post(format!("{}/orders", site.url))
        .header("content-type", "application/json")
        .body(order)
        .send()
        .await?
        .error_for_status()?;
    let after = site.get("/bestsellers").await?;
    println!(
        "GET  /bestsellers  X-Cache: {:<4}  product {id} has {stock} in stock",
        before.x_cache
    );
    println!("POST /orders       2 of them, in an SQL transaction");
    println!(
        "GET  /bestsellers  X-Cache: {:<4}  product {id} has {} in stock\n",
        after.x_cache, after.json[0]["stock"]
    );
    ensure!(after.json[0]["stock"] == stock - 2, "the read after the write is not fresh");
    Ok(())
}

async fn write_behind_its_back(db: &Db, site: &Site) -> Result<()> {
    let before = site.get("/bestsellers").await?.json;
    sqlx::query("UPDATE shop_products SET stock = stock + 100").execute(db.pool()?).await?;
    let began = Instant::now();
    while site.get("/bestsellers").await?.json == before {
        ensure!(began.elapsed() < Duration::from_secs(10), "the trigger's message has not come");
    }
    println!(
        "UPDATE shop_products, in plain SQL: /bestsellers has the new stock after {:.1?}\n",
        began.elapsed()
    );
    Ok(())
}

async fn outage(db: &Db, plain: &Site, cached: &Site) -> Result<()> {
    let before = cached.get("/products/3").await?;
    db.set_down(true);
    tokio::time::sleep(Duration::from_millis(1100)).await;
    let (without, with) = (plain.get("/products/3").await?, cached.get("/products/3").await?);
    db.set_down(false);
    println!("The database is down, and the entry for /products/3 has expired:");
    println!("  disabled  {}\n  enabled   {}, from the fallback\n", without.status, with.status);
    ensure!(
        without.status.is_server_error() && with.json == before.json,
        "the outage was not covered"
    );
    Ok(())
}

async fn slow_database(db: &Db, patient: &Site, cached: &Site) -> Result<()> {
    let cases = [
        ("no soft_timeout", patient, "/products/4"),
        ("soft_timeout = \"100ms\"", cached, "/products/5"),
    ];
    let mut before = Vec::new();
    for (_, site, path) in cases {
        before.push(site.get(path).await?.json);
    }
    db.set_slow(true);
    tokio::time::sleep(Duration::from_millis(1100)).await;
    println!("The database takes {SLOW:?}, and the entry for a product has expired:");
    for ((title, site, path), before) in cases.into_iter().zip(before) {
        let began = Instant::now();
        ensure!(site.get(path).await?.json == before, "{path} has changed");
        println!("  {title:<24}{:>5} ms", began.elapsed().as_millis());
    }
    println!();
    db.set_slow(false);
    Ok(())
}
