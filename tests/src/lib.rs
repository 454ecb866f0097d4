//! What the tests share.

pub mod heap;
mod log;
mod map_store;
mod process;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use cache_runtime::{Cache, CacheBuilder, Error, Event, Phase};
use proptest::test_runner::{Config as ProptestConfig, RngSeed};
use tokio::sync::broadcast::Receiver;
use tokio::sync::broadcast::error::TryRecvError;

pub use self::log::warnings;
pub use self::map_store::{MapStore, Trouble, seal, unhex_lines};
pub use self::process::Process;
pub use self::table::{Row, Table};

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// On a paused clock, this also lets everything run that can.
pub async fn wait(seconds: f64) {
    tokio::time::sleep(Duration::from_secs_f64(seconds)).await;
}

/// Runs `test` in a cache of its own, on a paused clock. A hang is a failure.
pub fn paused(test: impl AsyncFnOnce(Cache)) {
    paused_with(Cache::builder(), test);
}

pub fn paused_with(builder: CacheBuilder, test: impl AsyncFnOnce(Cache)) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let cache = builder.build();
    let test =
        async { tokio::time::timeout(secs(400 * 86_400), cache.enter(test(cache.clone()))).await };
    runtime.block_on(test).expect("the test hangs");
}

/// The output of `future`, and the whole seconds that it took on the paused clock.
pub async fn timed<T>(future: impl Future<Output = T>) -> (T, u64) {
    let began = tokio::time::Instant::now();
    (future.await, began.elapsed().as_secs())
}

/// The output of `future`, and the milliseconds that it took on the paused clock.
pub async fn timed_in_millis<T>(future: impl Future<Output = T>) -> (T, u128) {
    let began = tokio::time::Instant::now();
    (future.await, began.elapsed().as_millis())
}

/// Polls `future` for this long, and drops it unfinished.
pub async fn give_up_after(seconds: f64, future: impl Future) {
    let limit = Duration::from_secs_f64(seconds);
    assert!(tokio::time::timeout(limit, future).await.is_err(), "it has ended by itself");
}

/// Polls a real server until `is_so`, up to a deadline.
pub async fn eventually(what: &str, mut is_so: impl AsyncFnMut() -> bool) {
    let began = std::time::Instant::now();
    while !is_so().await {
        assert!(began.elapsed() < secs(30), "waited in vain until {what}");
        wait(0.01).await;
    }
}

/// An error that cannot be cloned.
#[derive(Debug, PartialEq, Eq)]
pub struct Down;

/// A database with one number in it. Clones share it.
#[derive(Clone, Default)]
pub struct Db(Arc<State>);

#[derive(Default)]
struct State {
    version: AtomicU64,
    reads: AtomicU64,
    running: AtomicU64,
    most_at_once: AtomicU64,
    delay_millis: AtomicU64,
    is_down: AtomicBool,
    panics: AtomicBool,
}

impl Db {
    pub fn new() -> Self {
        Self::default()
    }

    /// One whose reads take this long.
    pub fn slow(seconds: u64) -> Self {
        let db = Self::new();
        db.set_delay(secs(seconds));
        db
    }

    /// The number as it is when the read begins, which may be old when it ends.
    pub async fn try_read(&self) -> Result<u64, Down> {
        struct Running<'a>(&'a State);
        impl Drop for Running<'_> {
            fn drop(&mut self) {
                self.0.running.fetch_sub(1, SeqCst);
            }
        }
        let state = &*self.0;
        state.reads.fetch_add(1, SeqCst);
        state.most_at_once.fetch_max(state.running.fetch_add(1, SeqCst) + 1, SeqCst);
        let _running = Running(state);
        let (version, is_down, panics) =
            (state.version.load(SeqCst), state.is_down.load(SeqCst), state.panics.load(SeqCst));
        let delay = Duration::from_millis(state.delay_millis.load(SeqCst));
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        assert!(!panics, "the database panics, as it was told to");
        if is_down { Err(Down) } else { Ok(version) }
    }

    pub async fn read(&self) -> u64 {
        self.try_read().await.unwrap()
    }

    /// Raises the number, which begins at zero.
    pub fn write(&self) -> u64 {
        self.0.version.fetch_add(1, SeqCst) + 1
    }

    pub fn reads(&self) -> u64 {
        self.0.reads.load(SeqCst)
    }

    pub fn running(&self) -> u64 {
        self.0.running.load(SeqCst)
    }

    pub fn most_at_once(&self) -> u64 {
        self.0.most_at_once.load(SeqCst)
    }

    pub fn set_delay(&self, delay: Duration) {
        self.0.delay_millis.store(delay.as_millis().try_into().unwrap(), SeqCst);
    }

    pub fn set_down(&self, is_down: bool) {
        self.0.is_down.store(is_down, SeqCst);
    }

    pub fn set_panics(&self, panics: bool) {
        self.0.panics.store(panics, SeqCst);
    }

    /// How many hold a clone of it, this one included.
    pub fn holders(&self) -> usize {
        Arc::strong_count(&self.0)
    }
}

/// The events that have come since the last look.
pub fn drain(events: &mut Receiver<Event>) -> Vec<Event> {
    let mut drained = Vec::new();
    loop {
        match events.try_recv() {
            Ok(event) => drained.push(event),
            Err(TryRecvError::Lagged(_)) => {}
            Err(_) => return drained,
        }
    }
}

pub fn faults(events: &mut Receiver<Event>) -> Vec<(Phase, Error)> {
    let fault = |event| {
        if let Event::Error { phase, cause, .. } = event { Some((phase, cause)) } else { None }
    };
    drain(events).into_iter().filter_map(fault).collect()
}

/// Asserts that the faults since the last look match the pattern, which is a slice.
#[macro_export]
macro_rules! assert_faults {
    ($events:expr, $pattern:pat) => {
        let faults = $crate::faults(&mut $events);
        assert!(matches!(&faults[..], $pattern), "{faults:?}");
    };
}

/// `PROPTEST_CASES` raises the number of cases.
pub fn seeded(cases: u32) -> ProptestConfig {
    let cases = std::env::var("PROPTEST_CASES").map_or(cases, |cases| cases.parse().unwrap());
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}
