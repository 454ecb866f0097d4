//! Several runtimes, and none.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Waker};
use std::time::Instant;

use behaviour_tests::{Db, secs, wait};
use cache_runtime::{Cache, cached_query};
use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};

#[cached_query(ttl = "1m", swr = "1m", skip(db))]
async fn read(db: &Db, id: u64) -> u64 {
    db.read().await + id
}

fn runtime(is_paused: bool) -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(is_paused).build().unwrap()
}

#[test]
fn one_tests_paused_clock_does_not_expire_anothers_entries() {
    let (cache, db) = (Cache::new(), Db::new());
    let (real, paused, hasty) = (runtime(false), runtime(true), runtime(true));
    real.block_on(cache.enter(read(&db, 10)));
    paused.block_on(cache.enter(read(&db, 20)));
    hasty.block_on(cache.enter(async {
        read(&db, 30).await;
        wait(3600.0).await;
        assert_eq!((cache.len(), read(&db, 10).await, read(&db, 20).await), (2, 10, 20));
    }));
    paused.block_on(cache.enter(async { (read(&db, 20).await, wait(122.0).await) }));
    assert_eq!((db.reads(), cache.len()), (3, 1));
}

#[test]
fn a_cache_outlives_runtimes() {
    let (cache, db) = (Cache::new(), Db::new());
    for id in [10, 20] {
        runtime(true).block_on(cache.enter(async {
            let first = read(&db, id).await;
            db.write();
            wait(61.0).await;
            assert_eq!(
                (read(&db, id).await, wait(1.0).await, read(&db, id).await),
                (first, (), first + 1)
            );
            wait(121.0).await;
            assert_eq!(cache.len(), 0, "each gets its own sweep");
        }));
    }
}

#[test]
fn without_a_runtime_ttl_works_and_a_stale_entry_reloads_in_the_foreground() {
    let now = Arc::new(Mutex::new(Instant::now()));
    let clock = Arc::clone(&now);
    let (cache, db) = (Cache::builder().clock(move || *clock.lock().unwrap()).build(), Db::new());
    let read = |id| cache.enter(read(&db, id)).now_or_never().unwrap();
    assert_eq!((read(0), read(10), db.write(), read(0)), (0, 10, 1, 0));
    *now.lock().unwrap() += secs(61);
    assert_eq!(read(0), 1);
    *now.lock().unwrap() += secs(61);
    assert_eq!((read(0), cache.len()), (1, 1), "calls do the sweeping");
}

#[test]
fn without_a_runtime_loads_are_shared() {
    #[cached_query(ttl = "1m", skip(value))]
    async fn receive(value: tokio::sync::oneshot::Receiver<u8>) -> u8 {
        value.await.unwrap()
    }
    let ((send, first), (_unused, second)) =
        (tokio::sync::oneshot::channel(), tokio::sync::oneshot::channel());
    let mut both =
        pin!(Cache::new().enter(futures_util::future::join(receive(first), receive(second))));
    assert!(both.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    send.send(7).unwrap();
    assert_eq!(both.now_or_never(), Some((7, 7)));
}

#[test]
fn a_runtime_without_a_timer_breaks_no_call() {
    let db = Db::new();
    let twice = Cache::new()
        .enter(async { (read(&db, 1).await, tokio::task::yield_now().await, read(&db, 1).await) });
    assert_eq!(
        (Builder::new_current_thread().build().unwrap().block_on(twice), db.reads()),
        ((1, (), 1), 1)
    );
}

/// Entries on the system's clock take the shortest way to a hit, which no paused test reaches.
#[test]
fn on_the_systems_clock_a_hit_checks_each_of_its_labels() {
    let (cache, db) = (Cache::new(), Db::new());
    for count in 1..=4 {
        let tags: Vec<_> = (0..count).map(|tag| format!("{count}:{tag}")).collect();
        let query = || cache.query_args("rows", &count).ttl(secs(3600)).tags(&tags);
        let read = || query().get_or_load(|| db.read()).now_or_never().unwrap();
        for tag in tags.iter().map(Some).chain([None]) {
            let (old, new) = (read(), db.write());
            assert_eq!(read(), old);
            match tag {
                Some(tag) => cache.invalidate_tag(tag).now_or_never(),
                None => cache.invalidate_prefix("rows").now_or_never(),
            }
            .unwrap()
            .unwrap();
            assert_eq!(read(), new, "{tag:?} of {count}");
        }
    }
}
