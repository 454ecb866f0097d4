//! Making the entry for a value.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Call, Frame, Values};
use crate::base::clock::{AtomicTime, Now, Time};
use crate::base::error::Error;
use crate::engine::load::{Load, Role};
use crate::entry::function::Windows;
use crate::entry::{AnyValue, Extra, Meta, NewMeta, PollState};
use crate::invalidation::{TagVersion, TagVersions};
use crate::memory::{BYTES_PER_ENTRY, Membership, Scale, Unseen};
use crate::options::rules::Provisional;
use crate::stats::Phase;

/// The bytes that a tag takes beside its text.
const BYTES_PER_TAG: usize = 88;
/// A heavier value is cloned after the lock on it is released, unless it is a shared pointer.
const CLONED_UNDER_LOCK: usize = 4096;

/// An entry without its value.
pub(super) struct Draft {
    pub(super) now: Now,
    pub(super) loaded_at: Time,
    pub(super) fresh_until: Time,
    pub(super) keep_until: Time,
    /// When what is built from it ends under `inherit_ttl`.
    pub(super) ends_by: Time,
    /// Whether `local_ttl` applies. It does not to a fallback from the store, which memory never has.
    pub(super) is_for_memory: bool,
    pub(super) versions: TagVersions,
    pub(super) weight: usize,
    pub(super) overdue: bool,
    pub(super) provisional: Option<Provisional>,
    pub(super) poll_state: Option<Arc<PollState>>,
}

pub(super) fn weight_of(versions: &[TagVersion]) -> usize {
    versions.iter().map(|version| BYTES_PER_TAG + version.tag().text.len()).sum()
}

/// What an entry for `value` weighs, with its key, its bookkeeping, and `tags`.
pub(super) fn weigh(
    call: &Call,
    values: &dyn Values,
    value: &AnyValue,
    tags: usize,
) -> Result<usize, Error> {
    if call.rules.ttl.is_none() {
        return Ok(0);
    }
    let mut scale = Scale::new(call.engine.entry_limit());
    values.weigh(value, &mut scale)?;
    let is_reported = match scale.unseen() {
        Unseen::Nothing => false,
        Unseen::Perhaps => call.engine.settings.has_own_max_bytes,
        Unseen::Heap => true,
    };
    if is_reported && !call.function.stats.is_unweighable.swap(true, Relaxed) {
        call.fault(Phase::Write, Error::NotWeighable);
    }
    let has_extra = call.route.is_some()
        || call.quota.is_some()
        || call.rules.idle.is_some()
        || call.rules.bg_update.is_some();
    Ok(scale.bytes().saturating_add(bookkeeping(call, tags, has_extra)))
}

/// What an entry weighs beside its value.
#[inline]
pub(super) fn bookkeeping(call: &Call, tags: usize, has_extra: bool) -> usize {
    let key = call.key.as_ref().map_or(0, |key| size_of_val(&*key.words));
    let key = key + call.route.as_ref().map_or(0, |route| route.weight());
    let details = if has_extra || tags > 0 || key > size_of::<u64>() { Meta::DETAILS } else { 0 };
    let extra = if has_extra { size_of::<Extra>() } else { 0 };
    BYTES_PER_ENTRY + size_of::<Meta>() + details + extra + key + tags
}

impl Draft {
    pub(super) fn into_meta(self, Frame { call, load, .. }: &Frame, values: &dyn Values) -> Meta {
        let Self { versions, weight, overdue, provisional, poll_state, .. } = self;
        let local_ttl =
            call.rules.local_ttl.filter(|_| call.engine.has_store() && self.is_for_memory);
        let keep_until = match local_ttl {
            Some(Duration::ZERO) => self.loaded_at,
            Some(local_ttl) => self.keep_until.min(self.now.time.plus(local_ttl)),
            None => self.keep_until,
        };
        let fresh_until = self.fresh_until.min(keep_until);
        // Times saturate, so their difference need not be the window that led to them.
        let is_whole = keep_until == fresh_until.plus(call.rules.grace());
        let keep = if is_whole { call.rules.grace() } else { keep_until.since(fresh_until) };
        let last_read = || last_read(call, load, poll_state.as_deref(), self.now);
        let idle = call.rules.idle.map(|idle| (idle, AtomicTime::new(last_read())));
        let extra = Extra {
            timeline: self.now.timeline,
            windows: Windows { stale: call.rules.stale_window().min(keep), keep },
            ends_by: self.ends_by,
            refresh: load.refresh,
            overdue,
            provisional,
            route: call.route.clone(),
            poll_state,
            idle,
            quota: call.quota.clone().map(Membership::new),
        };
        Meta::new(NewMeta {
            function: Arc::clone(&call.function),
            words: call.key.as_ref().map_or(&[], |key| &key.words),
            stamp: load.stamp(),
            loaded_at: self.loaded_at,
            fresh_until,
            weight,
            is_cheap_to_clone: weight <= CLONED_UNDER_LOCK || values.is_shared_pointer(),
            versions,
            extra,
        })
    }
}

/// A load in the background is no read, or `bg_update` would keep a key from ever being idle.
fn last_read(call: &Call, load: &Load, poll_state: Option<&PollState>, now: Now) -> Time {
    let Some(key) = call.key.as_ref().filter(|_| load.role == Role::Background) else {
        return now.time;
    };
    let of_entry = call.reader(key).entry().and_then(|answer| {
        let meta = &answer.entry.meta;
        Some(now.time.minus(meta.time(now).since(meta.idle()?.1.get())))
    });
    of_entry.or_else(|| *poll_state?.last_read.lock()).unwrap_or(now.time)
}
