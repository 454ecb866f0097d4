//! `concurrency`.

use behaviour_tests::{Db, paused, timed, wait};
use cache_runtime::{bypass, cache_proxy, cached_query, spawn};
use futures_util::future::join_all;

#[cached_query(ttl = "10s", swr = "1m", concurrency = 2, skip(db))]
async fn read(db: Db, id: u64) -> u64 {
    db.read().await + id
}

#[test]
fn at_most_n_bodies_run_at_once_background_and_bypassed_ones_included() {
    paused(async |_| {
        let db = Db::slow(1);
        let all = || join_all((0..6).map(|id| read(db.clone(), id)));
        assert_eq!(timed(all()).await, (vec![0, 1, 2, 3, 4, 5], 3));
        wait(20.0).await;
        assert_eq!(timed(all()).await.1, 0);
        bypass(all()).await;
        wait(10.0).await;
        assert_eq!((db.reads(), db.most_at_once()), (18, 2));
    });
}

#[test]
fn permits_come_back_on_cancellation_and_panic() {
    paused(async |_| {
        let db = Db::slow(1);
        let aborted: Vec<_> = (0..4).map(|id| spawn(read(db.clone(), id))).collect();
        wait(0.5).await;
        aborted.iter().for_each(tokio::task::JoinHandle::abort);
        db.set_panics(true);
        assert!(
            join_all((0..4).map(|id| spawn(read(db.clone(), id)))).await.iter().all(Result::is_err)
        );
        db.set_panics(false);
        assert_eq!(timed(join_all((0..4).map(|id| read(db.clone(), id)))).await.1, 2);
    });
}

#[derive(Clone)]
struct Repo(Db);

#[cache_proxy(concurrency = 1)]
impl Repo {
    async fn one(&self, id: u64) -> u64 {
        self.0.read().await + id
    }

    async fn another(&self, id: u64) -> u64 {
        self.0.read().await + id
    }

    async fn many(&self, count: u64) -> u64 {
        wait(1.0).await;
        join_all((0..count).map(|id| self.one(id))).await.into_iter().sum()
    }

    async fn through_unlimited(&self) -> u64 {
        wait(1.0).await;
        unlimited(self).await
    }
}

#[cached_query(ttl = "1m", skip(repo))]
async fn unlimited(repo: &Repo) -> u64 {
    repo.one(7).await
}

#[test]
fn a_block_has_one_limit() {
    paused(async |_| {
        let repo = Repo(Db::slow(1));
        assert_eq!(timed(async { tokio::join!(repo.one(1), repo.another(2)) }).await, ((1, 2), 2));
    });
}

#[test]
fn nested_calls_take_turns_on_their_callers_permit() {
    paused(async |_| {
        let repo = Repo(Db::slow(1));
        assert_eq!((timed(repo.many(40)).await, repo.0.most_at_once()), ((780, 41), 1));
    });
}

#[test]
fn a_nested_call_does_not_wait_for_a_load_that_is_queueing_for_its_permit() {
    paused(async |_| {
        let repo = Repo(Db::slow(1));
        assert_eq!(
            timed(async { tokio::join!(biased; repo.many(1), repo.one(0)) }).await,
            ((0, 0), 2)
        );
        assert_eq!(
            timed(async { tokio::join!(biased; repo.through_unlimited(), unlimited(&repo)) }).await,
            ((7, 7), 2)
        );
        assert_eq!((repo.0.reads(), repo.0.most_at_once()), (2, 1));
    });
}

#[test]
fn two_limits_taken_in_opposite_orders_do_not_wait_for_good() {
    #[cached_query(ttl = "1m", concurrency = 1, max_wait = "5s")]
    async fn a(depth: u8) -> u8 {
        wait(1.0).await;
        if depth == 0 { 0 } else { b(depth - 1).await + 1 }
    }
    #[cached_query(ttl = "1m", concurrency = 1, max_wait = "5s")]
    async fn b(depth: u8) -> u8 {
        wait(1.0).await;
        if depth == 0 { 0 } else { a(depth - 1).await + 1 }
    }
    paused(async |_| assert_eq!(timed(async { tokio::join!(a(1), b(1)) }).await, ((1, 1), 7)));
}

#[test]
fn a_queue_that_moves_is_waited_for_beyond_max_wait() {
    #[cached_query(ttl = "1m", concurrency = 1, max_wait = "5s", skip(db))]
    async fn inner(db: &Db, id: u64) -> u64 {
        db.read().await + id
    }
    #[cached_query(ttl = "1m", concurrency = 20, skip(db))]
    async fn outer(db: &Db, id: u64) -> u64 {
        inner(db, id).await
    }
    paused(async |_| {
        let db = Db::slow(1);
        let took = timed(join_all((0..20).map(|id| outer(&db, id)))).await.1;
        assert_eq!((took, db.most_at_once()), (20, 1));
    });
}

#[test]
fn methods_that_differ_only_in_a_type_argument_each_have_their_own_limit() {
    struct Repo<T>(T);
    #[cache_runtime::cache_proxy(ttl = "1m", max_entries = 3)]
    impl Repo<u8> {
        async fn get(id: u8) -> u8 {
            id
        }
    }
    #[cache_runtime::cache_proxy(ttl = "1m", max_entries = 3)]
    impl Repo<u16> {
        async fn get(id: u8) -> u8 {
            id
        }
    }
    paused(async |cache| {
        for id in 0..10 {
            assert_eq!((Repo::<u8>::get(id).await, Repo::<u16>::get(id).await), (id, id));
        }
        assert_eq!(cache.len(), 6);
    });
}
