//! Random histories of batches. Each row names the run that made it, so every id of every answer can
//! be judged by the log alone.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use behaviour_tests::{paused, secs, seeded};
use cache_runtime::{Cache, cached_query, control, invalidate};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use tokio::sync::oneshot;
use tokio::time::Instant;

const IDS: u8 = 4;
/// No run has a row for it.
const ABSENT: u8 = 3;
const TTL: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Function {
    Plain,
    Merged,
    /// Its inputs cannot be cloned.
    RunsOnce,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum End {
    Succeeds,
    Fails,
    Panics,
}

#[derive(Clone, Debug)]
enum Step {
    Start(Vec<u8>),
    EndBody(usize, End),
    Cancel(usize),
    Advance(Duration),
    InvalidateTag(u8),
    InvalidateCall(u8),
    /// The tag that each body adds as it ends.
    InvalidateLateTag,
}

/// The run that made each row, or the run that failed.
type Answer = Result<BTreeMap<u8, usize>, usize>;

struct Run {
    ids: BTreeSet<u8>,
    /// The steps in which its caller began, and in which it did.
    caller: usize,
    began: usize,
    end: Option<oneshot::Sender<End>>,
    ended: Option<(End, Instant)>,
}

#[derive(Default)]
struct Log {
    step: usize,
    runs: Vec<Run>,
    /// The step of each, and its id. `None` covers all.
    invalidations: Vec<(usize, Option<u8>)>,
}

#[derive(Clone)]
struct World {
    log: Arc<Mutex<Log>>,
    caller: usize,
}

impl World {
    async fn body(&self, ids: &[u8]) -> Answer {
        let (end, ended) = oneshot::channel();
        let number = {
            let mut log = self.log.lock().unwrap();
            let (set, began) = (ids.iter().copied().collect::<BTreeSet<_>>(), log.step);
            assert!(!ids.is_empty() && set.len() == ids.len(), "the body got {ids:?}");
            log.runs.push(Run {
                ids: set,
                caller: self.caller,
                began,
                end: Some(end),
                ended: None,
            });
            log.runs.len() - 1
        };
        let end = ended.await.unwrap();
        self.log.lock().unwrap().runs[number].ended = Some((end, Instant::now()));
        control::add_tag("late");
        match end {
            End::Succeeds => {
                Ok(ids.iter().filter(|&&id| id != ABSENT).map(|&id| (id, number)).collect())
            }
            End::Fails => Err(number),
            End::Panics => std::panic::resume_unwind(Box::new(number)),
        }
    }

    #[cached_query(ttl = TTL, batch(id in ids), tags = [id])]
    async fn plain(&self, ids: &[u8]) -> Answer {
        self.body(ids).await
    }

    #[cached_query(ttl = TTL, batch(id in ids, wait = "5ms", max = 3), tags = [id])]
    async fn merged(&self, ids: &[u8]) -> Answer {
        self.body(ids).await
    }

    #[cached_query(ttl = TTL, batch(id in ids), tags = [id], skip(_once))]
    async fn runs_once(&self, _once: &mut (), ids: &[u8]) -> Answer {
        self.body(ids).await
    }

    async fn call(self, function: Function, ids: Vec<u8>) -> Answer {
        match function {
            Function::Plain => self.plain(&ids).await,
            Function::Merged => self.merged(&ids).await,
            Function::RunsOnce => self.runs_once(&mut (), &ids).await,
        }
    }
}

struct Caller {
    ids: BTreeSet<u8>,
    step: usize,
    time: Instant,
}

impl Log {
    fn is_usable(&self, run: &Run, id: u8, caller: &Caller) -> bool {
        let covers = |&(step, covered): &(usize, Option<u8>)| {
            (run.began + 1..caller.step).contains(&step) && covered.is_none_or(|it| it == id)
        };
        let is_fresh =
            matches!(run.ended, Some((End::Succeeds, ended)) if caller.time < ended + TTL);
        run.ids.contains(&id) && is_fresh && !self.invalidations.iter().any(covers)
    }

    fn judge(&self, caller: &Caller, answer: std::thread::Result<Answer>) {
        let (run, is_panic) = match answer {
            Ok(Ok(rows)) => {
                assert!(rows.keys().eq(caller.ids.iter().filter(|&&id| id != ABSENT)), "promise 1");
                for &id in &caller.ids {
                    let runs = rows.get(&id).map_or(&self.runs[..], |&run| &self.runs[run..=run]);
                    assert!(
                        runs.iter().any(|run| self.is_usable(run, id, caller)),
                        "promise 2 or 3, for {id}"
                    );
                }
                return;
            }
            Ok(Err(run)) => (&self.runs[run], false),
            Err(panic) => {
                (&self.runs[*panic.downcast::<usize>().expect("only a body may panic")], true)
            }
        };
        assert!(run.ids.is_subset(&caller.ids), "the failure of another's id");
        assert!(!is_panic || run.caller == caller.step, "another's panic");
    }
}

struct Driver {
    function: Function,
    log: Arc<Mutex<Log>>,
    pending: Vec<(Caller, BoxFuture<'static, std::thread::Result<Answer>>)>,
}

impl Driver {
    async fn take(&mut self, cache: &Cache, step: &Step) {
        let number = {
            let mut log = self.log.lock().unwrap();
            log.step += 1;
            log.step
        };
        let world = World { log: Arc::clone(&self.log), caller: number };
        let note = |id| self.log.lock().unwrap().invalidations.push((number, id));
        match *step {
            Step::Start(ref ids) => {
                let caller = Caller {
                    ids: ids.iter().copied().collect(),
                    step: number,
                    time: Instant::now(),
                };
                let call = AssertUnwindSafe(world.call(self.function, ids.clone())).catch_unwind();
                self.pending.push((caller, call.boxed()));
            }
            Step::EndBody(which, end) => {
                let mut log = self.log.lock().unwrap();
                let ends = log.runs.iter_mut().map(|run| &mut run.end);
                let mut running: Vec<_> =
                    ends.filter(|it| it.as_ref().is_some_and(|it| !it.is_closed())).collect();
                if let Some(which) = which.checked_rem(running.len()) {
                    running[which].take().unwrap().send(end).unwrap();
                }
            }
            Step::Cancel(which) => {
                drop(which.checked_rem(self.pending.len()).map(|it| self.pending.remove(it)));
            }
            Step::Advance(time) => tokio::time::advance(time).await,
            Step::InvalidateTag(id) => {
                cache.invalidate_tag(&id.to_string()).await.map(|()| note(Some(id))).unwrap();
            }
            Step::InvalidateCall(id) => invalidate(world.call(self.function, vec![id]))
                .await
                .map(|()| note(Some(id)))
                .unwrap(),
            Step::InvalidateLateTag => {
                cache.invalidate_tag("late").await.map(|()| note(None)).unwrap();
            }
        }
        // One round only, from the newest call to the oldest, so that some are left half woken.
        for position in (0..self.pending.len()).rev() {
            if let Some(answer) =
                tokio::task::unconstrained(&mut self.pending[position].1).now_or_never()
            {
                self.log.lock().unwrap().judge(&self.pending.remove(position).0, answer);
            }
        }
    }
}

/// Returns the ids of each run.
fn check(function: Function, steps: &[Step]) -> Vec<BTreeSet<u8>> {
    let mut driver = Driver { function, log: Arc::default(), pending: Vec::new() };
    paused(async |cache| {
        for step in steps {
            driver.take(&cache, step).await;
        }
        // With every body ended, and far less time passing than `max_wait`, no call may be left.
        for _ in 0..10 * steps.len() {
            if !driver.pending.is_empty() {
                driver.take(&cache, &Step::Advance(Duration::from_millis(6))).await;
                driver.take(&cache, &Step::EndBody(0, End::Succeeds)).await;
            }
        }
        assert!(driver.pending.is_empty(), "a call hangs");
    });
    driver.log.lock().unwrap().runs.iter().map(|run| run.ids.clone()).collect()
}

fn calm_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        5 => vec(0..IDS, 1..4).prop_map(Step::Start),
        3 => (0..8_usize).prop_map(|which| Step::EndBody(which, End::Succeeds)),
        2 => Just(Step::Advance(Duration::from_millis(6))),
    ]
}

fn any_step() -> impl Strategy<Value = Step> {
    prop_oneof![
        18 => calm_step(),
        2 => (0..8_usize, select(vec![End::Fails, End::Panics])).prop_map(|(which, end)| Step::EndBody(which, end)),
        2 => (0..8_usize).prop_map(Step::Cancel),
        1 => select(vec![secs(4), secs(11), secs(31)]).prop_map(Step::Advance),
        2 => (0..IDS).prop_map(Step::InvalidateTag),
        1 => (0..IDS).prop_map(Step::InvalidateCall),
        1 => Just(Step::InvalidateLateTag),
    ]
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_history_breaks_a_promise(
        function in select(vec![Function::Plain, Function::Merged, Function::RunsOnce]),
        steps in vec(any_step(), 1..50),
    ) {
        check(function, &steps);
    }

    #[test]
    fn while_nothing_goes_wrong_each_id_is_loaded_once(
        function in select(vec![Function::Plain, Function::Merged]),
        steps in vec(calm_step(), 1..20),
    ) {
        let loaded: Vec<_> = check(function, &steps).into_iter().flatten().collect();
        prop_assert_eq!(BTreeSet::from_iter(&loaded).len(), loaded.len());
    }
}
