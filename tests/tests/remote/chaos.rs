//! Several caches read, write and invalidate while a cluster with replicas is resharded, failed over,
//! frozen and restarted. Each has a thread, a runtime and connections of its own, as a process would.
//!
//! `FAULT_SECONDS=600` makes the run longer, and `FAULT_SEED` chooses other faults.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::sleep;
use std::time::{Duration, Instant};

use behaviour_tests::{eventually, secs, wait};
use cache_runtime::remote::RedisStore;
use cache_runtime::{Cache, cached_query, invalidate};
use fastrand::Rng;
use futures_util::future::join_all;
use test_servers::{Redis, wait_until};

const ROWS: usize = 24;
type Versions = [AtomicU64; ROWS];

async fn select(rows: &Versions, id: usize) -> u64 {
    let version = rows[id].load(SeqCst);
    wait(0.002).await;
    version
}

#[cached_query(ttl = "1h", prefix = "rows", tags = ["row:{id}"], remote, skip(rows))]
async fn copied(rows: &Versions, id: usize) -> u64 {
    select(rows, id).await
}

#[cached_query(ttl = "1h", prefix = "rows", tags = ["row:{id}"], remote(local_ttl = "0s"), skip(rows))]
async fn uncopied(rows: &Versions, id: usize) -> u64 {
    select(rows, id).await
}

#[cached_query(ttl = "1h", remote, skip(rows))]
async fn nested(rows: &Versions, id: usize) -> u64 {
    copied(rows, id).await
}

async fn read(rows: &Versions, id: usize) -> u64 {
    match id % 3 {
        0 => copied(rows, id).await,
        1 => uncopied(rows, id).await,
        _ => nested(rows, id).await,
    }
}

/// `floors` has the versions whose invalidation has returned in this cache.
async fn work(
    cache: &Cache,
    rows: &Versions,
    floors: &Versions,
    mut rng: Rng,
    is_over: &AtomicBool,
) {
    while !is_over.load(SeqCst) {
        let (id, choice) = (rng.usize(..ROWS), rng.u8(..200));
        let step = async {
            if choice >= 10 {
                let floor = floors[id].load(SeqCst);
                let version = read(rows, id).await;
                return assert!(
                    version >= floor,
                    "row {id} is {version} after {floor} was invalidated"
                );
            }
            let version = rows[id].fetch_add(1, SeqCst) + 1;
            let _retried = match choice {
                0 => cache.invalidate_prefix("rows").await,
                1..5 if id % 3 != 2 => invalidate(read(rows, id)).await,
                _ => cache.invalidate_tag(&format!("row:{id}")).await,
            };
            floors[id].fetch_max(version, SeqCst);
        };
        tokio::time::timeout(secs(20), step).await.expect("a call hangs");
        wait(0.005).await;
    }
}

fn process(
    urls: &[String],
    rows: &Versions,
    seed: u64,
    stages: &[AtomicBool; 2],
    done: &AtomicU64,
) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let cache = Cache::builder().store(RedisStore::cluster(urls).unwrap()).build();
    runtime.block_on(cache.enter(async {
        let (floors, [is_over, have_all_stopped]) = (Versions::default(), stages);
        join_all(
            (0..3).map(|task| work(&cache, rows, &floors, Rng::with_seed(seed + task), is_over)),
        )
        .await;
        done.fetch_add(1, SeqCst);
        eventually("all have stopped writing", async || have_all_stopped.load(SeqCst)).await;
        let (began, agrees) =
            (Instant::now(), async |id| read(rows, id).await == rows[id].load(SeqCst));
        eventually("it agrees", async || join_all((0..ROWS).map(agrees)).await == [true; ROWS])
            .await;
        let total = cache.stats().total;
        assert!(total.local > 0 && total.remote > 0);
        println!(
            "agreed after {:.1?}: {} calls, {} hits, {} faults",
            began.elapsed(),
            total.calls(),
            total.hits(),
            total.errors
        );
        // The others may still need what this one has to send again.
        done.fetch_add(1, SeqCst);
        eventually("all agree", async || done.load(SeqCst) == 2 * PROCESSES).await;
    }));
}

const PROCESSES: u64 = 3;

fn is_primary(node: &Redis) -> bool {
    node.run::<String>("INFO replication").contains("role:master")
}

