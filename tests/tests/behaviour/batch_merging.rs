//! A batch's `wait`: calls that miss together share a run, and nothing else.

use std::collections::HashMap;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use behaviour_tests::{Down, Row, Table, paused, secs, timed, wait};
use cache_runtime::{Cache, bypass, cached_query, control, refresh, scope};
use futures_util::FutureExt;
use futures_util::future::join_all;
use tokio::join;

const FAILS: u64 = 13;
const PANICS: u64 = 14;
const IS_PRIVATE: u64 = 15;
const HAS_AN_ALIAS: u64 = 16;
const IS_REFUSED: u64 = 17;

#[cached_query(
    ttl = "1m",
    batch(id in ids, wait = "1s", max = 5),
    tags = ["row:{id}"],
    cache_if = |row| row.is_none_or(|row| row.0 != IS_REFUSED),
    skip(table)
)]
async fn by_ids(table: &Table, _org: u8, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
    let mut rows = table.select(ids).await?;
    assert!(!ids.contains(&PANICS), "as planned");
    if ids.contains(&IS_PRIVATE) {
        control::no_store();
    }
    rows.extend(ids.contains(&HAS_AN_ALIAS).then_some((99, (99, 0))));
    if ids.contains(&FAILS) { Err(Down) } else { Ok(rows) }
}

async fn ids(table: &Table, ids: &[u64]) -> Option<Vec<u64>> {
    let rows = AssertUnwindSafe(by_ids(table, 1, ids)).catch_unwind().await.ok()?.ok()?;
    let mut ids: Vec<_> = rows.into_keys().collect();
    ids.sort_unstable();
    Some(ids)
}

#[test]
fn calls_within_the_window_share_one_run_and_get_their_own_rows() {
    paused(async |cache| {
        let table = Table::default();
        let later = |seconds, id| {
            let table = &table;
            async move { (wait(seconds).await, ids(table, &[id]).await).1.unwrap() }
        };
        let all = join_all(
            [(0.0, 1), (0.4, 2), (0.6, 1), (0.8, 404), (1.5, 3)].map(|(at, id)| later(at, id)),
        );
        assert_eq!(all.await, [vec![1], vec![2], vec![1], vec![], vec![3]]);
        assert_eq!(table.queries(), [vec![1, 2, 404], vec![3]]);
        assert_eq!(timed(ids(&table, &[2, 404])).await, (Some(vec![2]), 0));
        assert_eq!((cache.stats().total.miss, cache.stats().total.update), (4, 4));
    });
}

#[test]
fn a_run_starts_early_at_max_and_no_list_is_split() {
    paused(async |_| {
        let table = Table::default();
        let lists: [&[u64]; 5] = [&[1, 2, 3], &[4, 5, 6], &[7, 8], &[20, 21, 22, 23, 24, 25], &[9]];
        let all = join_all(lists.map(|list| timed(ids(&table, list)))).await;
        assert!(all.iter().map(|(_, seconds)| *seconds).eq([0, 0, 0, 0, 1]));
        let mut queries = table.queries();
        queries.sort();
        assert_eq!(queries, [vec![1, 2, 3], vec![4, 5, 6, 7, 8], vec![9], lists[3].to_vec()]);
    });
}

#[test]
fn only_calls_that_could_share_a_load_merge() {
    #[cached_query(batch(id in ids, wait = "1s"), skip(table))]
    async fn per_request(table: &Table, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
        table.select(ids).await
    }
    paused(async |_| {
        let table = Table::default();
        let request = |first: u64| {
            let table = &table;
            scope(async move {
                join!(biased; async { per_request(table, &[first]).await }, async { per_request(table, &[first + 1]).await })
            })
        };
        let _ = join!(
            scope(by_ids(&table, 1, &[1])),
            scope(by_ids(&table, 1, &[2])),
            by_ids(&table, 2, &[3]),
            bypass(by_ids(&table, 1, &[4])),
            refresh(by_ids(&table, 1, &[5])),
            Cache::new().enter(by_ids(&table, 1, &[6])),
            request(7),
            request(9),
        );
        let mut queries = table.queries();
        queries.sort();
        assert_eq!(
            queries,
            [vec![1, 2], vec![3], vec![4], vec![5], vec![6], vec![7, 8], vec![9, 10]]
        );
    });
}

