//! Looking for each id of a batch, and waiting for those that other calls are loading.

use std::pin::pin;
use std::sync::Arc;

use ahash::HashMap;
use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};

use crate::base::clock::timeout;
use crate::call::loading::Wait;
use crate::call::search::attempt;
use crate::call::wait::{Step, Waiter, max_wait};
use crate::call::{Call, Values};

/// The ids whose commands go to the remote store together. More could make the last time out.
const AT_ONCE: usize = 1000;

/// An id without a value.
pub(super) struct Pending {
    /// Its place among the ids of its batch.
    pub(super) at: usize,
    pub(super) call: Arc<Call>,
    pub(super) waiter: Waiter,
}

impl Pending {
    pub(super) fn new(at: usize, call: Arc<Call>) -> Self {
        Self { at, waiter: Waiter::new(&call), call }
    }
}

/// The outputs of `steps`, in their order. Those that use the store overlap, so that their round
/// trips do not add up.
pub(super) async fn all<F: Future>(
    uses_store: bool,
    steps: impl Iterator<Item = F>,
) -> Vec<F::Output> {
    if uses_store {
        return Box::pin(stream::iter(steps).buffered(AT_ONCE).collect()).await;
    }
    let mut outputs = Vec::with_capacity(steps.size_hint().0);
    for step in steps {
        outputs.push(step.await);
    }
    outputs
}

pub(super) type Attempts = Vec<(Pending, Result<Step, Wait>)>;

pub(super) fn attempt_all(
    pending: Vec<Pending>,
    values: &dyn Values,
    can_detach: bool,
) -> BoxFuture<'_, Attempts> {
    let uses_store = pending.first().is_some_and(|id| id.call.engine.has_store());
    Box::pin(all(
        uses_store,
        pending.into_iter().map(move |id| async move {
            let step = attempt(&id.call, values, &id.waiter, can_detach).await;
            (id, step)
        }),
    ))
}

/// What each wait has brought, where `None` means to start over. An error comes back only if its run
/// had no ids but these: another's id may have caused it.
pub(super) async fn wait_for_all(waits: Vec<(Pending, Wait)>) -> Vec<(Pending, Option<Step>)> {
    let (mut steps, mut is_out_of_time) = (Vec::with_capacity(waits.len()), false);
    let mut failed = HashMap::<usize, usize>::default();
    // The loads run side by side, so one `max_wait` is for them all.
    let Some(limit) = waits.first().map(|(id, _)| max_wait(&id.call)) else { return steps };
    let mut limit = pin!(limit);
    for (mut id, wait) in waits {
        let leader = Arc::clone(&wait.leader);
        let waited = if wait.waiting.has_ended() {
            Some(id.waiter.wait(&id.call, wait).await)
        } else if is_out_of_time {
            None
        } else {
            timeout(&mut limit, id.waiter.wait(&id.call, wait)).await
        };
        if waited.is_none() {
            is_out_of_time = true;
            id.waiter.give_up_on(leader);
        }
        let step = waited.flatten();
        if let Some(Step::Error(failure)) = &step {
            *failed.entry(Arc::as_ptr(&failure.error).addr()).or_default() += 1;
        }
        steps.push((id, step));
    }
    for (_, step) in &mut steps {
        step.take_if(|step| {
            matches!(step, Step::Error(it) if failed.get(&Arc::as_ptr(&it.error).addr()) != Some(&it.ids))
        });
    }
    steps
}
