//! A load that ends without a value: by an error, a panic, or being dropped.

use std::sync::Arc;

use super::{Loading, Purpose};
use crate::base::error::Error;
use crate::call::{Call, Found, Frame, Shape, Verdict, pause};
use crate::engine::Pause;
use crate::engine::load::{Answer, Failure, LoadResult};
use crate::engine::tier::Recipients;
use crate::stats::Counter;

impl Loading {
    /// Ends a load whose body returned `error`, and finds the fallback that may cover it. Nothing
    /// is awaited, because holding an error across an await could cost the caller its `Send`.
    pub(crate) fn fail<R, T, E>(
        &mut self,
        shape: &Shape<R, T, E>,
        error: &E,
    ) -> (Verdict, Option<Found>) {
        let verdict = shape.verdict(&self.frame.call, error);
        (verdict, self.fail_with(verdict, shape.share(&self.frame.call, error, 1)))
    }

    pub(in crate::call) fn fail_with(
        &mut self,
        verdict: Verdict,
        error: Option<Failure>,
    ) -> Option<Found> {
        self.end_body(verdict != Verdict::Decline);
        let (call, coverable) = (Arc::clone(&self.frame.call), verdict == Verdict::Cover);
        if let Some(remote_load) = &mut self.remote_load {
            remote_load.waive_lease();
        }
        let remote_fallback = self.remote_fallback.take().filter(|_| coverable);
        let error = error.filter(|_| !call.may_differ_from_key());
        let is_private = self.frame.load.is_private();
        let pause =
            (coverable && !is_private).then(|| Pause { is_coverable: true, error: error.clone() });
        if pause.is_none() {
            self.end_pause();
        }
        let failed = if is_private {
            LoadResult::Private
        } else {
            LoadResult::Failed { error, coverable, remote_fallback: remote_fallback.clone() }
        };
        match verdict {
            Verdict::Cover | Verdict::Withhold => self.leave(Some(failed), pause),
            Verdict::Reject => self.drop_old_value(&call, failed),
            Verdict::Decline => self.drop_old_value(&call, LoadResult::Private),
        }
        let key = call.key.as_ref().filter(|_| coverable && self.purpose == Purpose::Call)?;
        call.reader(key).fallback(&call.rules, remote_fallback, Counter::Miss)
    }

    fn drop_old_value(&mut self, call: &Call, result: LoadResult) {
        // A `refresh` has deleted it before the body, and a reload has not looked.
        let found_any = self.remote_load.as_ref().is_some_and(|it| it.found_any());
        if call.is_reload || (found_any && self.frame.load.refresh == 0) {
            drop(call.invalidate_remote(Recipients::Store));
        }
        drop(self.announce());
        self.settle(result, None, call.engine.clock.now());
    }

    /// Counts a background load as failed for `cause`, which is nothing that its waiters could use.
    pub(crate) fn abandon(&mut self, cause: Error) -> Error {
        self.end_body(true);
        self.leave(None, Some(Pause { is_coverable: false, error: None }));
        cause
    }

    /// For a load that has news of the key, which an earlier failure no longer speaks for.
    #[inline]
    pub(super) fn end_pause(&self) {
        let Call { engine, key, .. } = &*self.frame.call;
        if let Some(pause) = key.as_ref().and_then(|key| engine.end_pause(key.as_ref())) {
            engine.discard(pause);
        }
    }

    /// Gives the ticket back without a value. No `result` sends the waiters back to try again.
    #[inline]
    pub(super) fn leave(&mut self, result: Option<LoadResult>, pause: Option<Pause>) {
        let Frame { call, load, .. } = &self.frame;
        let Some((key, ticket)) = call.key.as_ref().zip(self.ticket.take()) else { return };
        let pause =
            pause.and_then(|pause| pause::entry(&self.frame, pause)).filter(|_| load.holds());
        if let Some(pause) = pause.as_ref().filter(|_| call.rules.ttl.is_none()) {
            call.reader(key).remember_pause(Answer::new(Arc::clone(pause), load.stamp()));
        }
        // With the ticket, so that an invalidation of the key either annuls this or finds it.
        let mut displaced = None;
        let waiters = call.flights(key).leave(key.hash, key, ticket, || {
            let shared = pause.clone().filter(|_| call.rules.ttl.is_some());
            displaced =
                shared.map(|pause| call.engine.begin_pause(key.as_ref(), pause, || load.holds()));
        });
        if let Some(result) = result {
            waiters.tell(|| (Arc::clone(load), result));
        }
        call.engine.discard((displaced, pause));
    }
}

impl Drop for Loading {
    fn drop(&mut self) {
        let panicked = self.ticket.is_some() && std::thread::panicking();
        self.end_body(panicked);
        // Once a load has moved, its callers have the fallback and nobody sees the panic.
        let pauses = panicked && self.frame.call.driver.has_moved();
        let pause = pauses.then_some(Pause { is_coverable: true, error: None });
        self.leave(panicked.then_some(LoadResult::Panicked), pause);
        let detach = self.frame.call.driver.detach.as_ref();
        if let Some(detach) = detach.filter(|_| self.purpose == Purpose::Call) {
            detach.end_load();
        }
    }
}
