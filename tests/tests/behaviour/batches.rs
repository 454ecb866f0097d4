//! `batch(..)`: an entry for each id, and one run for those that are missing.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use behaviour_tests::{
    Db, Down, Row, Table, assert_faults, drain, paused, paused_with, secs, timed, wait,
};
use cache_runtime::{
    Cache, Error, Event, Source, bypass, cached_query, control, invalidate, observe, peek, refresh,
    scope,
};
use futures_util::FutureExt;
use tokio::join;

type Found = Result<HashMap<u64, Row>, Down>;

#[cached_query(ttl = "1m", none_ttl = "5s", batch(id in ids), tags = ["row:{id}"], skip(table))]
async fn by_ids(table: &Table, _org: u32, ids: &[u64]) -> Found {
    table.select(ids).await
}

fn rows(found: Found) -> Vec<Row> {
    BTreeMap::from_iter(found.unwrap()).into_values().collect()
}

#[test]
fn the_body_gets_each_missing_id_once() {
    paused(async |cache| {
        let table = Table::default();
        assert_eq!(rows(by_ids(&table, 1, &[3, 1, 3, 2]).await), [(1, 0), (2, 0), (3, 0)]);
        table.db.write();
        assert_eq!(rows(by_ids(&table, 1, &[2, 4, 1]).await), [(1, 0), (2, 0), (4, 1)]);
        assert_eq!(rows(by_ids(&table, 1, &[4, 4, 3]).await), [(3, 0), (4, 1)]);
        assert_eq!(rows(by_ids(&table, 1, &[]).await), []);
        assert_eq!(rows(by_ids(&table, 2, &[1]).await), [(1, 1)]);
        assert_eq!(table.queries(), [vec![3, 1, 2], vec![4], vec![1]]);

        let total = cache.stats().total;
        assert_eq!((total.miss, total.local, total.update, cache.len()), (5, 4, 5, 5));
    });
}

#[test]
fn an_absent_id_is_cached_for_none_ttl() {
    paused(async |_| {
        let table = Table::default();
        for seconds in [4.0, 2.0, 0.0] {
            assert_eq!(rows(by_ids(&table, 1, &[1, 404]).await), [(1, 0)]);
            wait(seconds).await;
        }
        assert_eq!(table.queries(), [vec![1, 404], vec![404]]);
    });
}

#[test]
fn rows_come_in_the_order_of_the_ids_and_then_of_the_body() {
    #[cached_query(ttl = "1m", batch(post in posts, by = |comment| comment.0))]
    async fn comments(posts: Vec<u8>) -> Vec<(u8, char)> {
        let all = [(1, 'b'), (2, 'c'), (3, 'd'), (1, 'a'), (3, 'e')];
        all.into_iter().filter(|(post, _)| posts.contains(post)).collect()
    }
    paused(async |_| {
        let expected = [(3, 'd'), (3, 'e'), (2, 'c'), (1, 'b'), (1, 'a')];
        comments(vec![3, 1]).await;
        for _ in 0..2 {
            assert_eq!(comments(vec![3, 2, 9, 3, 1]).await, expected);
        }
        assert_eq!(bypass(comments(vec![3, 2, 9, 3, 1])).await, expected);
    });
}

#[test]
fn an_id_that_was_not_asked_for_is_returned_and_nothing_is_stored() {
    #[cached_query(ttl = "1m", batch(name in names, by = |row| row.0))]
    async fn users(names: &[String]) -> Vec<(String, u8)> {
        names.iter().rev().map(|name| (name.to_lowercase(), 1)).collect()
    }
    #[cached_query(ttl = "1m")]
    async fn page() -> Vec<String> {
        users(&["ADA".into(), "bob".into()]).await.into_iter().map(|row| row.0).collect()
    }
    paused(async |cache| {
        let mut events = cache.subscribe();
        assert_eq!(page().await, ["bob", "ada"]);
        assert_faults!(events, [(_, Error::UnexpectedId)]);
        assert!(cache.is_empty());
    });
}

