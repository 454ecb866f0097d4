//! One load in the background.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tracing::Span;

use super::{Job, Reload};
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::call::{Call, Joined, Loading, Purpose, pause};
use crate::stats::{Counter, Phase};

/// After `max_wait` another load may start. A hung one is dropped this much later.
const HANG_LIMIT: Duration = Duration::from_mins(5);

/// The ticket for a background load, unless the key has a load in flight or is paused. `call` is
/// detached.
pub(super) fn lead(call: &Arc<Call>, purpose: Purpose) -> Option<Loading> {
    let key = call.key.as_ref()?;
    let is_paused = || pause::find(call, key).is_some();
    if is_paused() {
        if purpose == Purpose::Refresh {
            call.function.stats.count(Counter::Paused);
        }
        return None;
    }
    match Loading::join(call, key, purpose, |leader| !leader.driver.is_stuck()) {
        // A load may have failed between that look and the ticket.
        Joined::Lead(loading) => (!is_paused()).then_some(loading),
        Joined::Wait(_) => None,
    }
}

/// Starts `job`. The receiver gets a message if the key gets a new value, and else is closed.
pub(super) fn spawn(loading: Loading, job: &mut Job, cause: Span) -> oneshot::Receiver<()> {
    let (call, step_down) = (Arc::clone(&loading.frame.call), loading.stepping_down());
    launch(call, step_down, || (job.0)(loading, cause))
}

/// Runs what `make` gives in a task, if there is room for one, and limits its time.
pub(crate) fn launch(
    call: Arc<Call>,
    step_down: impl FnOnce() + Send + 'static,
    make: impl FnOnce() -> Option<Reload>,
) -> oneshot::Receiver<()> {
    let (updated, receiver) = oneshot::channel();
    let Ok(slot) = Arc::clone(&call.engine.background_loads).try_acquire_owned() else {
        call.fault(Phase::Revalidate, Error::Overloaded);
        return receiver;
    };
    let Some(reload) = make() else {
        call.fault(Phase::Revalidate, Error::Panicked("an argument's `Clone`"));
        return receiver;
    };
    let tasks = Arc::clone(&call.engine.tasks);
    tasks.spawn(async move {
        let _slot = slot;
        let mut reload = pin!(reload);
        let mut result = timeout(sleep(call.rules.max_wait), &mut reload).await;
        if result.is_none() {
            step_down();
            result = timeout(sleep(HANG_LIMIT), reload).await;
        }
        match result {
            Some(Ok(())) => drop(updated.send(())),
            Some(Err(cause)) => call.fault(Phase::Revalidate, cause),
            None => {
                call.function.stats.count(Counter::FailedBackground);
                call.fault(Phase::Revalidate, Error::Timeout("the body"));
            }
        }
    });
    receiver
}
