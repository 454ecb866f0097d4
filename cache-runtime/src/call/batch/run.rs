//! The rounds of a batch, from the first id that was no hit to its output.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::loads::Loads;
use super::merge::Merged;
use super::refresh::Stale;
use super::rounds::{Pending, attempt_all, wait_for_all};
use super::rows::Sorted;
use super::{Inputs, Layout, Lookup, Merge, PerId, Refresh, erased};
use crate::base::error::{Error, catch_panic};
use crate::call::audit::Audited;
use crate::call::background;
use crate::call::search::deliver;
use crate::call::wait::Step;
use crate::call::{Call, Found, Frame, Values};
use crate::context::Context;
use crate::context::observe::{Observed, Source};
use crate::engine::load::{EndedRun, Follower, Role};
use crate::stats::{Counter, Phase};

/// Answers a batch that `lookup` could not. `body` makes the body's future from
/// the inputs of one run, and `refresh` takes it to the background.
pub fn run<I, C, V, By, R, E, P, F>(
    lookup: Lookup<I, C, V>,
    layout: Layout<I, C, V, By, R, E>,
    shape: PerId<V, E>,
    inputs: Inputs<P, I>,
    body: impl Fn(P) -> F,
    refresh: impl Refresh<P, I, C, V, By, R, E>,
) -> Pin<Box<impl Future<Output = R>>>
where
    V: Clone + Send + Sync + 'static,
    By: Clone,
    F: Future<Output = R>,
{
    let context = Context::current();
    let (observed, loads, stale, audits) =
        (Observed::claim(&context), Loads::default(), Loads::default(), Vec::new());
    let probe = context
        .probe
        .filter(|_| lookup.pending.first().is_none_or(|id| id.call.context.probe.is_some()));
    let activity = lookup.first_call().map(|call| Arc::clone(&call.driver.activity));
    let mut batch = Batch {
        lookup,
        layout,
        shape,
        inputs,
        body,
        observed,
        loads,
        stale,
        audits,
        strays: Vec::new(),
    };
    Box::pin(activity.unwrap_or_default().watch(async move {
        if let Some(probe) = probe.filter(|probe| probe.stops_at_hits) {
            let targets = batch.lookup.pending.iter().flat_map(|id| id.call.targets()).collect();
            return probe.stop(Some((Arc::clone(&batch.lookup.engine), targets))).await;
        }
        if let Err(failure) = batch.find_all(refresh).await {
            batch.observed.report();
            return failure;
        }
        if !batch.audits.is_empty() {
            // Now, since `soft_timeout` may end an audit, and would report a fallback.
            batch.observed.report();
            Box::pin(batch.audit()).await;
        }
        batch.into_output()
    }))
}

struct Batch<I, C, V, By, R, E, P, Body> {
    lookup: Lookup<I, C, V>,
    layout: Layout<I, C, V, By, R, E>,
    shape: PerId<V, E>,
    inputs: Inputs<P, I>,
    body: Body,
    observed: Observed,
    /// The ids for the body's next run, and those for a refresh.
    loads: Loads,
    stale: Loads,
    audits: Vec<(usize, Audited)>,
    /// Rows for ids that were not asked for.
    strays: Vec<C>,
}

