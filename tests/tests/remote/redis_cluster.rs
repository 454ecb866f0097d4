//! A cluster in which something is wrong with one slot or one node.

use behaviour_tests::{Db, assert_faults, eventually, secs};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, Source, invalidate, observe};
use test_servers::Redis;

use crate::{conformance, local, on, user};

fn store(nodes: &[Redis]) -> RedisStore {
    RedisStore::cluster(nodes.iter().map(Redis::url)).unwrap()
}

/// The slot of the shared markers is the third node's.
const MARKERS: u16 = 15_627;

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn everything_works_while_the_slot_of_the_markers_is_being_migrated() {
    let (nodes, db) = (Redis::cluster(), Db::new());
    assert_eq!(nodes[0].run::<u16>("CLUSTER KEYSLOT {m}"), MARKERS);
    let (a, b) = (on(store(&nodes)), on(store(&nodes)));
    let mut events = a.subscribe();
    let read = async |id| b.enter(async { (user(&db, id).await.unwrap(), local(&db).await) }).await;
    for id in 0..10 {
        read(id).await;
    }
    nodes[2].begin_migration(MARKERS, &nodes[0], 6).unwrap();
    for id in 0..10 {
        let (version, old) = (db.write(), read(id).await.0);
        assert_eq!(old, 0, "hits go on");
        a.invalidate_tag(&format!("user:{id}")).await.unwrap();
        a.invalidate_tag("local").await.unwrap();
        eventually("both have landed", async || read(id).await == (version, version)).await;
        assert_eq!(a.enter(observe(user(&db, id))).await, (Ok(version), Some(Source::Remote)));
    }
    assert_faults!(events, []);
    conformance::all(&|| store(&nodes)).await;
    nodes[2].end_migration(MARKERS, &nodes[0]).unwrap();
    a.check().await.unwrap();
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn the_other_nodes_go_on_while_one_is_frozen_or_dead_with_invalidations_waiting() {
    for is_dead in [false, true] {
        let (mut nodes, db) =
            (Redis::cluster_with(0, &["--cluster-node-timeout", "600000"]), Db::new());
        let process = || Cache::builder().store(store(&nodes).timeout(secs(1))).build();
        let (a, b) = (process(), process());
        let mut on_first = Vec::new();
        for id in 0..1200 {
            let before = nodes[0].run::<Vec<String>>("KEYS *}").len();
            a.enter(user(&db, id)).await.unwrap();
            on_first.push(nodes[0].run::<Vec<String>>("KEYS *}").len() > before);
        }
        let ids = |is_on_first| {
            (0..).zip(&on_first).filter(move |it| *it.1 == is_on_first).map(|it| it.0)
        };
        b.enter(local(&db)).await;
        if is_dead {
            nodes[0].kill();
        } else {
            nodes[0].freeze();
        }

        db.write();
        for id in ids(true) {
            a.enter(invalidate(user(&db, id))).await.unwrap_err();
        }
        for id in 0..1200 {
            let is_lost = on_first[usize::try_from(id).unwrap()];
            assert_eq!(a.enter(user(&db, id)).await, Ok(is_lost.into()));
        }
        let healthy = ids(false).next().unwrap();
        a.enter(invalidate(user(&db, healthy))).await.unwrap();
        a.invalidate_tag("local").await.unwrap();
        let both = async || b.enter(async { (user(&db, healthy).await, local(&db).await) }).await;
        eventually("they have landed", async || both().await == (Ok(1), 1)).await;

        if !is_dead {
            nodes[0].thaw();
            let has_landed = async || nodes[0].run::<Vec<String>>("KEYS *}").is_empty();
            eventually("the rest has landed", has_landed).await;
        }
    }
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_call_on_a_dead_node_is_still_dropped_from_the_memory_of_other_processes() {
    #[cache_runtime::cached_query(ttl = "1h", skip(db))]
    async fn row(db: &Db, _id: u8) -> u64 {
        db.read().await
    }
    let (mut nodes, db) =
        (Redis::cluster_with(0, &["--cluster-node-timeout", "600000"]), Db::new());
    let (a, b) = (on(store(&nodes)), on(store(&nodes)));
    let all =
        async || b.enter(futures_util::future::join_all((0..30).map(|id| row(&db, id)))).await;
    all().await;
    nodes[0].kill();
    db.write();
    let results =
        a.enter(futures_util::future::join_all((0..30).map(|id| invalidate(row(&db, id))))).await;
    assert!(results.iter().any(Result::is_err));
    eventually("all are dropped", async || all().await == [1; 30]).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn one_endpoint_that_refuses_commands_across_slots_needs_sharded() {
    let server = Redis::start_with(|| {
        let bus = test_servers::free_port().to_string();
        ["--cluster-enabled", "yes", "--cluster-port", &bus].map(String::from).into()
    });
    server.run::<()>("CLUSTER ADDSLOTSRANGE 0 16383");
    eventually("it is ready", async || server.try_run::<()>("GET key").is_ok()).await;
    let error = on(crate::open(&server)).check().await.unwrap_err().to_string();
    assert!(error.contains("read a key") && error.contains("same slot"), "{error}");
    on(crate::open(&server).sharded()).check().await.unwrap();
    crate::redis::everything(|| crate::open(&server).sharded()).await;
}

#[tokio::test]
#[ignore = "needs redis-server; `tests/run` installs it"]
async fn a_process_that_only_writes_and_has_gone_quiet_still_repeats_what_a_node_has_lost() {
    for (is_cluster, has_pubsub) in [(true, true), (false, true), (false, false)] {
        let mut nodes = if is_cluster { Redis::cluster() } else { vec![Redis::start()] };
        let process = || {
            let store = if is_cluster { store(&nodes) } else { crate::open(&nodes[0]) };
            on(if has_pubsub { store } else { store.without_pubsub() })
        };
        let (quiet, other, db) = (process(), process(), Db::new());
        let all = async || {
            other.enter(futures_util::future::join_all((0..30).map(|id| user(&db, id)))).await
        };
        all().await;
        nodes[0].run::<()>("SAVE");
        db.write();
        for id in 0..30 {
            if is_cluster {
                quiet.enter(invalidate(user(&db, id))).await.unwrap();
            } else {
                quiet.invalidate_tag(&format!("user:{id}")).await.unwrap();
            }
        }
        nodes[0].restart();
        eventually("it is up", async || other.check().await.is_ok()).await;
        eventually("no old value is left", async || all().await.iter().all(|it| *it == Ok(1)))
            .await;
    }
}
