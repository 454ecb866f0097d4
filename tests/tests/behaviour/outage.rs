//! The simulated outage whose table is in the manual.

use std::time::Duration;

use behaviour_tests::{Db, paused, secs, timed_in_millis, wait};
use cache_runtime::spawn;
use futures_util::future::join_all;

const MANUAL: &str = include_str!("../../../docs/resilience.md");

#[derive(Clone, Copy, Default)]
struct Options {
    retry_after: bool,
    detach: bool,
    soft_timeout: bool,
}

/// The cells of one row: bodies, the median and 99th percentile wait, and callers who gave up.
fn simulate(options: Options, fails_after: Duration) -> String {
    let mut cells = String::new();
    paused(async |cache| {
        let db = Db::new();
        let call = || {
            let query = cache.query(()).ttl(secs(1)).fallback(secs(3600));
            let query = query.retry_after(secs(if options.retry_after { 5 } else { 0 }));
            let query =
                query.soft_timeout(Duration::from_millis(100 * u64::from(options.soft_timeout)));
            let (query, db) = (if options.detach { query.detach() } else { query }, db.clone());
            let load = query.try_get_or_load(move || async move { db.try_read().await });
            timed_in_millis(async { tokio::time::timeout(secs(2), load).await.is_err() })
        };
        call().await;
        db.set_down(true);
        db.set_delay(fails_after);
        wait(1.0).await;

        let mut callers = Vec::new();
        for _ in 0..600 {
            callers.push(spawn(call()));
            wait(0.1).await;
        }
        let (gave_up, mut waits): (Vec<_>, Vec<_>) =
            join_all(callers).await.into_iter().map(Result::unwrap).unzip();
        waits.sort_unstable();
        let gave_up = gave_up.into_iter().filter(|&it| it).count();
        // Where every leader gives up, the number depends on which waiter happens to take over.
        let bodies = match db.reads() - 1 {
            30.. if gave_up == 600 => "30 or more".into(),
            bodies => bodies.to_string(),
        };
        cells = format!("{bodies} | {} ms | {} ms | {gave_up}", waits[300], waits[594]);
    });
    cells
}

#[test]
fn the_manual_has_the_figures_of_the_simulation() {
    let none = Options::default();
    let rows = [
        ("None", none),
        ("`retry_after`", Options { retry_after: true, ..none }),
        ("`detach`", Options { detach: true, ..none }),
        ("`soft_timeout`", Options { soft_timeout: true, ..none }),
        (
            "`soft_timeout` and `retry_after`",
            Options { soft_timeout: true, retry_after: true, ..none },
        ),
    ];
    let mut table = Vec::new();
    for (backend, millis) in [("15 ms", 15), ("1.05 s", 1050), ("5.05 s", 5050)] {
        for (name, options) in rows {
            let cells = simulate(options, Duration::from_millis(millis));
            table.push(format!("| {backend} | {name} | {cells} |"));
        }
    }
    let table = table.join("\n");
    assert!(MANUAL.contains(&table), "the table is now:\n{table}");
}
