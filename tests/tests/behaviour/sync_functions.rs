//! The option `sync`: a plain `fn` as a read or a write.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;

use behaviour_tests::{MapStore, paused, wait};
use cache_runtime::{
    Cache, Error, Source, cache_invalidate, cache_proxy, cached_query, invalidate, observe, peek,
    refresh, scope, transaction,
};

#[derive(Default)]
struct Counter {
    cache: Cache,
    number: AtomicU64,
    reads: AtomicU64,
}

// None of the options that need a runtime reaches a `sync` method.
#[cache_proxy(ttl = "10s", swr = "1m", concurrency = 1, remote, cache = self.cache)]
impl Counter {
    #[cached_query(sync, tags = ["number"])]
    fn get(&self, plus: u64) -> Result<u64, ()> {
        self.reads.fetch_add(1, SeqCst);
        self.number.load(SeqCst).checked_add(plus).ok_or(())
    }

    #[cached_query(swr = "0s")]
    async fn page(&self) -> Result<u64, ()> {
        self.get(0)
    }

    #[cache_invalidate(sync, tags = ["number"])]
    fn raise(&self) -> Result<u64, ()> {
        self.number.fetch_add(1, SeqCst);
        self.get(0)
    }

    fn reads(&self) -> u64 {
        self.reads.load(SeqCst)
    }
}

#[test]
fn a_sync_method_inherits_a_blocks_fallback_and_none_of_its_background_work() {
    #[derive(Clone)]
    struct Flaky(Arc<AtomicU64>);
    #[cache_proxy(
        ttl = "10s",
        fallback = "1m",
        fallback_first,
        soft_timeout = "1ms",
        bg_update,
        detach
    )]
    impl Flaky {
        #[cached_query(sync)]
        fn run(&self) -> Result<u64, ()> {
            Some(self.0.fetch_add(1, SeqCst)).filter(|&run| run != 1).ok_or(())
        }

        async fn runs(&self) -> Result<u64, ()> {
            Ok(self.0.load(SeqCst))
        }
    }
    paused(async |_| {
        let flaky = Flaky(Arc::default());
        assert_eq!(flaky.run(), Ok(0));
        wait(11.0).await;
        assert_eq!((flaky.runs().await, flaky.run(), flaky.run()), (Ok(1), Ok(0), Ok(2)));
    });
}

#[test]
fn a_blocks_fallback_if_takes_its_error_from_a_sync_method() {
    use std::io::{ErrorKind, Result};
    struct Files;
    #[cache_proxy(ttl = "1s", fallback, fallback_if = |error| error.kind() == ErrorKind::TimedOut)]
    impl Files {
        #[cached_query(sync, key = ())]
        fn read(failure: Option<ErrorKind>) -> Result<u8> {
            failure.map_or(Ok(1), |kind| Err(kind.into()))
        }

        async fn count() -> u8 {
            1
        }
    }
    paused(async |_| {
        assert_eq!(Files::read(None).unwrap(), Files::count().await);
        wait(2.0).await;
        let kinds = [ErrorKind::TimedOut, ErrorKind::NotFound];
        assert_eq!(kinds.map(|kind| Files::read(Some(kind)).ok()), [Some(1), None]);
    });
}

#[test]
fn reads_and_writes_need_no_runtime() {
    let counter = Counter::default();
    assert_eq!((counter.get(1), counter.get(1), counter.reads()), (Ok(1), Ok(1), 1));
    assert_eq!((counter.raise(), counter.get(1)), (Ok(1), Ok(2)));
    assert_eq!(
        (counter.get(u64::MAX), counter.get(u64::MAX), counter.reads()),
        (Err(()), Err(()), 5)
    );
}

#[test]
fn lifetimes_scopes_tags_and_modes_are_those_of_async_calls() {
    paused(async |_| {
        let counter = Counter::default();
        let source = async || observe(async { counter.get(0) }).await.1.unwrap();
        assert_eq!(counter.page().await, Ok(0));
        assert_eq!(
            scope(async { (source().await, source().await) }).await,
            (Source::Local, Source::Scope)
        );
        wait(11.0).await;
        assert_eq!((source().await, refresh(source()).await), (Source::Miss, Source::Miss));
        counter.page().await.unwrap();
        transaction(async {
            counter.raise().unwrap();
            assert_eq!(thread::scope(|it| it.spawn(|| counter.get(0)).join().unwrap()), Ok(0));
        })
        .await;
        assert_eq!(counter.page().await, Ok(1));
    });
}