#[test]
fn an_id_that_was_not_asked_for_comes_once_if_the_call_has_it_already() {
    #[cached_query(ttl = "1m", batch(name in names, by = |name| *name))]
    async fn users(names: &[String]) -> Vec<String> {
        names.iter().map(|name| name.to_lowercase()).collect()
    }
    paused(async |_| {
        users(&["bob".into()]).await;
        assert_eq!(users(&["Ada".into(), "bob".into(), "Bob".into()]).await, ["bob", "ada"]);
    });
}

#[test]
fn each_id_has_its_own_tag_and_all_have_those_of_nested_calls() {
    #[cached_query(ttl = "1m", tags = ["settings"])]
    async fn settings() {}

    #[cached_query(ttl = "1m", batch(id in ids), tags = ["row:{id}"], skip(table))]
    async fn composed(table: &Table, ids: &[u64]) -> Found {
        settings().await;
        table.select(ids).await
    }
    #[cached_query(ttl = "1m", skip(table))]
    async fn page(table: &Table, id: u64) -> Vec<Row> {
        rows(composed(table, &[id]).await)
    }
    paused(async |cache| {
        let table = Table::default();
        composed(&table, &[1, 2, 3]).await.unwrap();
        join!(page(&table, 1), page(&table, 2));
        table.db.write();
        cache.invalidate_tag("row:2").await.unwrap();
        assert_eq!(join!(page(&table, 1), page(&table, 2)), (vec![(1, 0)], vec![(2, 1)]));
        cache.invalidate_tag("settings").await.unwrap();
        assert_eq!(page(&table, 1).await, [(1, 1)]);
        composed(&table, &[1, 2, 3]).await.unwrap();
        assert_eq!(table.queries(), [vec![1, 2, 3], vec![2], vec![1], vec![2, 3]]);
    });
}

#[test]
fn an_invalidation_during_a_run_costs_only_its_own_id() {
    paused(async |cache| {
        let table = Table::slow(2);
        let write = async {
            wait(1.0).await;
            table.db.write();
            cache.invalidate_tag("row:1").await.unwrap();
            invalidate(by_ids(&table, 1, &[2])).await.unwrap();
        };
        join!(by_ids(&table, 1, &[1, 2, 3]), write).0.unwrap();
        assert_eq!(rows(by_ids(&table, 1, &[1, 2, 3]).await), [(1, 1), (2, 1), (3, 0)]);
    });
}

#[test]
fn overlapping_batches_run_side_by_side_and_share_their_ids() {
    paused(async |cache| {
        let table = Table::slow(1);
        let all = async {
            join!(
                by_ids(&table, 1, &[1, 2]),
                by_ids(&table, 1, &[2, 3]),
                by_ids(&table, 1, &[3, 1])
            )
        };
        let ((_, second, third), seconds) = timed(all).await;
        assert_eq!(
            (rows(second), rows(third), seconds),
            (vec![(2, 0), (3, 0)], vec![(1, 0), (3, 0)], 1)
        );
        assert_eq!((table.queries(), cache.stats().total.wait), (vec![vec![1, 2], vec![3]], 3));
    });
}

#[test]
fn a_batch_loads_the_ids_of_a_load_that_is_cancelled_or_hangs() {
    paused(async |_| {
        let table = Table::slow(2);
        let cancelled = tokio::time::timeout(secs(1), by_ids(&table, 1, &[1, 2]));
        assert_eq!(rows(join!(biased; cancelled, by_ids(&table, 1, &[2, 3])).1).len(), 2);
        assert_eq!(table.queries(), [vec![1, 2], vec![3], vec![2]]);

        let (hung, ids) = (Table::slow(9999), (10..20).collect::<Vec<_>>());
        let mut hangs = Box::pin(by_ids(&hung, 1, &ids));
        assert!((&mut hangs).now_or_never().is_none());
        assert_eq!(timed(by_ids(&table, 1, &ids)).await.1, 32);
    });
}

