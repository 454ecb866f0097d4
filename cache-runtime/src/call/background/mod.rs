//! Work that a call leaves behind: the refresh of a stale value, polling, and a load that
//! outlives its caller.

mod detach;
mod job;
mod poll;
mod refresh;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Span;

pub use self::detach::{Detachable, WriteKey};
pub(super) use self::detach::{answer_early, in_hand};
pub(crate) use self::job::Reload;
pub use self::job::{Cloning, Detach, Detached, Job, KeyCheck, Moving, Never};
pub(crate) use self::poll::PollJob;
pub(crate) use self::refresh::launch;
use crate::base::error::catch_panic;
use crate::call::{Call, Found, Loading, Purpose};
use crate::entry::PollState;
use crate::stats::Phase;

/// What is due after a call has been answered from the cache.
pub(crate) struct Work {
    /// A load in the background that has its ticket.
    pub(crate) refresh: Option<Loading>,
    pub(crate) unpolled: Option<Arc<PollState>>,
}

/// Copies the call's inputs into a job.
type MakeJob<'a> = &'a mut dyn FnMut() -> Option<Job>;

pub(crate) fn work_for(call: &Arc<Call>, found: &Found) -> Option<Box<Work>> {
    let unpolled = found
        .answer
        .entry
        .meta
        .poll_state()
        .filter(|poll_state| !poll_state.is_polled.load(Relaxed))
        .cloned();
    if call.context.probe.is_some() || (!found.is_stale && unpolled.is_none()) {
        return None;
    }
    let refresh =
        found.is_stale.then(|| refresh::lead(&call.detached(), Purpose::Refresh)).flatten();
    Some(Box::new(Work { refresh, unpolled }))
}

pub(crate) fn start_refresh(call: &Call, loading: Loading, make: MakeJob<'_>) {
    if let Some(mut job) = make_job(call, make) {
        drop(refresh::spawn(loading, &mut job, Span::current()));
    }
}

/// The job with which to poll a key, unless it is being polled already or cannot be.
pub(crate) fn poll_job(
    call: &Call,
    poll_state: Arc<PollState>,
    make: MakeJob<'_>,
) -> Option<PollJob> {
    if call.rules.bg_update.is_none()
        || poll_state.is_polled.load(Relaxed)
        || !call.engine.tasks.can_spawn()
    {
        return None;
    }
    make_job(call, make).map(|job| PollJob::new(call, poll_state, job))
}

fn make_job(call: &Call, make: MakeJob<'_>) -> Option<Job> {
    catch_panic("an argument's `Clone`", make)
        .map_err(|cause| call.fault(Phase::Revalidate, cause))
        .ok()?
}
