//! `retry_after`: what a failed load leaves behind, and what calls get in place of a body.

use std::sync::Arc;
use std::time::Duration;

use super::draft::{bookkeeping, weight_of};
use super::wait::Step;
use super::{Call, Frame};
use crate::engine::Pause;
use crate::engine::load::Answer;
use crate::entry::function::Windows;
use crate::entry::{Entry, Extra, Meta, NewMeta};
use crate::invalidation::TagVersions;
use crate::key::OwnedKey;
use crate::stats::Counter;

/// The entry for a load that has just failed, if its function pauses.
pub(super) fn entry(Frame { call, load, .. }: &Frame, mut pause: Pause) -> Option<Arc<Entry>> {
    let (length, key) = (call.rules.pause()?, call.key.as_ref()?);
    let versions = TagVersions::from(load.notes.lock().versions.as_slice());
    let own = size_of::<Pause>() + bookkeeping(call, weight_of(&versions), true);
    let room = call.engine.pause_limit().checked_sub(own)?;
    pause.error.take_if(|error| error.weight > room);

    let now = call.engine.clock.now();
    let until = now.time.plus(length);
    let extra = Extra {
        timeline: now.timeline,
        windows: Windows { stale: Duration::ZERO, keep: Duration::ZERO },
        ends_by: until,
        refresh: load.refresh,
        overdue: false,
        provisional: None,
        route: None,
        poll_state: None,
        idle: None,
        quota: None,
    };
    let meta = Meta::new(NewMeta {
        function: Arc::clone(&call.function),
        words: &key.words,
        stamp: load.stamp(),
        loaded_at: now.time,
        fresh_until: until,
        weight: own + pause.error.as_ref().map_or(0, |error| error.weight),
        is_cheap_to_clone: true,
        versions,
        extra,
    });
    Some(Arc::new(Entry { meta, value: pause }))
}

/// The key's pause, if it has one that holds for this call.
#[inline]
pub(super) fn find(call: &Call, key: &OwnedKey) -> Option<Arc<Entry>> {
    call.rules.pause()?;
    let (engine, key) = (&call.engine, key.as_ref());
    let pause = match call.rules.ttl {
        Some(_) => engine.pause(key),
        None => call.context.request.as_ref()?.pause(engine, &key),
    }?;
    let holds = pause.is_usable(key.hash, call.context.refresh);
    (holds && engine.is_fresh(&pause.entry.meta)).then_some(pause.entry)
}

/// Ends a call as the failure that paused its key would. `None` means that the body runs.
#[inline]
pub(super) fn replay(call: &Call, key: &OwnedKey, remote_fallback: Option<Answer>) -> Option<Step> {
    let entry = find(call, key)?;
    let pause = entry.value.downcast_ref::<Pause>().filter(|pause| pause.is_coverable)?;
    let fallback = call.reader(key).fallback(&call.rules, remote_fallback, Counter::FailedWait);
    let step = fallback.map(Step::Answer).or_else(|| pause.error.clone().map(Step::Error))?;
    if let Some(parent) = &call.context.load {
        parent.inherit(&call.function, entry.meta.versions());
    }
    call.function.stats.count(Counter::Paused);
    Some(step)
}