#[test]
fn a_waiter_gets_an_error_only_from_a_run_of_its_own_ids() {
    #[cached_query(ttl = "1m", batch(id in ids), skip(table))]
    async fn picky(table: &Table, ids: &[u64]) -> Result<HashMap<u64, Row>, String> {
        let rows = table.select(ids).await.unwrap();
        if ids.contains(&13) { Err("13".into()) } else { Ok(rows) }
    }
    paused(async |_| {
        let table = Table::slow(1);
        let all =
            join!(biased; picky(&table, &[1, 13]), picky(&table, &[13, 1]), picky(&table, &[1]));
        assert!(all.0.is_err() && all.1.is_err() && all.2.is_ok());
        assert_eq!(table.queries(), [vec![1, 13], vec![1]]);
    });
}

#[test]
fn a_body_that_cannot_run_twice_waits_first() {
    #[cached_query(ttl = "1m", batch(id in ids), skip(table))]
    async fn once(table: &mut Table, ids: &[u64]) -> Found {
        table.select(ids).await
    }
    paused(async |_| {
        for (is_down, expected) in [(false, vec![3]), (true, vec![2, 3])] {
            let (mut first, mut second) = (Table::slow(1), Table::slow(1));
            first.db.set_down(is_down);
            let both =
                async { join!(biased; once(&mut first, &[1, 2]), once(&mut second, &[2, 3])) };
            assert_eq!(rows(Cache::new().enter(both).await.1).len(), 2);
            assert_eq!(second.queries(), [expected]);
        }
    });
}

#[test]
fn a_body_that_asks_for_its_own_id_does_not_wait_for_itself() {
    #[cached_query(ttl = "1m", batch(id in ids), skip(depth))]
    async fn again(depth: u8, ids: &[u64]) -> BTreeMap<u64, u8> {
        if depth == 0 {
            Box::pin(again(1, ids)).await
        } else {
            ids.iter().map(|&id| (id, depth)).collect()
        }
    }
    paused(async |_| assert_eq!(timed(again(0, &[7])).await, ([(7, 1)].into(), 0)));
}

#[test]
fn modes_act_on_the_ids_of_the_call() {
    paused(async |_| {
        let table = Table::default();
        by_ids(&table, 1, &[1, 2, 3]).await.unwrap();
        table.db.write();
        assert_eq!(peek(by_ids(&table, 1, &[1, 2])).await.map(rows), Some(vec![(1, 0), (2, 0)]));
        assert!(peek(by_ids(&table, 1, &[1, 4])).await.is_none());
        invalidate(by_ids(&table, 1, &[])).await.unwrap();
        invalidate(by_ids(&table, 1, &[1, 5])).await.unwrap();
        assert_eq!(rows(refresh(by_ids(&table, 1, &[2])).await), [(2, 1)]);
        assert_eq!(rows(by_ids(&table, 1, &[1, 2, 3]).await), [(1, 1), (2, 1), (3, 0)]);
        assert_eq!(table.queries(), [vec![1, 2, 3], vec![2], vec![1]]);
    });
}

#[test]
fn a_scope_keeps_each_id() {
    #[cached_query(batch(id in ids), skip(table))]
    async fn per_request(table: &Table, ids: &[u64]) -> Found {
        table.select(ids).await
    }
    paused(async |cache| {
        let table = Table::default();
        for _ in 0..2 {
            scope(async {
                (
                    per_request(&table, &[1, 2]).await.unwrap(),
                    per_request(&table, &[2, 3]).await.unwrap(),
                )
            })
            .await;
        }
        assert_eq!(table.queries(), [vec![1, 2], vec![3], vec![1, 2], vec![3]]);
        assert_eq!((cache.stats().total.scope, cache.len()), (2, 0));
    });
}