fn is_whole(nodes: &[Redis]) -> bool {
    let is_well = |node: &Redis| {
        let has = |command, text| node.try_run::<String>(command).is_ok_and(|it| it.contains(text));
        has("CLUSTER INFO", "cluster_state:ok")
            && !has("CLUSTER NODES", "fail")
            && (is_primary(node) || node.is_following())
    };
    nodes.iter().all(is_well) && nodes.iter().filter(|node| is_primary(node)).count() == 3
}

/// Moves the slot of a key that is in use, which is often that of the markers.
fn reshard(nodes: &[Redis], rng: &mut Rng) -> Option<()> {
    let mut primaries: Vec<_> = nodes.iter().filter(|node| is_primary(node)).collect();
    rng.shuffle(&mut primaries);
    let key =
        if rng.bool() { "{m}".into() } else { primaries[0].run::<Option<String>>("RANDOMKEY")? };
    let slot = primaries[0].run(&format!("CLUSTER KEYSLOT {key}"));
    let from =
        primaries.iter().position(|node| node.try_run::<()>(&format!("EXISTS {key}")).is_ok())?;
    let (from, to) = (primaries[from], primaries[(from + 1) % 3]);
    from.begin_migration(slot, to, 8).unwrap();
    sleep(secs(1));
    from.end_migration(slot, to).unwrap();
    Some(())
}

/// A failover runs in the background and may be given up, so it is asked for until it has happened.
fn promote(replica: &Redis, command: &str) {
    let mut asked: Option<Instant> = None;
    wait_until("the replica has taken over", || {
        if asked.is_none_or(|at| at.elapsed() > secs(6)) {
            asked = replica.try_run::<()>(command).ok().map(|()| Instant::now());
        }
        is_primary(replica)
    });
}

fn cause(fault: usize, nodes: &mut [Redis], rng: &mut Rng) -> &'static str {
    let at = rng.usize(..nodes.len());
    let like =
        |role| (at..nodes.len()).chain(0..at).find(|&it| is_primary(&nodes[it]) == role).unwrap();
    let (primary, replica) = (like(true), like(false));
    let outage = Duration::from_millis(rng.u64(300..4000));
    match fault {
        0 => reshard(nodes, rng).map_or("nothing", |()| "resharding"),
        1 => {
            promote(
                &nodes[replica],
                ["CLUSTER FAILOVER", "CLUSTER FAILOVER TAKEOVER"][rng.usize(..2)],
            );
            "failover"
        }
        2 => {
            nodes[primary].freeze();
            sleep(outage);
            nodes[primary].thaw();
            "freeze"
        }
        _ => {
            // It is refused while a replica is being sent a snapshot.
            wait_until("it has saved", || nodes[primary].try_run::<()>("SAVE").is_ok());
            sleep(secs(1));
            nodes[primary].kill();
            sleep(outage);
            nodes[primary].restart();
            "restart from a snapshot"
        }
    }
}

#[test]
#[ignore = "needs redis-server; `tests/run` installs it"]
fn no_call_hangs_none_reads_past_its_own_invalidation_and_all_agree_in_the_end() {
    struct SetOnDrop<'a>(&'a AtomicBool);
    impl Drop for SetOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let setting = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let (length, seed) = (secs(setting("FAULT_SECONDS", 20)), setting("FAULT_SEED", 1));
    let settings = ["--cluster-node-timeout", "1500", "--cluster-replica-validity-factor", "0"];
    let mut nodes = Redis::cluster_with(3, &settings);
    let urls: Vec<_> = nodes.iter().map(Redis::url).collect();
    let (rows, stages, done) =
        (Versions::default(), <[AtomicBool; 2]>::default(), AtomicU64::new(0));
    std::thread::scope(|threads| {
        let is_over = SetOnDrop(&stages[0]);
        for number in 0..PROCESSES {
            let (urls, rows, stages, done) = (&urls, &rows, &stages, &done);
            threads.spawn(move || process(urls, rows, 100 * seed + 10 * number, stages, done));
        }
        let (began, mut rng, mut faults) = (Instant::now(), Rng::with_seed(seed), [0, 1, 2, 3]);
        while began.elapsed() < length {
            rng.shuffle(&mut faults);
            for fault in faults {
                sleep(secs(1));
                wait_until("the cluster is whole", || is_whole(&nodes));
                println!("{:.0?}: {}", began.elapsed(), cause(fault, &mut nodes, &mut rng));
            }
        }
        drop(is_over);
        wait_until("all have stopped", || done.load(SeqCst) == PROCESSES);
        stages[1].store(true, SeqCst);
    });
}
