//! Work that a call leaves behind: the refresh of a stale value, and polling.

mod job;
mod poll;
mod refresh;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Span;

pub use self::job::{Cloning, Detach, Detached, Job, KeyCheck, Moving, Never};
use self::poll::PollJob;
use crate::call::{Call, Found, Loading, Purpose, Shape};
use crate::entry::Warm;
use crate::error::guard;
use crate::stats::Phase;

/// What is due after a call has been answered from the cache.
pub(crate) struct Work {
    call: Arc<Call>,
    refresh: Option<Loading>,
    unpolled: Option<Arc<Warm>>,
}

pub(crate) fn work_for(call: &Arc<Call>, found: &Found) -> Option<Work> {
    let unpolled =
        found.answer.entry.meta.warm().filter(|warm| !warm.is_polled.load(Relaxed)).cloned();
    if call.context.probe.is_some() || (!found.is_stale && unpolled.is_none()) {
        return None;
    }
    let refresh =
        found.is_stale.then(|| refresh::lead(&call.detached(), Purpose::Refresh)).flatten();
    Some(Work { call: Arc::clone(call), refresh, unpolled })
}

/// A load in the background that has its ticket.
pub(crate) struct Refresh(Arc<Call>, Loading);

impl Work {
    /// Returns the rest of the work, which takes the inputs for itself.
    pub(crate) fn resume_polling<I, R, T, E>(
        self,
        detach: &impl Detach<I, R, T, E>,
        inputs: &I,
        shape: &Shape<R, T, E>,
    ) -> Option<Refresh> {
        if let Some(job) =
            self.unpolled.and_then(|warm| poll_job(&self.call, warm, detach, inputs, shape))
        {
            job.register();
        }
        self.refresh.map(|loading| Refresh(self.call, loading))
    }
}

impl Refresh {
    /// Only here are the inputs made owned, so a call that starts nothing copies nothing.
    pub(crate) fn start<I, R, T, E>(
        self,
        detach: impl Detach<I, R, T, E>,
        inputs: I,
        shape: &Shape<R, T, E>,
    ) {
        if let Some(mut job) = make_job(&self.0, || detach.once(inputs, shape)) {
            drop(refresh::spawn(self.1, &mut job, Span::current()));
        }
    }
}

/// The job with which to poll a key, unless it is being polled already or cannot be.
pub(crate) fn poll_job<I, R, T, E>(
    call: &Call,
    warm: Arc<Warm>,
    detach: &impl Detach<I, R, T, E>,
    inputs: &I,
    shape: &Shape<R, T, E>,
) -> Option<PollJob> {
    if call.rules.bg_update.is_none()
        || warm.is_polled.load(Relaxed)
        || !call.engine.tasks.can_spawn()
    {
        return None;
    }
    make_job(call, || detach.repeating(inputs, shape)).map(|job| PollJob::new(call, warm, job))
}

fn make_job(call: &Call, make: impl FnOnce() -> Option<Job>) -> Option<Job> {
    guard("an argument's `Clone`", make)
        .map_err(|cause| call.fault(Phase::Revalidate, cause))
        .ok()?
}
