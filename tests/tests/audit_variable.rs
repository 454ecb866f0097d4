//! `CACHE_AUDIT`, which a test can only set for another process: this one, run again.

use std::process::{Command, Output};

use behaviour_tests::Db;
use cache_runtime::{Cache, cached_query};

#[cached_query(ttl = "1m", name = "feed", skip(db))]
async fn feed(db: &Db) -> u64 {
    db.read().await
}

#[tokio::test]
async fn a_test_that_passes_with_a_stale_read() {
    let (db, unaudited) = (Db::new(), Cache::builder().audit(0.0).build());
    for _ in 0..2 {
        assert_eq!(unaudited.enter(feed(&db)).await, 0);
        println!("unaudited");
        assert_eq!(feed(&db).await, 0);
        db.write();
    }
    println!("mismatched {}", Cache::current().stats().total.mismatched);
}

fn run_with(value: &str) -> (bool, String) {
    let Output { status, stdout, stderr } = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "a_test_that_passes_with_a_stale_read", "--nocapture"])
        .env("CACHE_AUDIT", value)
        .output()
        .unwrap();
    (status.success(), String::from_utf8([stdout, stderr].concat()).unwrap())
}

#[test]
fn panic_fails_that_test_unless_the_builder_sets_a_share() {
    let (passes, text) = run_with("panic");
    assert!(!passes && text.contains("cache audit: `feed` answered from memory"), "{text}");
    assert_eq!(text.matches("unaudited").count(), 2, "{text}");
}

#[test]
fn a_share_only_counts() {
    let (passes, text) = run_with("1");
    assert!(passes && text.contains("mismatched 1"), "{text}");
}

#[test]
fn a_slip_is_named_on_standard_error() {
    let (passes, text) = run_with("pnaic");
    assert!(passes && text.contains(r#"CACHE_AUDIT is "pnaic""#), "{text}");
}
