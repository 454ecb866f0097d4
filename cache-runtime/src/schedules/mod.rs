//! The real read path under the thread schedules that `shuttle` picks. Any lock, and any atomic of
//! an invalidation, is a point at which another thread may run.

mod batches;
mod model;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::FutureExt;
use shuttle::future::{block_on, yield_now};
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Config, Runner, thread};

use crate::query::Query;
use crate::{Cache, control, observe, scope};

fn schedules() -> usize {
    std::env::var("SCHEDULES").map_or(400, |number| number.parse().unwrap())
}

fn explore(test: impl Fn(&Db) + Clone + Send + Sync + 'static) {
    explore_from(1, schedules(), test);
}

fn explore_from(seed: u64, schedules: usize, test: impl Fn(&Db) + Clone + Send + Sync + 'static) {
    let mut config = Config::new();
    config.stack_size = 1 << 20;
    config.silence_warnings = true;
    let run = move || {
        // One shard, and a clock that stands still, keep a schedule short and repeatable.
        let now = std::time::Instant::now();
        test(&Db {
            cache: Cache::builder().max_entries(8).clock(move || now).build(),
            state: Arc::default(),
        });
    };
    Runner::new(RandomScheduler::new_from_seed(seed, schedules), config.clone()).run(run.clone());
    Runner::new(PctScheduler::new_from_seed(seed, 3, schedules), config).run(run);
}

#[derive(Clone)]
struct Db {
    cache: Cache,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    version: AtomicU64,
    /// The version whose invalidation has returned.
    floor: AtomicU64,
    loads: AtomicU64,
}

impl Db {
    fn query(&self, key: &str) -> Query {
        self.cache.query(key).ttl(Duration::MAX)
    }

    async fn load(&self) -> u64 {
        self.state.loads.fetch_add(1, SeqCst);
        let version = self.state.version.load(SeqCst);
        yield_now().await;
        version
    }

    async fn tagged(&self) -> u64 {
        self.query("row").tags(["tag"]).get_or_load(|| self.load()).await
    }

    async fn tagged_late(&self) -> u64 {
        self.query("row").get_or_load(|| self.load().inspect(|_| control::add_tag("tag"))).await
    }

    async fn nested(&self) -> u64 {
        self.query("page").get_or_load(|| self.tagged()).await
    }

    /// Under `observe`, a hit takes the full way through the reader.
    async fn observed(&self) -> u64 {
        observe(self.tagged()).await.0
    }

    /// Inside a body, a hit takes its entry along.
    async fn in_a_body(&self) -> u64 {
        self.query("page").bypass_if(true).get_or_load(|| self.tagged()).await
    }

    fn spawn<T: Send + 'static>(
        &self,
        task: impl AsyncFnOnce(&Self) -> T + Send + 'static,
    ) -> thread::JoinHandle<T> {
        let db = self.clone();
        thread::spawn(move || block_on(task(&db)))
    }
}

#[test]
fn one_load_serves_all_who_miss_together() {
    explore(|db| {
        let callers: Vec<_> = (0..3).map(|_| db.spawn(Db::tagged)).collect();
        assert!(callers.into_iter().all(|caller| caller.join().unwrap() == 0));
        assert_eq!(db.state.loads.load(SeqCst), 1);
    });
}

#[test]
fn a_cancelled_load_is_handed_to_one_waiter() {
    explore(|db| {
        let cancelled = db.spawn(async |db| {
            db.query("row").get_or_load(std::future::pending::<u64>).now_or_never()
        });
        let callers: Vec<_> = (0..2).map(|_| db.spawn(Db::tagged)).collect();
        assert!(callers.into_iter().all(|caller| caller.join().unwrap() == 0));
        cancelled.join().unwrap();
        assert_eq!(db.state.loads.load(SeqCst), 1);
    });
}

/// Two readers, one of them in a scope, against one write and its invalidation.
fn race(
    is_warm: bool,
    read: impl AsyncFn(&Db) -> u64 + Copy + Send + Sync + 'static,
    invalidate: impl AsyncFn(&Db) + Copy + Send + Sync + 'static,
) {
    explore(move |db| {
        if is_warm {
            block_on(db.tagged());
        }
        let check = async move |db: &Db| {
            let floor = db.state.floor.load(SeqCst);
            assert!(read(db).await >= floor, "a value has outlived its invalidation");
        };
        let writer = db.spawn(async move |db| {
            db.state.version.store(1, SeqCst);
            invalidate(db).await;
            db.state.floor.store(1, SeqCst);
        });
        let reader = db.spawn(check);
        block_on(scope(async {
            check(db).await;
            writer.join().unwrap();
            check(db).await;
        }));
        reader.join().unwrap();
        block_on(check(db));
    });
}

async fn by_tag(db: &Db) {
    db.cache.invalidate_tag("tag").await.unwrap();
}

#[test]
fn a_tag_is_final_against_a_finishing_load() {
    race(false, Db::tagged, by_tag);
    race(false, Db::tagged_late, by_tag);
}

#[test]
fn a_tag_is_final_against_a_load_that_builds_on_a_hit() {
    race(true, Db::nested, by_tag);
}

#[test]
fn clear_is_final() {
    race(true, Db::nested, async |db| db.cache.clear().await.unwrap());
}

#[test]
fn a_key_is_final_against_a_finishing_load_and_against_a_scope_that_is_reading_it() {
    let by_key = async |db: &Db| db.query("row").invalidate().await.unwrap();
    race(false, Db::tagged, by_key);
    race(true, Db::tagged, by_key);
    race(true, Db::in_a_body, by_key);
    race(true, Db::observed, by_key);
}

#[test]
fn set_is_final() {
    for is_warm in [false, true] {
        race(is_warm, Db::tagged, async |db| db.query("row").set(1_u64).await.unwrap());
    }
}
