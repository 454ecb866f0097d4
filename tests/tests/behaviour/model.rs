//! Random histories against a model of promises 1 to 3. `PROPTEST_CASES=100000` runs more of them.
//!
//! The test polls every call by hand and ends every body by hand, so loads finish in any order.
//! Each value names the run of the body that made it, and the model knows when that began and
//! ended, so it can judge each answer without knowing how the cache came by it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use behaviour_tests::{paused_with, secs, seeded};
use cache_runtime::{Cache, cached_query, control, invalidate, propagate, refresh, scope};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use proptest::prelude::*;
use tokio::sync::oneshot;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Function {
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
    const ALL: [Self; 7] = [
        Self::Plain,
        Self::Stale,
        Self::Covered,
        Self::Polled,
        Self::TaggedLate,
        Self::PerRequest,
        Self::Outer,
    ];

    fn greatest_age(self) -> Duration {
        secs(match self {
            Self::Plain | Self::Polled | Self::TaggedLate | Self::Outer => 10,
            Self::Stale => 20,
            Self::Covered => 41,
            Self::PerRequest => 0,
        })
    }

    fn has_prefix(self) -> bool {
        matches!(self, Self::Plain | Self::Stale | Self::Outer)
    }
}

type Call = (Function, u8);
/// The runs that a value was built from, outermost first.
type Answer = Result<Vec<usize>, ()>;

struct Run {
    call: Call,
    began_at_step: usize,
    end: Option<oneshot::Sender<bool>>,
    ended: Option<Instant>,
}

#[derive(Default)]
struct State {
    step: usize,
    runs: Vec<Run>,
    /// Calls that have returned, nested ones included.
    finished: u64,
}

#[derive(Clone, Default)]
struct World(Arc<Mutex<State>>);

impl World {
    async fn body(&self, call: Call, inner: impl Future<Output = Answer>) -> Answer {
        let (end, ended) = oneshot::channel();
        let number = {
            let mut state = self.0.lock().unwrap();
            let began_at_step = state.step;
            state.runs.push(Run { call, began_at_step, end: Some(end), ended: None });
            state.runs.len() - 1
        };
        let inner = inner.await?;
        let succeeds = ended.await.unwrap();
        self.0.lock().unwrap().runs[number].ended = Some(Instant::now());
        if succeeds { Ok([vec![number], inner].concat()) } else { Err(()) }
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
        self.leaf((Function::TaggedLate, id)).await.inspect(|_| control::add_tag(id))
    }

    #[cached_query(tags = [id])]
    async fn per_request(&self, id: u8) -> Answer {
        self.leaf((Function::PerRequest, id)).await
    }

    #[cached_query(ttl = "10s")]
    async fn outer(&self, id: u8) -> Answer {
        let inner = self.stale(id).inspect(|_| self.0.lock().unwrap().finished += 1);
        self.body((Function::Outer, id), inner).await
    }

