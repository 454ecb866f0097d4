//! Random histories of one key under `retry_after`, `detach` and `soft_timeout`. Each value and each
//! error names the run that made it.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use behaviour_tests::{paused, secs, seeded};
use cache_runtime::{Cache, cached_query, control, invalidate, refresh, spawn};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::Instant;

const TTL: Duration = Duration::from_secs(10);
const FALLBACK: Duration = Duration::from_secs(20);
const PAUSE: Duration = Duration::from_secs(5);
const SOFT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Function {
    Pausing,
    Stale,
    Detached,
    Soft,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeeds,
    Fails,
    FailsPrivately,
    /// With an error that `fallback_if` refuses.
    IsRefused,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Start { refreshes: bool },
    EndBody(usize, End),
    Cancel(usize),
    Advance(u64),
    InvalidateTag,
    InvalidateCall,
}

type Answer = Result<usize, (usize, End)>;

/// A step of the history, and the time on the paused clock.
type Moment = (usize, Instant);

#[derive(Clone, Copy)]
struct Caller {
    began: Moment,
    refreshes: bool,
}

struct Run {
    caller: Caller,
    began: Moment,
    /// Whether no other was running when it began.
    is_alone: bool,
    end: Option<oneshot::Sender<End>>,
    ended: Option<(End, Moment)>,
}

impl Run {
    fn is_running(&self) -> bool {
        self.end.as_ref().is_some_and(|end| !end.is_closed())
    }
}

#[derive(Default)]
struct Log {
    step: usize,
    runs: Vec<Run>,
    invalidations: Vec<usize>,
}

impl Log {
    fn now(&self) -> Moment {
        (self.step, Instant::now())
    }

    fn is_invalidated(&self, run: &Run, before: usize) -> bool {
        self.invalidations.iter().any(|step| (run.began.0 + 1..before).contains(step))
    }

    fn judge(&self, caller: Caller, answer: Answer) {
        let (step, time) = caller.began;
        let run = &self.runs[answer.unwrap_or_else(|(run, _)| run)];
        let (end, ended) = run.ended.unwrap();
        assert!(!self.is_invalidated(run, step), "promise 3");
        assert!(!caller.refreshes || run.began.0 >= step, "`refresh` got an older load");
        match end {
            End::Succeeds => assert!(time < ended.1 + TTL + FALLBACK, "promise 2"),
            End::Fails => assert!(time < ended.1 + PAUSE, "an error has outlived its pause"),
            End::FailsPrivately => assert_eq!(run.caller.began.0, step, "another's private error"),
            End::IsRefused => assert!(step < ended.0, "a refused error is replayed"),
        }
    }

    /// The last run, if no other load and no invalidation can have kept its outcome from counting.
    fn last_word(&self) -> Option<(End, Moment)> {
        let run = self.runs.last().filter(|run| run.is_alone)?;
        run.ended.filter(|_| !self.is_invalidated(run, self.step + 1))
    }
}

#[derive(Clone)]
struct World {
    log: Arc<Mutex<Log>>,
    caller: Caller,
}

fn is_covered(error: &(usize, End)) -> bool {
    error.1 != End::IsRefused
}

impl World {
    async fn body(&self) -> Answer {
        let (end, ended) = oneshot::channel();
        let number = {
            let mut log = self.log.lock().unwrap();
            let (began, caller) = (log.now(), self.caller);
            let is_needless = match log.last_word() {
                Some((End::Succeeds, ended)) => began.1 < ended.1 + TTL,
                Some((End::Fails, ended)) => began.1 < ended.1 + PAUSE,
                _ => false,
            };
            let is_alone = !log.runs.iter().any(Run::is_running);
            log.runs.push(Run { caller, began, is_alone, end: Some(end), ended: None });
            // A waiter that has had two errors goes ahead, and so is left out here.
            let is_new = caller.began.0 == began.0 && !caller.refreshes;
            assert!(!(is_needless && is_new), "a body ran beside a fresh value, or in a pause");
            log.runs.len() - 1
        };
        let end = ended.await.unwrap();
        let mut log = self.log.lock().unwrap();
        log.runs[number].ended = Some((end, log.now()));
        if end == End::FailsPrivately {
            control::no_store();
        }
        if end == End::Succeeds { Ok(number) } else { Err((number, end)) }
    }

    #[cached_query(ttl = TTL, fallback = FALLBACK, fallback_if = is_covered, retry_after = PAUSE, tags = ["t"])]
    async fn pausing(&self) -> Answer {
        self.body().await
    }

    #[cached_query(ttl = TTL, swr = TTL, fallback = FALLBACK, fallback_if = is_covered, retry_after = PAUSE, tags = ["t"])]
    async fn stale(&self) -> Answer {
        self.body().await
    }

