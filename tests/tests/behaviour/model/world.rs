//! The cached functions, and a log of each run of their bodies.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use behaviour_tests::secs;
use cache_runtime::{cached_query, control};
use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    Plain,
    Stale,
    Covered,
    Polled,
    TaggedLate,
    PerRequest,
    /// Calls `Stale`, and then runs a body of its own.
    Outer,
}

impl Function {
    pub const ALL: [Self; 7] = [
        Self::Plain,
        Self::Stale,
        Self::Covered,
        Self::Polled,
        Self::TaggedLate,
        Self::PerRequest,
        Self::Outer,
    ];

    /// How long a value is sure to be fresh for all callers.
    pub fn least_lifetime(self) -> Duration {
        secs(match self {
            Self::Plain | Self::Stale | Self::TaggedLate => 10,
            Self::Covered => 8,
            Self::Polled => 5,
            // `Outer` is not shared if it was built on what a scope had kept for too long.
            Self::PerRequest | Self::Outer => 0,
        })
    }

    pub fn greatest_age(self) -> Duration {
        secs(match self {
            Self::Plain | Self::Polled | Self::TaggedLate | Self::Outer => 10,
            Self::Stale => 20,
            Self::Covered => 41,
            Self::PerRequest => 0,
        })
    }

    pub fn has_prefix(self) -> bool {
        matches!(self, Self::Plain | Self::Stale | Self::Outer)
    }
}

pub type Call = (Function, u8);
/// The runs that a value was built from, outermost first, or the run that failed.
pub type Answer = Result<Vec<usize>, usize>;

/// The step of the history in which something happened, and the time on the paused clock.
#[derive(Clone, Copy)]
pub struct Moment {
    pub step: usize,
    pub time: Instant,
}

#[derive(Clone, Copy)]
pub struct Caller {
    pub call: Call,
    pub began: Moment,
    /// The step in which its scope began.
    pub scope: Option<usize>,
    pub refreshes: bool,
}

pub struct Run {
    pub call: Call,
    pub caller: Caller,
    pub is_background: bool,
    pub began: Moment,
    /// The runs that had succeeded when it began.
    pub follows: Vec<usize>,
    pub succeeded: Option<Moment>,
    end: Option<oneshot::Sender<bool>>,
    /// The step in which it returned or was dropped.
    pub left_at_step: Option<usize>,
}

impl Run {
    /// Work in the background has a copy of its caller, but is outside that caller's `refresh`.
    /// Without a scope, `PerRequest` does not use the cache at all.
    pub fn is_refresh(&self) -> bool {
        let is_cached = self.caller.scope.is_some() || self.call.0 != Function::PerRequest;
        self.caller.refreshes && is_cached && !self.is_background
    }
}

#[derive(Default)]
pub struct Log {
    pub step: usize,
    pub runs: Vec<Run>,
    /// In the order of their ends.
    pub successes: Vec<usize>,
    /// Calls that have returned, nested ones included.
    pub finished: u64,
}

impl Log {
    pub fn now(&self) -> Moment {
        Moment { step: self.step, time: Instant::now() }
    }

    /// Lets one of the running bodies end when it is next polled.
    pub fn end_body(&mut self, which: usize, succeeds: bool) {
        let is_running = |run: &&mut Run| run.end.is_some() && run.left_at_step.is_none();
        let mut running: Vec<_> = self.runs.iter_mut().filter(is_running).collect();
        if let Some(which) = which.checked_rem(running.len()) {
            running[which].end.take().unwrap().send(succeeds).unwrap();
        }
    }
}

/// The receiver of one call.
#[derive(Clone)]
pub struct World {
    pub log: Arc<Mutex<Log>>,
    pub caller: Caller,
}

struct Running<'a>(&'a World, usize);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        // Poisoned if the model has found a fault.
        if let Ok(mut log) = self.0.log.lock() {
            log.runs[self.1].left_at_step = Some(log.step);
        }
    }
}

impl World {
    fn log(&self) -> MutexGuard<'_, Log> {
        self.log.lock().unwrap()
    }

    async fn body(&self, call: Call, inner: impl Future<Output = Answer>) -> Answer {
        let (end, ended) = oneshot::channel();
        let number = {
            let mut log = self.log();
            let run = Run {
                call,
                caller: self.caller,
                is_background: control::is_revalidating(),
                began: log.now(),
                follows: log.successes.clone(),
                succeeded: None,
                end: Some(end),
                left_at_step: None,
            };
            log.runs.push(run);
            log.runs.len() - 1
        };
        let _running = Running(self, number);
        let inner = inner.await?;
        if !ended.await.unwrap() {
            return Err(number);
        }
        let mut log = self.log();
        log.runs[number].succeeded = Some(log.now());
        log.successes.push(number);
        Ok([vec![number], inner].concat())
    }

    async fn leaf(&self, call: Call) -> Answer {
        self.body(call, async { Ok(Vec::new()) }).await
    }

    #[cached_query(ttl = "10s", prefix = "p", tags = [id], max_wait = "7s")]
    async fn plain(&self, id: u8) -> Answer {
        self.leaf((Function::Plain, id)).await
    }

    #[cached_query(ttl = "10s", swr = "10s", prefix = "p", tags = [id], max_wait = "7s")]
    async fn stale(&self, id: u8) -> Answer {
        self.leaf((Function::Stale, id)).await
    }

    #[cached_query(ttl = "10s", jitter, fallback = "30s", concurrency = 1, tags = [id])]
    async fn covered(&self, id: u8) -> Answer {
        self.leaf((Function::Covered, id)).await
    }

    #[cached_query(ttl = "5s", fallback = "5s", fallback_first, bg_update(period = "3s", idle = "20s"), tags = [id])]
    async fn polled(&self, id: u8) -> Answer {
        self.leaf((Function::Polled, id)).await
    }

    #[cached_query(ttl = "10s")]
    async fn tagged_late(&self, id: u8) -> Answer {
        self.leaf((Function::TaggedLate, id)).inspect(|_| control::add_tag(id)).await
    }

    #[cached_query(tags = [id])]
    async fn per_request(&self, id: u8) -> Answer {
        self.leaf((Function::PerRequest, id)).await
    }

    #[cached_query(ttl = "10s")]
    async fn outer(&self, id: u8) -> Answer {
        let inner = self.stale(id).inspect(|_| self.log().finished += 1);
        self.body((Function::Outer, id), inner).await
    }

    pub async fn call(self) -> Answer {
        let (function, id) = self.caller.call;
        let answer = match function {
            Function::Plain => self.plain(id).await,
            Function::Stale => self.stale(id).await,
            Function::Covered => self.covered(id).await,
            Function::Polled => self.polled(id).await,
            Function::TaggedLate => self.tagged_late(id).await,
            Function::PerRequest => self.per_request(id).await,
            Function::Outer => self.outer(id).await,
        };
        self.log().finished += 1;
        answer
    }
}
