//! Futures that lead a load or have a permit, and that their owner has stopped polling.

use std::collections::HashMap;

use behaviour_tests::{Db, paused, timed_in_millis, wait};
use cache_runtime::{cache_proxy, cached_query, spawn};
use futures_util::future::join_all;
use futures_util::{StreamExt, poll, stream};

#[cached_query(ttl = "1h", concurrency = 2, skip(db))]
async fn limited(db: Db, id: u64) -> u64 {
    db.read().await + id
}

#[cached_query(ttl = "1h", skip(db))]
async fn unlimited(db: Db, id: u64) -> u64 {
    db.read().await + id
}

fn quick() -> Db {
    let db = Db::new();
    db.set_delay(std::time::Duration::from_millis(10));
    db
}

#[test]
fn the_consumer_of_a_buffer_gets_a_permit_soon_however_many_the_buffer_has_queued() {
    for buffer in [4, 100] {
        paused(async |_| {
            let db = quick();
            let mut rows = stream::iter(1..=buffer).map(|id| limited(db.clone(), id)).buffered(100);
            let mut sum = 0;
            while let Some(row) = rows.next().await {
                let (other, millis) = timed_in_millis(limited(db.clone(), 1000 + row)).await;
                assert!(millis < 1300, "{millis} ms");
                sum += other - 1000;
            }
            assert_eq!((sum, db.reads()), ((1..=buffer).sum(), 2 * buffer));
        });
    }
}

#[test]
fn another_task_gets_the_permits_of_stalled_bodies_and_the_limit_holds_again_afterwards() {
    paused(async |_| {
        let (stalled, db) = (quick(), Db::slow(5));
        let mut holders = Box::pin(join_all([1, 2].map(|id| limited(stalled.clone(), id))));
        assert!(poll!(&mut holders).is_pending());
        let others = |first| join_all((first..first + 6).map(|id| spawn(limited(db.clone(), id))));
        let (_, millis) = timed_in_millis(others(10)).await;
        assert!((15_000..16_000).contains(&millis), "{millis} ms");

        assert_eq!(holders.await, [1, 2]);
        assert_eq!((timed_in_millis(others(20)).await.1, db.most_at_once()), (15_000, 2));
    });
}

#[test]
fn a_call_that_stalled_with_a_permit_it_had_not_used_queues_again() {
    paused(async |_| {
        let db = Db::slow(5);
        let first = [1, 2].map(|id| spawn(limited(db.clone(), id)));
        wait(1.0).await;
        let mut granted = Box::pin(limited(db.clone(), 3));
        assert!(poll!(&mut granted).is_pending());
        let later = [4, 5].map(|id| spawn(limited(db.clone(), id)));
        join_all(first).await;
        wait(2.0).await;
        assert_eq!((db.running(), granted.await), (2, 3));
        join_all(later).await;
        assert_eq!(db.most_at_once(), 2);
    });
}

#[test]
fn slow_bodies_that_are_polled_keep_to_the_limit_and_share_their_loads() {
    #[cached_query(ttl = "1h", concurrency = 2, max_wait = "1h", skip(db))]
    async fn restless(db: Db, id: u64) -> u64 {
        let ticks = async {
            for _ in 0..200 {
                wait(0.1).await;
            }
        };
        tokio::join!(db.read(), ticks).0 + id
    }
    paused(async |_| {
        let db = Db::slow(20);
        let calls = (0..16).map(|call| spawn(restless(db.clone(), call % 8)));
        join_all(calls).await;
        assert_eq!((db.reads(), db.most_at_once()), (8, 2));
    });
}

#[test]
fn a_key_that_a_stalled_buffer_is_loading_comes_within_a_second_for_its_consumer_and_others() {
    paused(async |_| {
        let db = Db::new();
        let load = |id| {
            db.set_delay(std::time::Duration::from_millis(10 * id));
            unlimited(db.clone(), id)
        };
        let mut rows = stream::iter(1..=6).map(|id| async move { load(id).await }).buffered(6);
        while let Some(row) = rows.next().await {
            let next = async {
                tokio::join!(unlimited(quick(), row + 1), spawn(unlimited(quick(), row + 1)))
            };
            let ((own, other), millis) = timed_in_millis(next).await;
            assert_eq!((own, other.unwrap()), (row + 1, row + 1));
            assert!(millis < 1000, "{millis} ms");
        }
    });
}

#[test]
fn one_waiter_takes_over_and_the_stalled_load_does_not_replace_its_value() {
    paused(async |_| {
        let db = Db::slow(3);
        let mut stalled = Box::pin(unlimited(db.clone(), 0));
        assert!(poll!(&mut stalled).is_pending());
        db.write();
        let waiters = join_all((0..10).map(|_| spawn(unlimited(db.clone(), 0))));
        let (values, millis) = timed_in_millis(waiters).await;
        assert!(values.into_iter().all(|value| value.unwrap() == 1));
        assert!((6000..7000).contains(&millis), "{millis} ms");
        assert_eq!((stalled.await, unlimited(db.clone(), 0).await, db.reads()), (0, 1, 2));
    });
}

#[test]
fn a_nested_buffer_does_not_keep_the_permit_that_its_body_has_lent() {
    struct Repo(Db);
    #[cache_proxy(ttl = "1h", concurrency = 1)]
    impl Repo {
        async fn row(&self, id: u64) -> u64 {
            self.0.read().await + id
        }

        async fn report(&self) -> u64 {
            let (mut rows, mut sum) = (stream::iter(1..=4).map(|id| self.row(id)).buffered(4), 0);
            while let Some(row) = rows.next().await {
                sum += self.row(10 * row).await;
            }
            sum
        }
    }
    paused(async |_| {
        let (sum, millis) = timed_in_millis(Repo(quick()).report()).await;
        assert_eq!(sum, 100);
        assert!(millis < 5000, "{millis} ms");
    });
}

#[test]
fn a_stalled_batch_holds_up_neither_its_ids_nor_the_calls_that_would_merge_with_it() {
    #[cached_query(ttl = "1h", batch(id in ids, wait = "5ms"))]
    async fn by_ids(ids: &[u64]) -> HashMap<u64, u64> {
        ids.iter().map(|&id| (id, id)).collect()
    }
    for wanted in [[1, 2], [3, 4]] {
        paused(async |_| {
            let mut stalled = Box::pin(by_ids(&[1, 2]));
            assert!(poll!(&mut stalled).is_pending());
            let (rows, millis) = timed_in_millis(by_ids(&wanted)).await;
            assert!(rows.len() == 2 && millis < 1000, "{rows:?} after {millis} ms");
            assert_eq!(stalled.await.len(), 2);
        });
    }
}

#[test]
fn a_call_that_queues_again_is_not_left_behind_another_that_stalls() {
    #[cached_query(ttl = "1h", concurrency = 1, skip(db))]
    async fn alone(db: Db, id: u64) -> u64 {
        db.read().await + id
    }
    paused(async |_| {
        let db = Db::slow(5);
        let first = spawn(alone(db.clone(), 1));
        wait(1.0).await;
        let (mut resumes, mut stalls) =
            (Box::pin(alone(db.clone(), 2)), Box::pin(alone(db.clone(), 3)));
        behaviour_tests::give_up_after(1.0, &mut resumes).await;
        behaviour_tests::give_up_after(6.0, &mut stalls).await;
        assert_eq!((first.await.unwrap(), db.reads()), (1, 2));
        assert!(timed_in_millis(resumes).await.1 < 10_000);
    });
}