// An `Err` of these methods is the call's output. None is held across an await, where an error could
// cost the future its `Send`.
impl<I, C, V, By, R, E, P, F, Body> Batch<I, C, V, By, R, E, P, Body>
where
    V: Clone + Send + Sync + 'static,
    By: Clone,
    F: Future<Output = R>,
    Body: Fn(P) -> F,
{
    async fn find_all<D: Refresh<P, I, C, V, By, R, E>>(&mut self, refresh: D) -> Result<(), R> {
        let mut refresh = Some(refresh);
        while !(self.lookup.pending.is_empty() && self.loads.0.is_empty()) {
            let (pending, mut waits) = (std::mem::take(&mut self.lookup.pending), Vec::new());
            for (id, step) in attempt_all(pending, &self.shape.values, D::IS_POSSIBLE).await {
                match step {
                    Ok(step) => self.take(id, step, D::IS_POSSIBLE)?,
                    Err(wait) => waits.push((id, wait)),
                }
            }
            self.refresh(&mut refresh, waits.is_empty());
            if !waits.is_empty() && !self.inputs.can_repeat() {
                // A load that fails would need a second run. So this call gives its tickets back
                // and waits first, and then loads all that is still missing.
                let led = std::mem::take(&mut self.loads.0);
                self.lookup.pending.extend(led.into_iter().map(|(id, _)| id));
                let all = self.lookup.pending.iter_mut().chain(waits.iter_mut().map(|(id, _)| id));
                all.for_each(|id| id.waiter.never_waits = true);
            }
            if !self.loads.0.is_empty() {
                self.load().await?;
            }
            if !waits.is_empty() {
                for (id, step) in Box::pin(wait_for_all(waits)).await {
                    match step {
                        Some(step) => self.take(id, step, false)?,
                        None => self.lookup.pending.push(id),
                    }
                }
                self.lookup.pending.sort_unstable_by_key(|id| id.at);
            }
        }
        Ok(())
    }

    fn take(&mut self, id: Pending, step: Step, can_detach: bool) -> Result<(), R> {
        match step {
            Step::Answer(found) => {
                let Some(value) = self.copy(&id.call, &found) else {
                    self.loads.0.push((id, None));
                    return Ok(());
                };
                let audited = Audited::of(&id.call, &self.shape.values, &found);
                self.audits.extend(audited.map(|audited| (id.at, audited)));
                let work = can_detach.then(|| background::work_for(&id.call, &found)).flatten();
                self.answer(&id, found, value);
                if let Some(loading) = work.and_then(|work| work.refresh) {
                    // The caller's own would keep its cache and its scope alive.
                    let call = Arc::clone(&loading.frame.call);
                    self.stale.0.push((Pending { call, ..id }, Some(loading)));
                }
            }
            Step::Error(error) => match self.shape.receive(&error) {
                Some(error) => {
                    id.call.end_as(Counter::FailedWait);
                    self.observed.note(Source::Wait);
                    return Err((self.layout.returns.join)(Err(error)));
                }
                None => self.loads.0.push((id, None)),
            },
            Step::Load(loading) => self.loads.0.push((id, Some(loading))),
            Step::Uncached => self.loads.0.push((id, None)),
        }
        Ok(())
    }

    #[expect(clippy::option_option, reason = "the inner one is `None` for an absent id")]
    fn copy(&self, call: &Call, found: &Found) -> Option<Option<V>> {
        let copy =
            catch_panic("the value's `Clone`", || (self.shape.returns.copy)(&found.answer.entry));
        copy.map_err(|cause| call.fault(Phase::Read, cause)).ok()?
    }

    fn answer(&mut self, id: &Pending, found: Found, value: Option<V>) {
        self.observed.note(found.source());
        deliver(&id.call, found);
        self.lookup.rest[id.at].1 = value;
    }

    fn ids(&self, places: impl Iterator<Item = usize>) -> Vec<I> {
        places.map(|at| (self.layout.ids.clone)(&self.lookup.rest[at].0)).collect()
    }

    /// Where the one set of inputs is needed here, a later call does the refresh.
    fn refresh<D: Refresh<P, I, C, V, By, R, E>>(
        &mut self,
        refresh: &mut Option<D>,
        has_no_waits: bool,
    ) {
        let loads = std::mem::take(&mut self.stale);
        let Some((_, Some(first))) = loads.0.first() else { return };
        let is_last_use = has_no_waits && self.loads.0.is_empty() && self.audits.is_empty();
        let (call, ids) = (Arc::clone(&first.frame.call), self.ids(loads.places()));
        let stale = Stale {
            call,
            loads,
            ids,
            base: self.lookup.base.clone(),
            layout: self.layout.clone(),
            shape: self.shape.clone(),
        };
        let inputs =
            if is_last_use { self.inputs.take(Vec::new()) } else { self.inputs.extra(Vec::new()) };
        if let Some((refresh, inputs)) = refresh.take().zip(inputs) {
            refresh.start(inputs, stale);
        }
    }

    /// Gets the values of [`Self::loads`], from a shared run or from one of their own.
    async fn load(&mut self) -> Result<(), R> {
        let Some(call) = self.loads.0.first().map(|(id, _)| Arc::clone(&id.call)) else {
            return Ok(());
        };
        let are_cached = self.loads.are_all_cached();
        if let Some(probe) = &call.context.probe {
            self.observed.note(if call.is_cached { Source::Miss } else { Source::Bypassed });
            self.observed.report();
            return Box::pin(probe.stop(None)).await;
        } else if !are_cached {
            call.warn_if_never_scoped();
        }
        let mut frame = self.loads.frame(&call, Role::Foreground);
        if let Some(merge) = self.layout.merge.filter(|_| are_cached) {
            if let Some(values) = self.merge(merge, &mut frame).await {
                self.store(values).await;
                return Ok(());
            } else if frame.load.has_ended() {
                frame = self.loads.frame(&call, Role::Foreground);
            }
        }
        if !self.audits.is_empty() {
            self.inputs.can_repeat();
        }
        if call.limit.is_some() {
            Box::pin(frame.take_permit()).await;
        }
        let ids = self.ids(self.loads.places());
        let (positions, len) = (self.layout.positions(&ids), ids.len());
        // The inputs are taken for good only by a run that no other can follow.
        let Some(inputs) = self.inputs.take(ids) else { unreachable!() };
        let began = self.loads.start(&mut frame, None);
        let Sorted { values, strays } = {
            let body = frame.enter((self.body)(inputs));
            let output = (self.layout.returns.split)(body.await);
            frame.end();
            let load = Arc::clone(&frame.load);
            self.loads.end(&EndedRun { load, began, ended: Instant::now(), ids: len });
            match output {
                Ok(rows) => self.layout.sort(rows, &positions),
                Err(error) => return self.fail(&call, error),
            }
        };
        if let Some(strays) = strays {
            self.loads.keep_private(Error::UnexpectedId);
            self.strays.push(strays);
        }
        self.store(values).await;
        Ok(())
    }

    async fn store(&mut self, values: Vec<Option<V>>) {
        let loads = std::mem::take(&mut self.loads);
        self.observed.note(if loads.are_all_cached() { Source::Miss } else { Source::Bypassed });
        let places: Vec<_> = loads.places().collect();
        loads.succeed(&self.shape.values, erased(&values)).await;
        for (at, value) in places.into_iter().zip(values) {
            self.lookup.rest[at].1 = value;
        }
    }

    /// The fallbacks answer if every id of the run has one.
    fn fail(&mut self, call: &Call, error: E) -> Result<(), R> {
        let mut loads = std::mem::take(&mut self.loads);
        let fallbacks = loads.fail(&self.shape, call, &error);
        let copy = |found: Option<Found>| found.and_then(|it| Some((self.copy(call, &it)?, it)));
        if let Some(fallbacks) = fallbacks.into_iter().map(copy).collect::<Option<Vec<_>>>() {
            for ((id, _), (value, found)) in loads.0.iter().zip(fallbacks) {
                self.answer(id, found, value);
            }
            return Ok(());
        }
        for (id, loading) in &loads.0 {
            let is_cached = loading.is_some();
            id.call.end_as(if is_cached { Counter::Miss } else { Counter::Bypassed });
            self.observed.note(if is_cached { Source::Miss } else { Source::Bypassed });
        }
        Err((self.layout.returns.join)(Err(error)))
    }

    /// The values from a run that is shared with other calls. `None` means to run alone.
    async fn merge(&mut self, merge: Merge<I>, frame: &mut Frame) -> Option<Vec<Option<V>>> {
        let (values, run) = loop {
            let joined =
                merge.join(frame, self.lookup.base.as_ref()?, self.ids(self.loads.places()));
            match joined.await {
                Merged::Again => {}
                Merged::Served(values, run) => break (*values.downcast().ok()?, run),
                Merged::Lead(followers) if followers.is_empty() => return None,
                Merged::Lead(followers) => {
                    break Box::pin(self.lead(merge, frame, followers)).await?;
                }
            }
        };
        self.loads.end_merged(&run);
        Some(values)
    }

    /// Runs the body for this call and its followers. Unless all of that goes well, each runs alone,
    /// so that none gets another's rows, error or panic.
    async fn lead(
        &mut self,
        merge: Merge<I>,
        frame: &mut Frame,
        followers: Vec<Follower>,
    ) -> Option<(Vec<Option<V>>, EndedRun)> {
        let mut ids = self.ids(self.loads.places());
        let (own, mut positions, mut replies) =
            (ids.len(), self.layout.positions(&ids), Vec::new());
        for Follower { ids: theirs, reply } in followers {
            match (merge.restore)(theirs) {
                Some(theirs)
                    if !reply.is_closed() && positions.add(self.layout.ids.encode_all(&theirs)) =>
                {
                    replies.push((theirs.len(), reply));
                    ids.extend(theirs);
                }
                _ => drop(reply.send(None)),
            }
        }
        if replies.is_empty() {
            return None;
        }
        let (len, Some(inputs)) = (ids.len(), self.inputs.extra(ids)) else {
            return send_away(replies);
        };
        frame.take_permit().await;
        frame.open_span(None);
        let began = Instant::now();
        let body = AssertUnwindSafe(frame.enter((self.body)(inputs))).catch_unwind();
        let rows = body.await.ok().and_then(|output| (self.layout.returns.split)(output).ok());
        frame.end();
        let run =
            EndedRun { load: Arc::clone(&frame.load), began, ended: Instant::now(), ids: len };

        let is_kept = |value: &Option<V>| self.shape.values.keeps(value).unwrap_or(false);
        let sorted = rows.map(|rows| self.layout.sort(rows, &positions));
        let shared = sorted.filter(|it| {
            let is_private = run.load.is_private() || frame.call.may_differ_from_key();
            it.strays.is_none() && !is_private && it.values[own..].iter().all(is_kept)
        });
        let Some(Sorted { mut values, .. }) = shared else {
            return send_away(replies);
        };
        let mut theirs = values.split_off(own).into_iter();
        for (len, reply) in replies {
            let values: Vec<_> = theirs.by_ref().take(len).collect();
            frame.call.engine.discard(reply.send(Some((Box::new(values), run.clone()))));
        }
        Some((values, run))
    }

    /// Runs the body for the hits that were drawn for the audit.
    async fn audit(&mut self) -> Option<()> {
        let audits = std::mem::take(&mut self.audits);
        let ids = self.ids(audits.iter().map(|(at, _)| *at));
        let (positions, inputs) = (self.layout.positions(&ids), self.inputs.take(ids)?);
        let frame = Frame::for_audit(&audits.first()?.1.call)?;
        for (_, audited) in &audits {
            audited.count();
        }
        let body = AssertUnwindSafe(frame.enter((self.body)(inputs))).catch_unwind();
        let rows = (self.layout.returns.split)(body.await.ok()?).ok()?;
        frame.end();
        let truths = self.layout.sort(rows, &positions).values;
        for ((_, mut audited), truth) in audits.into_iter().zip(truths) {
            audited.judge(&frame.load, Box::new(truth), &self.shape.values).await;
        }
        Some(())
    }

    fn into_output(self) -> R {
        let Lookup { mut output, rest, .. } = self.lookup;
        self.layout.put_each(&mut output, rest);
        for strays in self.strays {
            self.layout.put_strays(&mut output, strays);
        }
        self.observed.report();
        (self.layout.returns.join)(Ok(output))
    }
}

/// Tells followers to run alone.
fn send_away<T, V>(replies: Vec<(usize, oneshot::Sender<Option<T>>)>) -> Option<V> {
    for (_, reply) in replies {
        drop(reply.send(None));
    }
    None
}
