//! The ids that one run of a batch's body is for.
//!
//! Each has a load of its own, with its ticket, its stamp and its tags. The body runs in one more,
//! and what that picks up goes to them all when it ends.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tracing::Span;

use super::rounds::{Pending, all};
use crate::base::error::Error;
use crate::call::{Call, Found, Frame, Loading, Shape, Values};
use crate::engine::load::{EndedRun, Role};
use crate::entry::AnyValue;
use crate::stats::{Counter, Phase};

/// The most that the tags from a body, times its ids, may come to.
const MAX_TAGS_IN_ALL: usize = 1_000_000;

/// An id without a `Loading` runs uncached.
#[derive(Default)]
pub(super) struct Loads(pub(super) Vec<(Pending, Option<Loading>)>);

impl Loads {
    pub(super) fn places(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|(id, _)| id.at)
    }

    fn loadings(&mut self) -> impl Iterator<Item = &mut Loading> {
        self.0.iter_mut().filter_map(|(_, loading)| loading.as_mut())
    }

    pub(super) fn are_all_cached(&self) -> bool {
        self.0.iter().all(|(_, loading)| loading.is_some())
    }

    /// What the body runs in. `call` is that of any one id.
    pub(super) fn frame(&self, call: &Arc<Call>, role: Role) -> Frame {
        let frame = Frame::for_batch(call, role);
        for (Pending { call, .. }, loading) in &self.0 {
            match (loading, &call.context.load) {
                // So a body that asks for one of its own ids is seen to wait for itself.
                (Some(loading), _) => loading.frame.load.depend_on(&frame.load),
                (None, Some(parent)) => parent.inherit(&call.function, &call.versions),
                (None, None) => {}
            }
        }
        frame
    }

    /// For just before a body that runs for these ids alone. Returns when that began.
    pub(super) fn start(&mut self, frame: &mut Frame, cause: Option<&Span>) -> Instant {
        if self.loadings().next().is_some() {
            frame.open_span(cause);
        }
        let (began, ids) = (Instant::now(), self.0.len());
        for loading in self.loadings() {
            loading.frame.load.stamp_again();
            loading.count_start(began, ids);
        }
        began
    }

    /// [`Self::end`] for ids that were merged into `run`. Their stamps are from before it began.
    pub(super) fn end_merged(&mut self, run: &EndedRun) {
        self.loadings().for_each(|loading| loading.count_start(run.began, run.ids));
        // The body ran inside the leader's callers, and not inside ours.
        if let Some(parent) = self.0.first().and_then(|(id, _)| id.call.context.load.as_ref()) {
            parent.inherit_from(&run.load);
        }
        self.end(run);
    }

    pub(super) fn end(&mut self, run: &EndedRun) {
        let notes = run.load.notes.lock();
        let has_too_many = notes.versions.as_slice().len() * run.ids > MAX_TAGS_IN_ALL;
        for loading in self.loadings() {
            if !has_too_many {
                loading.frame.load.take_on(&notes);
            }
            loading.set_ended(run.ended);
        }
        drop(notes);
        if has_too_many {
            self.keep_private(Error::TooManyTags);
        }
    }

    /// Stores nothing of the run. Its ids lack some tags, so the enclosing loads are not stored either.
    pub(super) fn keep_private(&mut self, cause: Error) {
        self.loadings().for_each(|loading| loading.frame.load.notes.lock().no_store = true);
        let Some((Pending { call, .. }, loading)) = self.0.first() else { return };
        call.context.load.iter().for_each(|parent| parent.keep_private());
        if loading.is_some() || call.context.load.is_some() {
            call.fault(Phase::Write, cause);
        }
    }

    /// Stores each id's value. A fault of the store is reported, and is not the caller's concern.
    pub(super) fn succeed<'a>(
        self,
        rules: &'a dyn Values,
        values: Vec<&'a AnyValue>,
    ) -> BoxFuture<'a, Vec<()>> {
        let uses_store = self.0.first().is_some_and(|(id, _)| id.call.engine.has_store());
        let steps = self.0.into_iter().zip(values).map(move |((id, loading), value)| async move {
            if let Some(mut loading) = loading {
                let _reported = loading.succeed(rules, value).await;
                return;
            }
            id.call.end_as(Counter::Bypassed);
            if id.call.is_uncached_refresh() {
                let _reported = Box::pin(id.call.unless_sync(id.call.invalidate().sent())).await;
            }
        });
        Box::pin(all(uses_store, steps))
    }

    /// Ends each load with the run's error, and gives each id's fallback.
    pub(super) fn fail<R, T, E>(
        &mut self,
        shape: &Shape<R, T, E>,
        call: &Call,
        error: &E,
    ) -> Vec<Option<Found>> {
        let (verdict, error) = (shape.verdict(call, error), shape.share(call, error, self.0.len()));
        let fail = |(_, loading): &mut (_, Option<Loading>)| {
            loading.as_mut()?.fail_with(verdict, error.clone())
        };
        self.0.iter_mut().map(fail).collect()
    }

    /// For a refresh: leaves out the ids that memory or the store has by now.
    pub(super) fn prepare<'a>(&'a mut self, rules: &'a dyn Values) -> BoxFuture<'a, Vec<bool>> {
        let uses_store = self.0.first().is_some_and(|(id, _)| id.call.engine.has_store());
        let mut steps = Vec::new();
        for (_, loading) in &mut self.0 {
            steps.push(async move {
                match loading {
                    Some(loading) => loading.prepare(rules, false).await.is_none(),
                    None => false,
                }
            });
        }
        Box::pin(all(uses_store, steps.into_iter()))
    }

    pub(super) fn abandon(&mut self, cause: Error) -> Error {
        self.loadings().for_each(|loading| drop(loading.abandon(cause.clone())));
        cause
    }
}