#[test]
fn after_a_shared_run_goes_wrong_each_call_runs_alone() {
    for (odd, its_own) in [
        (FAILS, None),
        (PANICS, None),
        (IS_PRIVATE, Some(vec![IS_PRIVATE])),
        (HAS_AN_ALIAS, Some(vec![HAS_AN_ALIAS, 99])),
        (IS_REFUSED, Some(vec![IS_REFUSED])),
    ] {
        paused(async |cache| {
            let (table, odd_list) = (Table::default(), [odd]);
            let all = join!(biased; ids(&table, &[1]), ids(&table, &odd_list), ids(&table, &[2]));
            assert_eq!(all, (Some(vec![1]), its_own, Some(vec![2])), "{odd}");
            assert_eq!(table.queries(), [vec![1, odd, 2], vec![1], vec![odd], vec![2]]);
            assert_eq!(cache.len(), 2);
        });
    }
}

#[test]
fn the_others_go_on_when_a_call_is_cancelled() {
    // The leader and a follower, in the window and in the body.
    for (cancelled, after, queries) in [
        (0, 500, vec![vec![2, 3]]),
        (0, 1500, vec![vec![1, 2, 3], vec![2, 3]]),
        (1, 500, vec![vec![1, 3]]),
        (1, 1500, vec![vec![1, 2, 3]]),
    ] {
        paused(async |_| {
            let table = Table::slow(1);
            let call = async |at: u64| {
                let limit = if at == cancelled { Duration::from_millis(after) } else { secs(9) };
                tokio::time::timeout(limit, ids(&table, &[at + 1])).await.ok().flatten()
            };
            let all = join_all((0..3).map(call)).await;
            assert!((0..3).map(|at| (at != cancelled).then(|| vec![at + 1])).eq(all));
            assert_eq!(table.queries(), queries);
        });
    }
}

#[test]
fn each_caller_inherits_the_tags_of_its_own_ids() {
    #[cached_query(ttl = "1m", skip(table))]
    async fn page(table: &Table, id: u64) -> u64 {
        by_ids(table, 1, &[id]).await.unwrap()[&id].1
    }
    paused(async |cache| {
        let table = Table::default();
        for (invalidated, versions) in [("none", (0, 0)), ("row:2", (0, 1)), ("row:1", (2, 1))] {
            cache.invalidate_tag(invalidated).await.unwrap();
            assert_eq!(join!(biased; page(&table, 1), page(&table, 2)), versions);
            table.db.write();
        }
        assert_eq!(table.queries(), [vec![1, 2], vec![2], vec![1]]);
    });
}

#[test]
fn a_shared_body_that_needs_a_followers_own_load_does_not_wait_for_it() {
    #[cached_query(ttl = "1m", skip(is_outer))]
    async fn page(is_outer: bool) -> usize {
        if is_outer { Box::pin(circular(&[2])).await.len() } else { 0 }
    }
    #[cached_query(ttl = "1m", batch(id in ids, by = |id| *id, wait = "1s"))]
    async fn circular(ids: &[u64]) -> Vec<u64> {
        page(false).await;
        ids.to_vec()
    }
    paused(async |_| {
        assert_eq!(
            timed(async { join!(biased; circular(&[1]), page(true)) }).await,
            ((vec![1], 1), 1)
        );
    });
}

#[test]
fn a_thousand_tasks_make_one_run_through_the_function_api() {
    paused(async |cache| {
        let table = Table::default();
        let tasks = (0..1000).map(|id| {
            let table = table.clone();
            let batch = cache.query("rows").ttl(secs(9)).batch([id]).wait(secs(1));
            tokio::spawn(
                batch.try_get_or_load(|ids: Vec<u64>| async move { table.select(&ids).await }),
            )
        });
        let (found, seconds) = timed(join_all(tasks)).await;
        assert_eq!(found.into_iter().map(|it| it.unwrap().unwrap().len()).sum::<usize>(), 100);
        assert_eq!((table.queries().len(), seconds), (1, 0));
    });
}

#[test]
fn calls_merge_without_a_timer() {
    let (table, runtime) =
        (Table::default(), tokio::runtime::Builder::new_current_thread().build().unwrap());
    runtime.block_on(
        Cache::new().enter(async { join!(biased; ids(&table, &[1]), ids(&table, &[2])) }),
    );
    assert_eq!(table.queries(), [vec![1, 2]]);
}