#[test]
fn stale_ids_are_refreshed_in_one_run() {
    #[cached_query(ttl = "10s", swr = "1m", batch(id in ids), skip(table))]
    async fn stale(table: &Table, ids: &[u64]) -> Found {
        table.select(ids).await
    }
    paused(async |cache| {
        let table = Table::slow(1);
        stale(&table, &[1, 2, 3]).await.unwrap();
        table.db.write();
        wait(20.0).await;
        let (found, seconds) = timed(stale(&table, &[1, 2])).await;
        assert_eq!((rows(found), seconds), (vec![(1, 0), (2, 0)], 0));
        wait(0.1).await;
        assert_eq!(rows(stale(&table, &[2, 3, 4]).await), [(2, 0), (3, 0), (4, 1)]);
        wait(2.0).await;
        assert_eq!(rows(stale(&table, &[1, 2, 3]).await), [(1, 1), (2, 1), (3, 1)]);
        assert_eq!(table.queries(), [vec![1, 2, 3], vec![1, 2], vec![4], vec![3]]);
        assert_eq!((cache.stats().total.background, cache.stats().total.errors), (3, 0));
    });
}

#[test]
fn the_fallback_answers_if_it_covers_every_missing_id() {
    #[cached_query(ttl = "10s", fallback = "1m", batch(id in ids), skip(table))]
    async fn covered(table: &Table, ids: &[u64]) -> Found {
        table.select(ids).await
    }
    paused(async |_| {
        let table = Table::default();
        covered(&table, &[1, 404]).await.unwrap();
        wait(20.0).await;
        covered(&table, &[2]).await.unwrap();
        table.db.set_down(true);
        let (found, source) = observe(covered(&table, &[1, 2, 404])).await;
        assert_eq!((rows(found), source), (vec![(1, 0), (2, 0)], Some(Source::Fallback)));
        assert_eq!(observe(covered(&table, &[1, 3])).await, (Err(Down), Some(Source::Miss)));
    });
}

#[test]
fn ids_that_are_built_from_a_nested_fallback_last_a_second() {
    #[cached_query(ttl = "10s", fallback = "1m", skip(db))]
    async fn version(db: &Db) -> Result<u64, Down> {
        db.try_read().await
    }
    #[cached_query(ttl = "1h", batch(id in ids, by = |row| row.0), skip(db))]
    async fn stamped(db: &Db, ids: &[u64]) -> Vec<Row> {
        let version = version(db).await.unwrap();
        ids.iter().map(|&id| (id, version)).collect()
    }
    paused(async |_| {
        let db = Db::new();
        version(&db).await.unwrap();
        wait(20.0).await;
        db.write();
        db.set_down(true);
        stamped(&db, &[1, 2]).await;
        db.set_down(false);
        assert_eq!(stamped(&db, &[1, 2]).await, [(1, 0), (2, 0)]);
        wait(1.1).await;
        assert_eq!(stamped(&db, &[1, 2]).await, [(1, 1), (2, 1)]);
    });
}

#[test]
fn a_run_takes_one_permit_and_each_id_one_entry_and_its_share_of_the_time() {
    #[cached_query(ttl = "1m", concurrency = 1, max_entries = 4, name = "limited", batch(id in ids), skip(table))]
    async fn limited(table: &Table, ids: &[u64]) -> Found {
        table.select(ids).await
    }
    paused(async |cache| {
        let table = Table::slow(3);
        let both = async { join!(limited(&table, &[1, 2, 3]), limited(&table, &[4, 5, 6])) };
        assert_eq!((timed(both).await.1, table.db.most_at_once(), cache.len()), (6, 1, 4));
        assert_eq!(cache.stats().usage["limited"].load_time, secs(6));
    });
}

