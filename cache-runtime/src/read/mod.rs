//! The read path, which the attributes, the function API and the response layer all enter.
//!
//! [`lookup`] answers a fresh hit without waiting or allocating. All else goes to [`run`], and
//! [`find`] is the order in which that looks.

mod run;
mod wait;

use std::any::TypeId;
use std::sync::Arc;
use std::time::Duration;

pub use self::run::run;
use self::wait::{Received, Waiter};
use crate::call::{
    Call, Description, Found, Frame, Joined, Loading, Outcome, Plan, Purpose, Returns, Values,
};
use crate::engine::Handle;
use crate::entry::AnyValue;
use crate::error::{Error, guard};
use crate::function::Origin;
use crate::key::{KeyRef, KeyWriter, OwnedKey};
use crate::load::Role;

/// Who is calling, and on which cache.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub(crate) cache: Option<&'a Handle>,
    pub(crate) kind: TypeId,
    pub(crate) origin: Origin<'a>,
}

/// The value of a fresh hit, or else the call to [`run`].
#[inline(always)]
pub(crate) fn lookup<R, T, E>(
    Caller { cache, kind, origin }: Caller<'_>,
    returns: Returns<R, T, E>,
    write_key: impl FnOnce(&mut KeyWriter),
    write_plan: impl Fn(&mut Plan),
) -> Result<T, Arc<Call>> {
    let mut key = KeyWriter::new();
    let (is_written, mut is_drawn) = (guard("", || write_key(&mut key)).is_ok(), false);
    if let (true, false, Ok(words)) = (is_written, key.bypasses(), key.words())
        && let Some(value) = (returns.hit)(cache, &KeyRef::new(kind, words), &mut is_drawn)
    {
        return Ok(value);
    }
    std::hint::cold_path();
    let is_result = returns.is_result;
    let write_plan = move |plan: &mut Plan| {
        write_plan(plan);
        plan.is_drawn = is_drawn;
        // A block's or a policy's `fallback` applies wherever there can be an error.
        if !is_result {
            plan.rules.fallback = Duration::ZERO;
        }
    };
    let key = if is_written { Ok(&key) } else { Err(Error::Panicked("the key")) };
    Err(describe(Caller { cache, kind, origin }, key, returns.hides_result(), &write_plan))
}

#[inline(never)]
pub(crate) fn describe(
    caller: Caller<'_>,
    key: Result<&KeyWriter, Error>,
    hides_result: bool,
    write_plan: &dyn Fn(&mut Plan),
) -> Arc<Call> {
    let Caller { cache, kind, origin } = caller;
    let mut plan = Plan::EMPTY;
    let planned = guard("an option", || write_plan(&mut plan));
    if planned.is_err() {
        // The `ttl` may be what panicked. Without one, the fault would pass for a call that has
        // no use for the cache, and go unreported.
        plan.rules.ttl.get_or_insert_default();
    }
    let bypass = key.as_ref().is_ok_and(|key| key.bypasses());
    let key =
        key.and_then(|key| Ok(KeyRef::new(kind, key.words().map_err(Error::Key)?).to_owned()));
    let fault = key
        .as_ref()
        .err()
        .cloned()
        .or(planned.err())
        .or(hides_result.then_some(Error::UndeclaredResult));
    Call::new(Description { cache, kind, origin, key: key.ok(), plan, bypass, fault })
}

/// What is left to do once the cache has been searched.
enum Step {
    Answer(Found),
    Error(Arc<AnyValue>),
    Load(Loading),
    Uncached,
}

async fn find(call: &Arc<Call>, values: &dyn Values, can_detach: bool) -> Step {
    let probe = call.context.probe.as_deref();
    if let Some(probe) = probe.filter(|probe| probe.stops_at_hits) {
        return Box::pin(probe.stop(Some((Arc::clone(&call.engine), call.targets())))).await;
    }
    let Some(key) = call.cached_key() else { return Step::Uncached };
    // What is loaded before other processes can be heard is dropped once they can.
    call.engine.connected().await;
    let may_be_stale = probe.is_some() || (can_detach && call.engine.tasks.can_spawn());

    let mut waiter = Waiter::new(call);
    let mut loading = loop {
        // 1. The request scope, and 2. memory: fresh, then stale.
        let reader = call.reader(key);
        if let Some(found) =
            reader.in_scope().or_else(|| reader.in_memory(&call.rules, may_be_stale))
        {
            return Step::Answer(found);
        }
        if call.is_reentrant() {
            return Step::Uncached;
        } else if probe.is_some() {
            return Box::pin(peek_remote(call, key, values))
                .await
                .map_or(Step::Uncached, Step::Answer);
        }
        // 3. A load in flight.
        match waiter.join(call, key) {
            Joined::Lead(loading) => break loading,
            Joined::Wait { leader, waiting } => {
                // A refresh is not waited for while the store has the stale value that memory lacks.
                if leader.role == Role::Background
                    && may_be_stale
                    && call.engine.tier.is_some()
                    && let Some(found) = Box::pin(peek_remote(call, key, values)).await
                {
                    return Step::Answer(found);
                }
                match Box::pin(waiter.wait(call, key, leader, waiting)).await {
                    Some(Received::Value(found)) => return Step::Answer(found),
                    Some(Received::Error(error)) => return Step::Error(error),
                    Some(Received::Deadlock) => return Step::Uncached,
                    None => {}
                }
            }
        }
    };
    // 4. The remote store, and else 5. the body.
    loading.prepare(values, may_be_stale).await.map_or_else(|| Step::Load(loading), Step::Answer)
}

async fn peek_remote(call: &Arc<Call>, key: &OwnedKey, values: &dyn Values) -> Option<Found> {
    Loading::alone(call, key, Purpose::Peek).prepare(values, true).await
}

/// The key's value in the store, however old. This counts as no call until it is [delivered](deliver).
#[cfg(feature = "http")]
pub(crate) async fn inspect_remote(call: &Arc<Call>, values: &dyn Values) -> Option<Found> {
    let key = call.cached_key()?;
    call.engine.connected().await;
    let mut loading = Loading::alone(call, key, Purpose::Peek);
    loading.prepare(values, true).await.or_else(|| loading.take_spare())
}

/// The frame for a body that runs uncached, which is where `peek` stops.
async fn uncached(call: &Arc<Call>) -> Frame {
    if let Some(probe) = &call.context.probe {
        return Box::pin(probe.stop(None)).await;
    }
    call.warn_if_never_scoped();
    Frame::uncached(call).await
}

/// Stores `value` as the result of a load that began just now, and so wins over those in flight.
pub(crate) async fn store(call: &Call, values: &dyn Values, value: &AnyValue) -> Result<(), Error> {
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
        return call.invalidate().landed().await;
    };
    loading.prepare(values, false).await;
    loading.succeed(values, value).await
}

#[inline]
pub(crate) fn deliver(call: &Call, found: Found) {
    call.outcome.get_or_init(|| Outcome::Answered { how: found.how, is_stale: found.is_stale });
    if let Some(key) = &call.key {
        call.reader(key).deliver(found);
    }
}
