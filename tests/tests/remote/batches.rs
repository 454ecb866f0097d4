//! Batches in the remote tier.

use std::collections::HashMap;

use behaviour_tests::{Down, MapStore, Row, Table, Trouble, eventually, paused, timed, wait};
use cache_runtime::remote::RedisStore;
use cache_runtime::{cached_query, invalidate, refresh};
use test_servers::Redis;

use crate::on;

#[cached_query(ttl = "1m", swr = "1m", batch(id in ids), tags = ["row:{id}"], remote, skip(table))]
async fn by_ids(table: &Table, ids: &[u64]) -> Result<HashMap<u64, Row>, Down> {
    table.select(ids).await
}

#[test]
fn processes_share_each_id_and_its_invalidations() {
    paused(async |_| {
        let (store, table) = (MapStore::default(), Table::default());
        let version = async |ids: &[u64]| {
            let rows = store.cache().enter(by_ids(&table, ids)).await.unwrap();
            ids.iter().map(|id| rows.get(id).map(|row| row.1)).collect::<Vec<_>>()
        };
        version(&[1, 2, 3, 4, 404]).await;
        table.db.write();
        store.cache().invalidate_tag("row:1").await.unwrap();
        store.cache().enter(invalidate(by_ids(&table, &[2]))).await.unwrap();
        store.cache().enter(refresh(by_ids(&table, &[3]))).await.unwrap();
        assert_eq!(version(&[1, 2, 3, 4, 404]).await, [Some(1), Some(1), Some(1), Some(0), None]);
        assert_eq!(table.queries(), [vec![1, 2, 3, 4, 404], vec![3], vec![1, 2]]);
    });
}

#[test]
fn a_refresh_takes_what_another_process_has_loaded() {
    paused(async |_| {
        let (store, table) = (MapStore::default(), Table::default());
        let (one, other) = (store.cache(), store.cache());
        for pause in [70.0, 1.0] {
            one.enter(by_ids(&table, &[1, 2])).await.unwrap();
            wait(1.0).await;
            other.enter(by_ids(&table, &[1, 2])).await.unwrap();
            table.db.write();
            wait(pause).await;
        }
        assert_eq!(other.enter(by_ids(&table, &[1, 2])).await.unwrap()[&2], (2, 1));
        assert_eq!(table.queries().len(), 2);
    });
}

#[test]
fn a_store_that_hangs_costs_a_batch_one_timeout() {
    paused(async |_| {
        let (store, table, ids) =
            (MapStore::default(), Table::default(), (0..3000).collect::<Vec<_>>());
        store.set_trouble(Trouble::Hangs);
        let (rows, seconds) = timed(store.cache().enter(by_ids(&table, &ids))).await;
        assert_eq!((rows.unwrap().len(), seconds), (100, 1));
    });
}

#[test]
fn a_hundred_ids_take_as_many_round_trips_as_one() {
    paused(async |_| {
        let (store, table) = (MapStore::default(), Table::default());
        store.set_trouble(Trouble::ReadsSlowly);
        let time = async |ids: Vec<u64>| {
            let (cache, began) = (store.cache(), tokio::time::Instant::now());
            let rows = cache.enter(by_ids(&table, &ids)).await.unwrap();
            assert_eq!(
                (rows.len(), cache.stats().total.errors),
                (ids.iter().filter(|&&id| id < 100).count(), 0)
            );
            began.elapsed().as_millis() / 500
        };
        let miss = time(vec![404]).await;
        assert_eq!(time((0..100).collect()).await, miss);
        assert_eq!(time((0..100).collect()).await, 1);
    });
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_long_list_goes_through_a_cluster() {
    let (nodes, table, ids) = (Redis::cluster(), Table::default(), (0..2500).collect::<Vec<_>>());
    let process = || on(RedisStore::cluster(nodes.iter().map(Redis::url)).unwrap());
    let (one, other) = (process(), process());
    for cache in [&one, &other] {
        assert_eq!(cache.enter(by_ids(&table, &ids)).await.unwrap().len(), 100);
    }
    assert_eq!((table.queries().len(), other.stats().total.remote), (1, 2500));
    table.db.write();
    one.invalidate_tag("row:7").await.unwrap();
    let has_news = async || {
        other.enter(by_ids(&table, &[7, 8])).await.unwrap() == [(7, (7, 1)), (8, (8, 0))].into()
    };
    eventually("the other process loads that id again", has_news).await;
}
