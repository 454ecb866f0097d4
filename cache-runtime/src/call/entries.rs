//! Making the entry for a value.

use std::sync::Arc;
use std::time::Duration;

use super::{Call, Values};
use crate::clock::{Now, Time, Timeline};
use crate::entry::{AnyValue, CLONED_IN_PLACE, Extra, Meta, Warm};
use crate::error::Error;
use crate::key::KeyWords;
use crate::load::Load;
use crate::memory::{BYTES_PER_ENTRY, Place};
use crate::tags::Mark;

/// The bytes that a label's record takes beside its text.
const BYTES_PER_LABEL: usize = 96;

/// When a value was loaded, and until when it is of use.
#[derive(Clone, Copy)]
pub(super) struct Life {
    pub(super) now: Now,
    pub(super) loaded_at: Time,
    pub(super) fresh_until: Time,
    pub(super) keep_until: Time,
    /// Whether `local_ttl` applies. It does not to a fallback from the store, which memory never has.
    pub(super) is_for_memory: bool,
}

/// An entry without its value.
pub(super) struct Draft {
    pub(super) life: Life,
    pub(super) marks: Vec<Mark>,
    pub(super) weight: usize,
    pub(super) overdue: bool,
    pub(super) provisional: bool,
    pub(super) warm: Option<Arc<Warm>>,
}

pub(super) fn weight_of(marks: &[Mark]) -> usize {
    marks.iter().map(|mark| BYTES_PER_LABEL + mark.record.label.text.len()).sum()
}

impl Call {
    /// What an entry for `value` weighs, with its key, its bookkeeping, and `labels`.
    pub(super) fn weigh(
        &self,
        values: &dyn Values,
        value: &AnyValue,
        labels: usize,
    ) -> Result<usize, Error> {
        if self.rules.ttl.is_none() {
            return Ok(0);
        }
        let key = self.key.as_ref().map_or(0, |key| size_of_val(&*key.words));
        let key = key + self.route.as_ref().map_or(0, |route| route.weight());
        let is_plain = labels == 0 && self.rules.grace().is_zero();
        let extra = if is_plain { 0 } else { size_of::<Extra>() };
        Ok(values
            .weigh(value)?
            .saturating_add(BYTES_PER_ENTRY + size_of::<Meta>() + extra + key + labels))
    }

    pub(super) fn meta(&self, load: &Load, draft: Draft) -> Meta {
        let Draft { life, marks, weight, overdue, provisional, warm } = draft;
        let local_ttl =
            self.rules.local_ttl.filter(|_| self.engine.tier.is_some() && life.is_for_memory);
        let keep_until = match local_ttl {
            Some(Duration::ZERO) => life.loaded_at,
            Some(local_ttl) => life.keep_until.min(life.now.time.plus(local_ttl)),
            None => life.keep_until,
        };
        let fresh_until = life.fresh_until.min(keep_until);
        let (cells, has_more) = {
            let mut cells = self.function.records(&marks).map(|record| record.cell);
            ([cells.next(), cells.next()], cells.next().is_some())
        };
        let is_simple = !has_more
            && life.now.timeline == Timeline::System
            && warm.is_none()
            && weight <= CLONED_IN_PLACE
            && self.engine.tier.is_none();
        let is_plain = is_simple
            && marks.is_empty()
            && keep_until == fresh_until
            && load.refresh == 0
            && !overdue
            && !provisional
            && self.route.is_none();
        let extra = (!is_plain).then(|| Extra {
            marks,
            warm,
            timeline: life.now.timeline,
            fresh_until,
            stale_until: fresh_until.plus(self.rules.stale_window()).min(keep_until),
            keep_until,
            refresh: load.refresh,
            overdue,
            provisional,
            route: self.route.clone(),
        });
        Meta {
            function: Arc::clone(&self.function),
            key: self.key.as_ref().map_or_else(|| KeyWords::new(&[]), |key| key.words.clone()),
            stamp: load.stamp(),
            simple_until: if is_simple { fresh_until } else { Time::LONG_AGO },
            place: Place::default(),
            extra: extra.map(Box::new),
            loaded_at: life.loaded_at,
            weight: u32::try_from(weight).unwrap_or(u32::MAX),
            cells,
        }
    }
}
