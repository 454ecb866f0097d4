//! Random histories against a model of promises 1 to 3, and of one load per key.
//! `PROPTEST_CASES=100000` runs more of them.
//!
//! The test polls every call by hand and ends every body by hand, so loads finish in any order.
//! Each value names the run of the body that made it, and the model knows when that began and
//! ended, so it can judge each answer without knowing how the cache came by it. Races within one
//! poll need threads, and the model for those is in the runtime's `schedules`.

mod batches;
mod history;
mod judge;
mod outages;
mod world;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use behaviour_tests::{paused_with, secs, seeded};
use cache_runtime::{Cache, invalidate, propagate, refresh, scope};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all};
use proptest::prelude::*;
use proptest::test_runner::{Config, TestRunner};
use tokio::sync::{mpsc, oneshot};

use self::history::{Covering, Step, any_history, forgetful_history};
use self::judge::Judge;
use self::world::{Answer, Call, Caller, Log, World};

const HISTORIES: u32 = 3000;
/// Over twice as many as the cache remembers for sure.
const OTHER_TAGS: u32 = 40_000;

type Pending = BoxFuture<'static, Vec<Answer>>;
type Starter = mpsc::UnboundedSender<(Pending, oneshot::Sender<Pending>)>;

/// A scope that sends each future back bound to it.
fn open_scope() -> Starter {
    let (starter, mut calls): (Starter, _) = mpsc::unbounded_channel();
    cache_runtime::spawn(scope(async move {
        while let Some((future, bound)) = calls.recv().await {
            drop(bound.send(propagate(future).boxed()));
        }
    }));
    starter
}

#[derive(Default)]
struct Driver {
    log: Arc<Mutex<Log>>,
    pending: Vec<(Caller, Pending)>,
    invalidations: Vec<(usize, Covering)>,
    /// Each with the step in which it began.
    scopes: HashMap<u8, (usize, Starter)>,
}

impl Driver {
    fn judge(&self, check: impl FnOnce(&Judge<'_>)) {
        check(&Judge { log: &self.log.lock().unwrap(), invalidations: &self.invalidations });
    }

    fn world(&self, call: Call, scope: Option<usize>, refreshes: bool) -> World {
        let began = self.log.lock().unwrap().now();
        World { log: Arc::clone(&self.log), caller: Caller { call, began, scope, refreshes } }
    }

    async fn start(&mut self, call: Call, scope: Option<u8>, refreshes: bool) {
        let step = self.log.lock().unwrap().step;
        let scope = scope.map(|number| {
            self.scopes.entry(number).or_insert_with(|| (step, open_scope())).clone()
        });
        let world = self.world(call, scope.as_ref().map(|(began, _)| *began), refreshes);
        let caller = world.caller;
        // Under one `refresh`, the second of two calls can wait for the first.
        let calls =
            join_all(std::iter::repeat_n(world, if refreshes { 2 } else { 1 }).map(World::call));
        let mut future = if refreshes { refresh(calls).boxed() } else { calls.boxed() };
        if let Some((_, starter)) = scope {
            let (bound, receiver) = oneshot::channel();
            assert!(starter.send((future, bound)).is_ok());
            future = receiver.await.unwrap();
        }
        self.pending.push((caller, future));
    }

    async fn invalidate(&self, cache: &Cache, covering: Covering) {
        match covering {
            Covering::Tag(tag) => cache.invalidate_tag(&tag.to_string()).await.unwrap(),
            Covering::Prefix => cache.invalidate_prefix("p").await.unwrap(),
            Covering::All => cache.clear().await.unwrap(),
            Covering::Call(call) => {
                invalidate(self.world(call, None, false).call()).await.unwrap();
            }
            Covering::Matching(tag) => {
                let tag = tag.to_string();
                cache.invalidate_where(|entry| entry.tags().any(|it| it == tag)).await.unwrap();
            }
            Covering::Others => {
                for other in 0..OTHER_TAGS {
                    cache.invalidate_tag(&format!("other:{other}")).await.unwrap();
                }
            }
        }
    }

    async fn take(&mut self, cache: &Cache, step: &Step) {
        let number = {
            let mut log = self.log.lock().unwrap();
            log.step += 1;
            log.step
        };
        match *step {
            Step::Start { call, scope, refreshes } => self.start(call, scope, refreshes).await,
            Step::EndBody { which, succeeds, polls } => {
                self.log.lock().unwrap().end_body(which, succeeds);
                if !polls {
                    return;
                }
            }
            Step::Cancel(which) if !self.pending.is_empty() => {
                drop(self.pending.remove(which % self.pending.len()));
            }
            Step::Cancel(_) => {}
            Step::Advance(seconds) => tokio::time::advance(secs(seconds)).await,
            Step::Invalidate(covering) => {
                self.invalidate(cache, covering).await;
                self.invalidations.push((number, covering));
            }
            Step::EndScope(scope) => drop(self.scopes.remove(&scope)),
        }
        self.poll_all().await;
        if let Some((caller, _)) = self.pending.last().filter(|(it, _)| it.began.step == number) {
            self.judge(|judge| judge.wait(caller));
        }
    }

    /// One round only, from the newest call to the oldest, so that some are left half woken.
    async fn poll_all(&mut self) {
        for position in (0..self.pending.len()).rev() {
            let future = tokio::task::unconstrained(&mut self.pending[position].1);
            if let Some(answers) = future.now_or_never() {
                let (caller, _) = self.pending.remove(position);
                for answer in answers {
                    self.judge(|judge| match answer {
                        Ok(runs) => judge.value(&caller, &runs),
                        Err(run) => judge.source(&caller, run),
                    });
                }
            }
        }
        tokio::task::yield_now().await;
    }
}

fn check(steps: &[Step], has_room: bool) {
    paused_with(Cache::builder().max_entries(if has_room { 100 } else { 1 }), async |cache| {
        let mut driver = Driver::default();
        for step in steps {
            driver.take(&cache, step).await;
        }
        // With every body ended and no time passing, no call may be left waiting.
        for _ in 0..10 * steps.len() {
            if !driver.pending.is_empty() {
                driver.take(&cache, &Step::EndBody { which: 0, succeeds: true, polls: true }).await;
            }
        }
        assert!(driver.pending.is_empty(), "a call hangs");
        driver.judge(|judge| {
            assert_eq!(cache.stats().total.calls(), judge.log.finished, "each call counts once");
            for (number, run) in judge.log.runs.iter().enumerate() {
                judge.overlap(run, &judge.log.runs[..number]);
                if has_room {
                    judge.run(run);
                }
            }
        });
    });
}

proptest! {
    #![proptest_config(seeded(HISTORIES))]

    #[test]
    fn no_history_breaks_a_promise(steps in any_history(), has_room: bool) {
        check(&steps, has_room);
    }
}

/// Without the macro, which would take `PROPTEST_CASES` as it is: each of these histories takes as
/// long as a hundred of the others.
#[test]
fn no_history_breaks_a_promise_when_invalidations_are_forgotten() {
    let config = seeded(HISTORIES);
    let mut runner = TestRunner::new(Config { cases: config.cases.div_ceil(100), ..config });
    let passes = |steps: Vec<Step>| {
        check(&steps, true);
        Ok(())
    };
    runner.run(&forgetful_history(), passes).unwrap();
}
