//! What becomes of a value that a body has returned: who may have it, and for how long.

use std::sync::Arc;
use std::time::Duration;

use super::draft::{Draft, weigh, weight_of};
use super::{Frame, Values};
use crate::base::clock::{Now, Time};
use crate::base::error::Error;
use crate::entry::{AnyValue, Entry, PollState};
use crate::options::rules::Provisional;
use crate::stats::Phase;

#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// When the load ended.
    pub(super) now: Now,
    pub(super) weight: usize,
    pub(super) overdue: bool,
    pub(super) provisional: Option<Provisional>,
    /// `None` keeps it out of the shared tiers.
    pub(super) lifetime: Option<Duration>,
    pub(super) grace: Duration,
    /// The earliest end of a cached value that the body used, or its own even if it is not stored.
    ends_by: Time,
}

impl Terms {
    /// `None` keeps the value for its own caller.
    pub(super) fn of(
        Frame { call, load, .. }: &Frame,
        values: &dyn Values,
        value: &AnyValue,
        now: Now,
    ) -> Result<Option<Self>, Error> {
        let (chosen, overdue, provisional, grace, tags, ends_by) = {
            let notes = load.notes.lock();
            if notes.versions.overflowed() {
                return Err(Error::TooManyTags);
            } else if notes.no_store {
                return Ok(None);
            }
            let grace = if notes.no_grace { Duration::ZERO } else { call.rules.grace() };
            let (tags, ends_by) = (weight_of(notes.versions.as_slice()), notes.ends_by);
            (notes.ttl, notes.overdue, notes.provisional, grace, tags, ends_by)
        };
        if now.time == Time::NEVER {
            return Err(Error::Panicked("the clock"));
        } else if !values.keeps(value)? {
            return Ok(None);
        }
        let (weight, limit) = (weigh(call, values, value, tags)?, call.engine.entry_limit());
        let declared = call.rules.lifetime(values.is_none(value), chosen);
        let lifetime = declared
            .filter(|_| !overdue && weight <= limit)
            .map(|lifetime| Provisional::cap(provisional, lifetime));
        let inherited = ends_by.filter(|_| call.rules.inherit_ttl).map(|end| end.since(now.time));
        let lifetime = lifetime
            .map(|own| inherited.map_or(own, |inherited| own.min(inherited)))
            .filter(|lifetime| !lifetime.is_zero() || !call.rules.grace().is_zero());
        let own_end = call.rules.ttl.map(|_| now.time.plus(declared.unwrap_or_default()));
        let ends_by = ends_by.into_iter().chain(own_end).min().unwrap_or(Time::NEVER);
        Ok(Some(Self { now, weight, overdue, provisional, lifetime, grace, ends_by }))
    }

    /// A copy of `value` as an entry. A fault is reported.
    pub(super) fn entry(
        &self,
        frame: &Frame,
        values: &dyn Values,
        value: &AnyValue,
        poll_state: Option<&Arc<PollState>>,
    ) -> Option<Arc<Entry>> {
        let Self { now, weight, overdue, provisional, lifetime, grace, ends_by } = *self;
        let fresh_until = now.time.plus(lifetime.unwrap_or_default());
        let draft = Draft {
            now,
            loaded_at: now.time,
            fresh_until,
            keep_until: lifetime.map_or(now.time, |_| fresh_until.plus(grace)),
            // A value that is not stored passes on the ends of those that it used.
            ends_by: lifetime.map_or(ends_by, |_| fresh_until),
            is_for_memory: true,
            versions: frame.load.notes.lock().versions.as_slice().into(),
            weight,
            overdue,
            provisional,
            poll_state: lifetime.and(poll_state).cloned(),
        };
        let stored = values.store(value, draft.into_meta(frame, values));
        stored.map_err(|cause| frame.call.fault(Phase::Write, cause)).ok()
    }
}
