//! Batches and `sync` callers under the same schedules. `shuttle` fails a schedule that deadlocks.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::FutureExt;
use shuttle::thread;

use super::{Db, by_tag, explore, race};
use crate::{cache_invalidate, cached_query};

impl Db {
    async fn rows(&self, ids: &[u8]) -> Vec<(u8, u64)> {
        let version = self.load().await;
        self.state.loads.fetch_add(ids.len() as u64 - 1, SeqCst);
        ids.iter().map(|&id| (id, version)).collect()
    }

    #[cached_query(crate = crate, cache = self.cache, ttl = "forever", batch(id in ids, by = |row| row.0), tags = ["tag"])]
    async fn batch(&self, ids: &[u8]) -> Vec<(u8, u64)> {
        self.rows(ids).await
    }

    #[cached_query(crate = crate, cache = self.cache, ttl = "forever", batch(id in ids, by = |row| row.0), skip(_once))]
    async fn batch_once(&self, _once: &mut (), ids: &[u8]) -> Vec<(u8, u64)> {
        self.rows(ids).await
    }

    #[cached_query(crate = crate, cache = self.cache, ttl = "forever", batch(id in ids, by = |row| row.0, wait = "1ms", max = 3))]
    async fn merged(&self, ids: &[u8]) -> Vec<(u8, u64)> {
        crate::control::add_tag("tag");
        self.rows(ids).await
    }

    #[cached_query(crate = crate, cache = self.cache, ttl = "forever", sync, tags = ["tag"])]
    fn blocking(&self) -> u64 {
        self.state.loads.fetch_add(1, SeqCst);
        let version = self.state.version.load(SeqCst);
        thread::yield_now();
        version
    }

    #[cached_query(crate = crate, cache = self.cache, ttl = "forever", sync, batch(id in ids, by = |row| row.0))]
    fn blocking_batch(&self, ids: &[u8]) -> Vec<(u8, u64)> {
        self.state.loads.fetch_add(ids.len() as u64, SeqCst);
        ids.iter().map(|&id| (id, 0)).collect()
    }

    #[cache_invalidate(crate = crate, cache = self.cache, sync, tags = ["tag"])]
    fn blocking_write(&self) {}
}

/// Three batches, each of which needs an id of the next. Returns how many ids were loaded.
fn circle(
    db: &Db,
    batch: impl AsyncFn(&Db, &[u8]) -> Vec<(u8, u64)> + Copy + Send + 'static,
) -> u64 {
    let start = |ids: [u8; 2]| (ids, db.spawn(async move |db| batch(db, &ids).await));
    for (ids, caller) in [[1, 2], [2, 3], [3, 1]].map(start) {
        assert_eq!(caller.join().unwrap(), ids.map(|id| (id, 0)));
    }
    db.state.loads.load(SeqCst)
}

#[test]
fn batches_that_wait_for_each_other_end_and_load_each_id_once() {
    explore(|db| assert_eq!(circle(db, async |db, ids| db.batch(ids).await), 3));
    explore(|db| assert_eq!(circle(db, async |db, ids| db.merged(ids).await), 3));
    explore(|db| assert_eq!(circle(db, async |db, ids| db.blocking_batch(ids)), 3));
}

#[test]
fn batches_that_can_run_only_once_end_too() {
    explore(|db| assert!(circle(db, async |db, ids| db.batch_once(&mut (), ids).await) >= 3));
}

#[test]
fn the_followers_of_a_cancelled_leader_go_on() {
    explore(|db| {
        let cancelled = db.spawn(async |db| db.merged(&[1]).now_or_never());
        let callers = [2, 3].map(|id| (id, db.spawn(async move |db| db.merged(&[id, 1]).await)));
        for (id, caller) in callers {
            assert_eq!(caller.join().unwrap(), [(id, 0), (1, 0)]);
        }
        cancelled.join().unwrap();
    });
}

#[test]
fn a_tag_is_final_against_a_batch() {
    let oldest = |rows: Vec<(u8, u64)>| rows.into_iter().map(|row| row.1).min().unwrap();
    race(false, async move |db| oldest(db.batch(&[1, 2]).await), by_tag);
    race(false, async move |db| oldest(db.merged(&[1, 2]).await), by_tag);
}

#[test]
fn sync_callers_share_one_load_and_obey_a_write() {
    explore(|db| {
        let callers = [(); 3].map(|()| db.spawn(async |db| db.blocking()));
        assert!(callers.into_iter().all(|caller| caller.join().unwrap() == 0));
        assert_eq!(db.state.loads.load(SeqCst), 1);
    });
    race(false, async |db| db.blocking(), async |db| db.blocking_write());
}