#[test]
fn the_caller_of_a_follower_is_not_stored_without_the_tags_of_the_run() {
    #[cached_query(ttl = "1m", batch(id in ids, wait = "1s"))]
    async fn many_tags(ids: &[u64]) -> HashMap<u64, u64> {
        (0..10_001).for_each(control::add_tag);
        ids.iter().map(|&id| (id, id)).collect()
    }
    #[cached_query(ttl = "1m")]
    async fn page(id: u64) -> usize {
        many_tags(&[id]).await.len()
    }
    paused(async |_| {
        assert_eq!(join!(page(1), page(2)), (1, 1));
        assert_eq!(cache_runtime::peek(page(2)).await, None);
    });
}

#[test]
fn an_unexpected_id_of_a_bypassed_run_keeps_its_cached_caller_from_being_stored() {
    #[cached_query(ttl = "1m", batch(id in ids), tags = [id], bypass_if = true)]
    async fn aliased(ids: &[u64]) -> HashMap<u64, u64> {
        ids.iter().map(|&id| (id + 1, id)).collect()
    }
    #[cached_query(ttl = "1m")]
    async fn page() -> usize {
        aliased(&[1]).await.len()
    }
    paused(async |cache| {
        assert_eq!(page().await, 1);
        assert_eq!((cache_runtime::peek(page()).await, cache.stats().total.errors), (None, 1));
    });
}

#[test]
fn one_max_wait_is_for_all_the_loads_that_a_batch_waits_for() {
    #[cached_query(ttl = "1m", batch(id in ids), max_wait = "10s", skip(seconds))]
    async fn slow(seconds: f64, ids: &[u64]) -> HashMap<u64, u64> {
        wait(seconds).await;
        ids.iter().map(|&id| (id, id)).collect()
    }
    paused(async |_| {
        let (.., (rows, seconds)) = join!(
            slow(9.0, &[1]),
            slow(18.0, &[2]),
            slow(27.0, &[3]),
            timed(slow(0.0, &[1, 2, 3]))
        );
        assert_eq!((rows.len(), seconds), (3, 10));
    });
}

#[cached_query(
    ttl = "10s",
    swr = "1m",
    retry_after = "5m",
    batch(id in ids, wait = "1s", max = 60),
    skip(table)
)]
async fn lagging(table: Table, ids: &[u64]) -> Result<HashMap<u64, Row>, String> {
    let rows = table.select(ids).await.unwrap();
    if ids.contains(&FAILS) && table.db.reads() > 1 { Err("unlucky".into()) } else { Ok(rows) }
}

#[test]
fn the_refreshes_of_calls_within_the_window_share_a_run() {
    paused(async |_| {
        let table = Table::default();
        let versions = async || -> Vec<u64> {
            let one = async |id| lagging(table.clone(), &[id]).await.unwrap()[&id].1;
            join_all((20..100).map(one)).await
        };
        versions().await;
        table.queries();
        table.db.write();
        wait(11.0).await;
        assert_eq!(timed(versions()).await, (vec![0; 80], 0));
        wait(1.5).await;
        assert_eq!(table.queries(), [(20..80).collect::<Vec<_>>(), (80..100).collect()]);
        assert_eq!((versions().await, table.was_spared()), (vec![1; 80], true));
    });
}

#[test]
fn the_error_of_a_shared_refresh_reaches_no_caller() {
    paused(async |_| {
        let table = Table::default();
        let both = || join_all([&[1], &[FAILS]].map(|ids| lagging(table.clone(), ids)));
        both().await;
        wait(11.0).await;
        for _ in 0..2 {
            assert!(both().await.iter().all(Result::is_ok));
            wait(2.0).await;
        }
        assert_eq!(table.queries(), [[1, FAILS]; 2], "the second refresh is paused");
        wait(60.0).await;
        assert!(lagging(table.clone(), &[1]).await.is_ok());
    });
}

#[test]
fn a_refresh_stops_with_its_cache() {
    paused(async |_| {
        let (cache, table) = (Cache::new(), Table::default());
        cache.enter(lagging(table.clone(), &[1])).await.unwrap();
        table.db.set_delay(secs(100));
        wait(11.0).await;
        cache.enter(lagging(table.clone(), &[1])).await.unwrap();
        wait(2.0).await;
        assert_eq!(table.db.running(), 1);
        drop(cache);
        wait(1.0).await;
        assert_eq!(table.db.running(), 0);
    });
}