    async fn call(self, (function, id): Call) -> Answer {
        match function {
            Function::Plain => self.plain(id).await,
            Function::Stale => self.stale(id).await,
            Function::Covered => self.covered(id).await,
            Function::Polled => self.polled(id).await,
            Function::TaggedLate => self.tagged_late(id).await,
            Function::PerRequest => self.per_request(id).await,
            Function::Outer => self.outer(id).await,
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Covering {
    Tag(u8),
    Prefix,
    All,
    Call(Call),
}

impl Covering {
    fn covers(self, (function, id): Call, is_outermost: bool) -> bool {
        match self {
            Self::Tag(tag) => tag == id,
            Self::Prefix => function.has_prefix(),
            Self::All => true,
            Self::Call(call) => is_outermost && call == (function, id),
        }
    }
}

#[derive(Clone, Debug)]
enum Step {
    Start { call: Call, scope: Option<u8>, refreshes: bool },
    EndBody { which: usize, succeeds: bool, polls: bool },
    Cancel(usize),
    Advance(u64),
    Invalidate(Covering),
    EndScope(u8),
}

/// Each history keeps to a few calls, so that its steps meet.
fn history() -> impl Strategy<Value = Vec<Step>> {
    (prop::sample::subsequence(&Function::ALL, 1..=2), 1..=2_u8).prop_flat_map(|(mut functions, ids)| {
        functions.extend(functions.contains(&Function::Outer).then_some(Function::Stale));
        let call = || (prop::sample::select(functions.clone()), 0..ids);
        let covering = prop_oneof![3 => (0..ids).prop_map(Covering::Tag), 1 => Just(Covering::Prefix), 1 => Just(Covering::All), 3 => call().prop_map(Covering::Call)];
        let step = prop_oneof![
            10 => (call(), prop::option::of(0..2_u8), prop::bool::weighted(0.08)).prop_map(|(call, scope, refreshes)| Step::Start { call, scope, refreshes }),
            7 => (0..8_usize, prop::bool::weighted(0.8), prop::bool::weighted(0.8)).prop_map(|(which, succeeds, polls)| Step::EndBody { which, succeeds, polls }),
            1 => (0..8_usize).prop_map(Step::Cancel),
            3 => prop::sample::select(vec![1, 4, 9, 11, 25]).prop_map(Step::Advance),
            3 => covering.prop_map(Step::Invalidate),
            1 => (0..2_u8).prop_map(Step::EndScope),
        ];
        prop::collection::vec(step, 1..60)
    })
}

struct Pending {
    call: Call,
    began_at_step: usize,
    began: Instant,
    is_in_scope: bool,
    refreshes: bool,
    future: BoxFuture<'static, Answer>,
}

type Starter = tokio::sync::mpsc::UnboundedSender<(
    BoxFuture<'static, Answer>,
    oneshot::Sender<BoxFuture<'static, Answer>>,
)>;

#[derive(Default)]
struct Model {
    world: World,
    pending: Vec<Pending>,
    invalidations: Vec<(usize, Covering)>,
    scopes: HashMap<u8, Starter>,
}

impl Model {
    /// The future, bound to the scope with this number.
    async fn in_scope(
        &mut self,
        number: u8,
        future: BoxFuture<'static, Answer>,
    ) -> BoxFuture<'static, Answer> {
        let starter = self.scopes.entry(number).or_insert_with(|| {
            let (starter, mut calls): (Starter, _) = tokio::sync::mpsc::unbounded_channel();
            cache_runtime::spawn(scope(async move {
                while let Some((future, bound)) = calls.recv().await {
                    drop(bound.send(propagate(future).boxed()));
                }
            }));
            starter
        });
        let (bound, receiver) = oneshot::channel();
        assert!(starter.send((future, bound)).is_ok());
        receiver.await.unwrap()
    }

    async fn take(&mut self, cache: &Cache, step: &Step) {
        let number = {
            let mut state = self.world.0.lock().unwrap();
            state.step += 1;
            state.step
        };
        match *step {
            Step::Start { call, scope, refreshes } => {
                let future = self.world.clone().call(call);
                let mut future = if refreshes { refresh(future).boxed() } else { future.boxed() };
                if let Some(scope) = scope {
                    future = self.in_scope(scope, future).await;
                }
                let is_in_scope = scope.is_some();
                self.pending.push(Pending {
                    call,
                    began_at_step: number,
                    began: Instant::now(),
                    is_in_scope,
                    refreshes,
                    future,
                });
            }
            Step::EndBody { which, succeeds, polls } => {
                self.end_body(which, succeeds);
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
                match covering {
                    Covering::Tag(tag) => cache.invalidate_tag(&tag.to_string()).await,
                    Covering::Prefix => cache.invalidate_prefix("p").await,
                    Covering::All => cache.clear().await,
                    Covering::Call(call) => invalidate(self.world.clone().call(call)).await,
                }
                .unwrap();
                self.invalidations.push((number, covering));
            }
            Step::EndScope(scope) => drop(self.scopes.remove(&scope)),
        }
        self.poll_all().await;
    }

    fn end_body(&self, which: usize, succeeds: bool) {
        let mut state = self.world.0.lock().unwrap();
        let mut running: Vec<_> = state
            .runs
            .iter_mut()
            .filter(|run| run.end.as_ref().is_some_and(|end| !end.is_closed()))
            .collect();
        if let Some(which) = which.checked_rem(running.len()) {
            running[which].end.take().unwrap().send(succeeds).unwrap();
        }
    }

    /// One round only, from the newest call to the oldest, so that some are left half woken.
    async fn poll_all(&mut self) {
        for position in (0..self.pending.len()).rev() {
            if let Some(answer) =
                tokio::task::unconstrained(&mut self.pending[position].future).now_or_never()
            {
                let pending = self.pending.remove(position);
                self.world.0.lock().unwrap().finished += 1;
                if let Ok(runs) = answer {
                    self.judge(&pending, &runs);
                }
            }
        }
        tokio::task::yield_now().await;
    }

    fn judge(&self, caller: &Pending, runs: &[usize]) {
        let state = self.world.0.lock().unwrap();
        let outermost = &state.runs[runs[0]];
        assert_eq!(outermost.call, caller.call, "promise 1");
        if !caller.is_in_scope {
            let age = caller.began.saturating_duration_since(outermost.ended.unwrap());
            assert!(age.is_zero() || age < caller.call.0.greatest_age(), "promise 2: {age:?} old");
        }
        for (depth, run) in runs.iter().map(|&run| &state.runs[run]).enumerate() {
            for &(step, covering) in &self.invalidations {
                let is_between = run.began_at_step < step && step < caller.began_at_step;
                assert!(
                    !(is_between && covering.covers(run.call, depth == 0)),
                    "promise 3: {covering:?} at step {step}"
                );
            }
            assert!(
                !caller.refreshes || run.began_at_step >= caller.began_at_step,
                "`refresh` used an older load"
            );
        }
    }
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn no_history_breaks_a_promise(steps in history(), entries in prop::sample::select(vec![1, 100])) {
        paused_with(Cache::builder().max_entries(entries), async |cache| {
            let mut model = Model::default();
            for step in &steps {
                model.take(&cache, step).await;
            }
            // With every body ended and no time passing, no call may be left waiting.
            for _ in 0..10 * steps.len() {
                if !model.pending.is_empty() {
                    model.take(&cache, &Step::EndBody { which: 0, succeeds: true, polls: true }).await;
                }
            }
            assert!(model.pending.is_empty(), "a call hangs");
            let it = cache.stats().total;
            let answered = it.scope + it.local + it.stale + it.fallback_first + it.remote + it.wait + it.failed_wait + it.miss + it.bypassed;
            assert_eq!(answered, model.world.0.lock().unwrap().finished, "each call counts once");
        });
    }
}
