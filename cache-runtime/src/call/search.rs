//! The order in which a call that was no fresh hit looks for an answer.

use std::sync::Arc;

use super::loading::Wait;
use super::wait::{Step, Waiter};
use super::{Call, Found, Frame, Joined, Loading, Outcome, Purpose, Values, pause};
use crate::base::error::Error;
use crate::engine::load::{Answer, Role};
use crate::entry::AnyValue;
use crate::key::OwnedKey;
use crate::stats::Counter;

pub(super) async fn find(call: &Arc<Call>, values: &dyn Values, can_detach: bool) -> Step {
    if let Some(probe) = call.context.probe.as_deref().filter(|probe| probe.stops_at_hits) {
        return Box::pin(probe.stop(Some((Arc::clone(&call.engine), call.targets())))).await;
    }
    let mut waiter = Waiter::new(call);
    loop {
        let wait = match attempt(call, values, &waiter, can_detach).await {
            Ok(step) => return step,
            Err(wait) => wait,
        };
        if let Some(step) = Box::pin(waiter.wait(call, wait)).await {
            return step;
        }
    }
}

/// Goes as far as it can without waiting for another call.
pub(super) async fn attempt(
    call: &Arc<Call>,
    values: &dyn Values,
    waiter: &Waiter,
    can_detach: bool,
) -> Result<Step, Wait> {
    let Some(key) = call.cached_key() else { return Ok(Step::Uncached) };
    // What is loaded before other processes' messages can arrive is dropped once they can.
    if let Some(connecting) = call.engine.connect() {
        call.unless_sync(connecting).await;
    }
    let is_peek = call.context.probe.is_some();
    let may_be_stale = || is_peek || (can_detach && call.engine.tasks.can_spawn());

    // 1. The request scope, and 2. memory: fresh, then stale.
    let reader = call.reader(key);
    if let Some(found) = reader.in_scope().or_else(|| reader.in_memory(&call.rules, may_be_stale)) {
        return Ok(Step::Answer(found));
    } else if call.is_reentrant() {
        return Ok(Step::Uncached);
    } else if is_peek {
        return Ok(Box::pin(peek_remote(call, key, values))
            .await
            .map_or(Step::Uncached, Step::Answer));
    }
    let may_be_stale = call.engine.has_store() && may_be_stale();
    if pause::find(call, key).is_some()
        && let Some(step) = Box::pin(answer_paused(call, key, values, may_be_stale)).await
    {
        return Ok(step);
    }
    match waiter.join(call, key) {
        // 3. A load in flight. A refresh is not waited for while the store has the stale value.
        Joined::Wait(wait) if wait.leader.role == Role::Background && may_be_stale => {
            Box::pin(peek_remote(call, key, values)).await.map(Step::Answer).ok_or(wait)
        }
        Joined::Wait(wait) => Err(wait),
        // 4. The remote store, and else 5. the body.
        Joined::Lead(mut loading) => {
            let found = loading.prepare(values, may_be_stale).await;
            // A load may have failed between the look for a pause and the ticket.
            let paused = || pause::replay(call, key, loading.remote_fallback.clone());
            Ok(found.map(Step::Answer).or_else(paused).unwrap_or(Step::Load(loading)))
        }
    }
}

async fn peek_remote(call: &Arc<Call>, key: &OwnedKey, values: &dyn Values) -> Option<Found> {
    look_in_store(call, key, values, true).await.ok()
}

/// What a paused call gets. Without a fallback in memory, it asks the store before it gives up.
async fn answer_paused(
    call: &Arc<Call>,
    key: &OwnedKey,
    values: &dyn Values,
    may_be_stale: bool,
) -> Option<Step> {
    if call.reader(key).fallback(&call.rules, None, Counter::FailedWait).is_some() {
        return pause::replay(call, key, None);
    }
    match look_in_store(call, key, values, may_be_stale).await {
        Ok(found) => Some(Step::Answer(found)),
        Err(remote_fallback) => pause::replay(call, key, remote_fallback),
    }
}

/// An answer from the store, or else its copy that is good only as a fallback. It runs no body.
pub(super) async fn look_in_store(
    call: &Arc<Call>,
    key: &OwnedKey,
    values: &dyn Values,
    may_be_stale: bool,
) -> Result<Found, Option<Answer>> {
    if !call.engine.has_store() {
        return Err(None);
    }
    let mut loading = Loading::alone(call, key, Purpose::Peek);
    loading.prepare(values, may_be_stale).await.ok_or_else(|| loading.remote_fallback.take())
}

/// The key's value in the store, however old. This counts as no call until it is [delivered](deliver).
#[cfg(feature = "http")]
pub(crate) async fn inspect_remote(call: &Arc<Call>, values: &dyn Values) -> Option<Found> {
    let key = call.cached_key()?;
    call.engine.connected().await;
    look_in_store(call, key, values, true).await.map_or_else(
        |fallback| Some(Found { is_stale: true, ..Found::new(fallback?, Counter::Remote) }),
        Some,
    )
}

/// The frame for a body that runs uncached, which is where `peek` stops.
pub(super) async fn uncached(call: &Arc<Call>) -> Frame {
    if let Some(probe) = &call.context.probe {
        return Box::pin(probe.stop(None)).await;
    }
    call.warn_if_never_scoped();
    Frame::uncached(call).await
}

/// Stores `value` as the result of a load that began just now, and so wins over those in flight.
pub(crate) async fn set(call: &Call, values: &dyn Values, value: &AnyValue) -> Result<(), Error> {
    if let Some(probe) = &call.context.probe {
        return probe.stop(None).await;
    }
    let mut context = call.context.clone();
    context.begin_refresh();
    let call = call.within(context);
    call.engine.connected().await;
    let Some(Joined::Lead(mut loading)) =
        call.cached_key().map(|key| Loading::join(&call, key, Purpose::Set, |_| false))
    else {
        // Nothing may be written, but the old value is known to be out of date.
        return call.invalidate().sent().await;
    };
    let write = async {
        loading.prepare(values, false).await;
        loading.succeed(values, value).await
    };
    Arc::clone(&call.driver.activity).watch(write).await
}

#[inline]
pub(crate) fn deliver(call: &Call, found: Found) {
    call.note_outcome(|| Some(Outcome::Answered { how: found.how, is_stale: found.is_stale }));
    if let Some(key) = call.key.as_ref().filter(|_| call.end()) {
        call.reader(key).deliver(found);
    }
}
