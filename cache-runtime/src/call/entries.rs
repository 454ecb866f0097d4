//! Making the entry for a value.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::{Call, Values};
use crate::base::clock::{AtomicTime, Now, Time};
use crate::base::error::Error;
use crate::engine::DEFAULT_MAX_BYTES;
use crate::engine::load::{Load, Role};
use crate::entry::function::Windows;
use crate::entry::{AnyValue, Extra, Meta, NewMeta, PollState};
use crate::invalidation::TagVersion;
use crate::memory::{BYTES_PER_ENTRY, Membership, Scale, Unseen};
use crate::stats::Phase;

/// The bytes that a tag takes beside its text.
const BYTES_PER_TAG: usize = 88;
/// A heavier value is cloned after the lock on it is released, unless it is a shared pointer.
const CLONED_UNDER_LOCK: usize = 4096;

/// When a value was loaded, and until when it is of use.
#[derive(Clone, Copy)]
pub(super) struct Life {
    pub(super) now: Now,
    pub(super) loaded_at: Time,
    pub(super) fresh_until: Time,
    pub(super) keep_until: Time,
    /// When what is built from it ends under `inherit_ttl`.
    pub(super) ends_by: Time,
    /// Whether `local_ttl` applies. It does not to a fallback from the store, which memory never has.
    pub(super) is_for_memory: bool,
}

/// An entry without its value.
pub(super) struct Draft {
    pub(super) life: Life,
    pub(super) versions: Vec<TagVersion>,
    pub(super) weight: usize,
    pub(super) overdue: bool,
    pub(super) provisional: bool,
    pub(super) poll_state: Option<Arc<PollState>>,
}

pub(super) fn weight_of(versions: &[TagVersion]) -> usize {
    versions.iter().map(|version| BYTES_PER_TAG + version.tag().text.len()).sum()
}

impl Call {
    /// What an entry for `value` weighs, with its key, its bookkeeping, and `tags`.
    pub(super) fn weigh(
        &self,
        values: &dyn Values,
        value: &AnyValue,
        tags: usize,
    ) -> Result<usize, Error> {
        if self.rules.ttl.is_none() {
            return Ok(0);
        }
        let key = self.key.as_ref().map_or(0, |key| size_of_val(&*key.words));
        let key = key + self.route.as_ref().map_or(0, |route| route.weight());
        let has_extra = self.route.is_some()
            || self.quota.is_some()
            || self.rules.idle.is_some()
            || self.rules.bg_update.is_some();
        let details = if tags > 0 || key > size_of::<u64>() { Meta::DETAILS } else { 0 };
        let extra = if has_extra { size_of::<Extra>() } else { 0 };

        let mut scale = Scale::new(self.engine.entry_limit());
        values.weigh(value, &mut scale)?;
        let has_own_budget = self.engine.settings.budget.bytes != DEFAULT_MAX_BYTES;
        let is_reported = match scale.unseen() {
            Unseen::Nothing => false,
            Unseen::Perhaps => has_own_budget,
            Unseen::Heap => true,
        };
        if is_reported && !self.function.stats.is_unweighable.swap(true, Relaxed) {
            self.fault(Phase::Write, Error::NotWeighable);
        }
        let bookkeeping = BYTES_PER_ENTRY + size_of::<Meta>() + details + extra + key + tags;
        Ok(scale.bytes().saturating_add(bookkeeping))
    }

    pub(super) fn meta(&self, load: &Load, values: &dyn Values, draft: Draft) -> Meta {
        let Draft { life, versions, weight, overdue, provisional, poll_state } = draft;
        let local_ttl =
            self.rules.local_ttl.filter(|_| self.engine.tier.is_some() && life.is_for_memory);
        let keep_until = match local_ttl {
            Some(Duration::ZERO) => life.loaded_at,
            Some(local_ttl) => life.keep_until.min(life.now.time.plus(local_ttl)),
            None => life.keep_until,
        };
        let fresh_until = life.fresh_until.min(keep_until);
        // Times saturate, so their difference need not be the window that led to them.
        let is_whole = keep_until == fresh_until.plus(self.rules.grace());
        let keep = if is_whole { self.rules.grace() } else { keep_until.since(fresh_until) };
        let extra = Extra {
            timeline: life.now.timeline,
            windows: Windows { stale: self.rules.stale_window().min(keep), keep },
            ends_by: life.ends_by,
            refresh: load.refresh,
            overdue,
            provisional,
            route: self.route.clone(),
            poll_state,
            idle: self
                .rules
                .idle
                .map(|idle| (idle, AtomicTime::new(self.last_read(load, life.now)))),
            quota: self.quota.clone().map(Membership::new),
        };
        Meta::new(NewMeta {
            function: Arc::clone(&self.function),
            words: self.key.as_ref().map_or(&[], |key| &key.words),
            stamp: load.stamp(),
            loaded_at: life.loaded_at,
            fresh_until,
            weight,
            is_cheap_to_clone: weight <= CLONED_UNDER_LOCK || values.is_shared_pointer(),
            versions,
            extra,
        })
    }

    /// A load in the background is no read, or `bg_update` would keep a key from ever being idle.
    fn last_read(&self, load: &Load, now: Now) -> Time {
        let key = self.key.as_ref().filter(|_| load.role == Role::Background);
        let earlier = key.and_then(|key| {
            let meta = &self.reader(key).entry()?.entry.meta;
            Some(meta.time(now).since(meta.idle()?.1.get()))
        });
        now.time.minus(earlier.unwrap_or_default())
    }
}