#[test]
fn the_body_decides_for_every_id_of_its_run() {
    #[cached_query(ttl = "1m", batch(id in ids), cache_if = Option::is_some, skip(table, control))]
    async fn decides(table: &Table, control: fn(), ids: &[u64]) -> Found {
        control();
        table.select(ids).await
    }
    paused(async |cache| {
        let table = Table::default();
        decides(&table, control::no_store, &[1, 2]).await.unwrap();
        assert!(cache.is_empty());
        decides(&table, || control::set_ttl(secs(5)), &[1, 2, 404]).await.unwrap();
        assert_eq!(cache.len(), 2);
        wait(6.0).await;
        assert!(peek(decides(&table, || (), &[2])).await.is_none());

        let mut events = cache.subscribe();
        let many = || (0..2000).for_each(control::add_tag);
        decides(&table, many, &(0..1000).collect::<Vec<_>>()).await.unwrap();
        assert_faults!(events, [(_, Error::TooManyTags)]);
        assert!(peek(decides(&table, || (), &[2])).await.is_none());
    });
}

#[test]
fn the_audit_finds_the_id_that_differs() {
    #[cached_query(ttl = "1m", batch(id in ids), skip(db))]
    async fn audited(db: &Db, ids: &[u64]) -> HashMap<u64, u64> {
        let version = db.read().await;
        ids.iter().map(|&id| (id, if id == 2 { version } else { 0 })).collect()
    }
    paused_with(Cache::builder().audit(1.0), async |cache| {
        let (db, mut events) = (Db::new(), cache.subscribe());
        audited(&db, &[1, 2]).await;
        db.write();
        assert_eq!(audited(&db, &[1, 2, 3]).await[&2], 0);
        let total = cache.stats().total;
        assert_eq!((total.audited, total.mismatched, total.local, db.reads()), (2, 1, 2, 3));
        assert!(matches!(drain(&mut events)[..], [Event::Mismatch { .. }]));
    });
}

#[test]
fn a_list_past_the_limit_runs_uncached() {
    #[cached_query(ttl = "1m", batch(id in ids, by = |row| *row))]
    async fn echo(ids: Vec<u32>) -> Vec<u32> {
        ids.into_iter().rev().collect()
    }
    paused(async |cache| {
        let (ids, mut events) = ((0..250_001).collect::<Vec<_>>(), cache.subscribe());
        assert!(echo(ids.clone()).await == ids && cache.is_empty());
        assert_faults!(events, [(_, Error::TooManyIds)]);
        assert_eq!(cache.stats().total.bypassed, 250_001);
    });
}

#[test]
fn the_function_api_has_batches() {
    paused(async |cache| {
        let table = Table::default();
        let query = || cache.query_args("rows", &1_u8).ttl(secs(10));
        let batch = |ids: &[u64]| query().batch(ids.to_vec()).tag(|id| format!("row:{id}"));
        let load = async |ids: Vec<u64>| table.select(&ids).await;
        batch(&[1, 2, 3]).try_get_or_load(load).await.unwrap();
        cache.invalidate_tag("row:1").await.unwrap();
        batch(&[2]).invalidate().await.unwrap();
        query().vary(4_u64).set(Some((4_u64, 9_u64))).await.unwrap();
        assert_eq!(rows(batch(&[1, 2, 3, 4]).try_get_or_load(load).await)[3], (4, 9));
        assert_eq!(table.queries(), [vec![1, 2, 3], vec![1, 2]]);

        let stale = || {
            let table = table.clone();
            let load = move |ids: Vec<u64>| async move { rows(table.select(&ids).await) };
            query().swr(Duration::MAX).batch([6, 5]).by(|row: &Row| row.0).get_or_load(load)
        };
        stale().await;
        table.db.write();
        wait(20.0).await;
        assert_eq!(stale().await, [(6, 0), (5, 0)]);
        wait(1.0).await;
        assert_eq!(stale().await, [(6, 1), (5, 1)]);
    });
}