#[test]
fn under_peek_and_invalidate_it_runs_as_uncached_code_does() {
    paused(async |_| {
        let counter = Counter::default();
        counter.get(0).unwrap();
        assert_eq!(peek(async { (counter.get(0), counter.get(1)) }).await, Some((Ok(0), Ok(1))));
        assert!(matches!(invalidate(async { counter.get(0) }).await, Err(Error::NotCached)));
        assert_eq!((counter.reads(), counter.cache.len()), (4, 1));
        assert_eq!((peek(async { counter.raise() }).await, counter.get(0)), (Some(Ok(1)), Ok(1)));
    });
}

/// Says that it has begun, and ends when it is told to.
#[cached_query(sync, ttl = "1m", max_wait = limit, key = 1, cache = cache)]
fn gated(cache: &Cache, limit: std::time::Duration, began: &Sender<()>, end: &Receiver<u8>) -> u8 {
    began.send(()).unwrap();
    end.recv().unwrap()
}

#[test]
fn a_waiter_runs_the_body_itself_after_max_wait_even_on_a_runtimes_thread() {
    let (cache, limit) = (Cache::new(), std::time::Duration::from_millis(20));
    let ((began, has_begun), (end, ended)) = (channel(), channel());
    thread::scope(|threads| {
        let (cache, began) = (&cache, &began);
        let leader = threads.spawn(move || gated(cache, limit, began, &ended));
        has_begun.recv().unwrap();
        paused(async |_| {
            let (own_end, ended) = channel();
            own_end.send(2).unwrap();
            assert_eq!(gated(cache, limit, began, &ended), 2);
        });
        end.send(1).unwrap();
        assert_eq!(leader.join().unwrap(), 1);
    });
}

#[test]
fn a_waiter_does_not_wait_again_for_a_leader_that_has_taken_over() {
    use std::time::Duration;
    let (cache, (began, has_begun)) = (Cache::new(), channel());
    let (cache, began) = (&cache, &began);
    thread::scope(|threads| {
        let call = |limit| {
            let (end, ended) = channel();
            (end, threads.spawn(move || gated(cache, limit, began, &ended)))
        };
        let first = call(Duration::ZERO);
        has_begun.recv().unwrap();
        // In turn, the last of them would begin after 100 s.
        let waiters = [(); 100].map(|()| call(Duration::from_secs(1)));
        let start = std::time::Instant::now();
        let left = || Duration::from_secs(30).saturating_sub(start.elapsed());
        let leaders = (0..100).filter(|_| has_begun.recv_timeout(left()).is_ok()).count();
        for (end, _) in waiters.iter().chain([&first]) {
            let _may_have_ended = end.send(1);
        }
        assert_eq!(leaders, 100);
    });
}

#[test]
fn a_write_on_a_thread_without_a_runtime_reaches_the_store() {
    paused(async |_| {
        let store = MapStore::default();
        let process = || Counter { cache: store.cache(), ..Counter::default() };
        let writer = process();
        writer.page().await.unwrap();
        let reader = process();
        reader.number.store(7, SeqCst);
        thread::scope(|it| it.spawn(|| writer.raise()).join().unwrap()).unwrap();
        wait(5.0).await;
        assert_eq!(reader.page().await, Ok(7));
    });
}

#[test]
fn threads_without_a_runtime_share_one_load() {
    /// Says when a call has found no entry.
    #[cached_query(sync, ttl = "1m", key = 1, cache = cache, tags = [missed.send(()).is_ok()])]
    fn shared(cache: &Cache, missed: &Sender<()>, end: &std::sync::Mutex<Receiver<u8>>) -> u8 {
        end.lock().unwrap().recv().unwrap_or(0)
    }
    let (cache, (missed, notices), (end, ended)) = (Cache::new(), channel(), channel());
    let ended = std::sync::Mutex::new(ended);
    thread::scope(|threads| {
        let callers = [(); 8].map(|()| threads.spawn(|| shared(&cache, &missed, &ended)));
        assert_eq!(notices.iter().take(8).count(), 8);
        end.send(7).unwrap();
        drop(end);
        assert_eq!(callers.map(|caller| caller.join().unwrap()), [7; 8]);
    });
    assert_eq!(cache.stats().total.update, 1);
}