    #[cached_query(ttl = TTL, fallback = FALLBACK, fallback_if = is_covered, retry_after = PAUSE, detach, tags = ["t"])]
    async fn detached(&self) -> Answer {
        self.body().await
    }

    #[cached_query(ttl = TTL, fallback = FALLBACK, fallback_if = is_covered, retry_after = PAUSE, soft_timeout = SOFT, tags = ["t"])]
    async fn soft(&self) -> Answer {
        self.body().await
    }

    async fn call(&self, function: Function) -> Answer {
        match function {
            Function::Pausing => self.pausing().await,
            Function::Stale => self.stale().await,
            Function::Detached => self.detached().await,
            Function::Soft => self.soft().await,
        }
    }
}

struct Driver {
    function: Function,
    log: Arc<Mutex<Log>>,
    pending: Vec<JoinHandle<()>>,
    finished: u64,
}

impl Driver {
    fn running(&self) -> usize {
        self.log.lock().unwrap().runs.iter().filter(|run| run.is_running()).count()
    }

    async fn take(&mut self, cache: &Cache, step: Step) {
        let began = {
            let mut log = self.log.lock().unwrap();
            log.step += 1;
            log.now()
        };
        let refreshes = matches!(step, Step::Start { refreshes: true });
        let world = World { log: Arc::clone(&self.log), caller: Caller { began, refreshes } };
        let (function, running) = (self.function, self.running());
        match step {
            Step::Start { .. } => self.pending.push(spawn(async move {
                let call = world.call(function);
                let answer = if refreshes { refresh(call).await } else { call.await };
                world.log.lock().unwrap().judge(world.caller, answer);
            })),
            Step::EndBody(which, end) => {
                let mut log = self.log.lock().unwrap();
                let mut runs = log.runs.iter_mut().filter(|run| run.is_running());
                if let Some(run) = which.checked_rem(running).and_then(|which| runs.nth(which)) {
                    run.end.take().unwrap().send(end).unwrap();
                }
            }
            Step::Cancel(which) => {
                if let Some(which) = which.checked_rem(self.pending.len()) {
                    self.pending.remove(which).abort();
                }
            }
            Step::Advance(seconds) => tokio::time::sleep(secs(seconds)).await,
            Step::InvalidateTag => cache.invalidate_tag("t").await.unwrap(),
            Step::InvalidateCall => invalidate(world.call(function)).await.unwrap(),
        }
        if matches!(step, Step::InvalidateTag | Step::InvalidateCall) {
            self.log.lock().unwrap().invalidations.push(began.0);
        }
        // On a paused clock, this lets everything run that can.
        tokio::time::sleep(Duration::from_millis(1)).await;
        for caller in self.pending.extract_if(.., |it| it.is_finished()).collect::<Vec<_>>() {
            caller.await.unwrap();
            self.finished += 1;
        }
        if matches!((step, function), (Step::Cancel(_), Function::Detached | Function::Soft)) {
            assert_eq!(self.running(), running, "a load has ended with its caller");
        }
    }
}

fn any_step() -> impl Strategy<Value = Step> {
    let ends = vec![
        End::Succeeds,
        End::Succeeds,
        End::Fails,
        End::Fails,
        End::FailsPrivately,
        End::IsRefused,
    ];
    prop_oneof![
        9 => proptest::bool::weighted(0.08).prop_map(|refreshes| Step::Start { refreshes }),
        6 => (0..8_usize, select(ends)).prop_map(|(which, end)| Step::EndBody(which, end)),
        2 => (0..8_usize).prop_map(Step::Cancel),
        4 => select(vec![1, 3, 4, 11, 14]).prop_map(Step::Advance),
        1 => Just(Step::InvalidateTag),
        1 => Just(Step::InvalidateCall),
    ]
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_history_breaks_a_promise(
        function in select(vec![Function::Pausing, Function::Stale, Function::Detached, Function::Soft]),
        steps in vec(any_step(), 1..50),
    ) {
        paused(async |cache| {
            let mut driver = Driver { function, log: Arc::default(), pending: Vec::new(), finished: 0 };
            for &step in &steps {
                driver.take(&cache, step).await;
            }
            for _ in 0..10 * steps.len() {
                if !driver.pending.is_empty() {
                    driver.take(&cache, Step::EndBody(0, End::Succeeds)).await;
                }
            }
            assert!(driver.pending.is_empty(), "a call hangs");
            assert!(!driver.log.is_poisoned(), "a check has failed in the background");
            assert_eq!(cache.stats().total.calls(), driver.finished, "each call counts once");
        });
    }
}
