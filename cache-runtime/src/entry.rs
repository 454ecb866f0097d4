//! A loaded value with all that decides whether it may answer. Memory, scopes and waiters share
//! one immutable [`Entry`].

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::{self, Clock, Now, Time, Timeline};
use crate::function::Function;
use crate::key::{KeyRef, KeyWords};
use crate::memory::{Place, Resident};
use crate::tags::{Cell, Epoch, Kind, Label, Mark, Tags};

/// A heavier value is cloned after the lock on it is released, and not under that lock.
pub(crate) const CLONED_IN_PLACE: usize = 4096;

/// How long a value without a lifetime counts as just loaded.
const JUST_LOADED: Duration = Duration::from_secs(1);

pub(crate) type AnyValue = dyn Any + Send + Sync;

#[repr(C)]
pub(crate) struct Entry<V: ?Sized = AnyValue> {
    pub(crate) meta: Meta,
    pub(crate) value: V,
}

/// What a hit reads comes last, next to the value.
#[repr(C)]
pub(crate) struct Meta {
    /// Absent from the plainest entries, which keeps a million of them small.
    pub(crate) extra: Option<Box<Extra>>,
    pub(crate) loaded_at: Time,
    pub(crate) weight: u32,
    pub(crate) place: Place,
    /// The end of its lifetime if it is *simple*: light, on the system's clock, not polled, with at
    /// most two labels, and in a cache without a store. Long ago if it is not.
    pub(crate) simple_until: Time,
    /// The cells of its first labels, so that a hit need not reach into `extra`.
    pub(crate) cells: [Option<Cell>; 2],
    pub(crate) function: Arc<Function>,
    pub(crate) stamp: Epoch,
    pub(crate) key: KeyWords,
}

pub(crate) struct Extra {
    pub(crate) marks: Vec<Mark>,
    pub(crate) warm: Option<Arc<Warm>>,
    pub(crate) timeline: Timeline,
    pub(crate) fresh_until: Time,
    pub(crate) stale_until: Time,
    pub(crate) keep_until: Time,
    /// The `refresh` that it was loaded under, or zero.
    pub(crate) refresh: u64,
    /// Built from something that only its own scope may still use.
    pub(crate) overdue: bool,
    /// Built from a fallback, so what is built from it must be reloaded soon too.
    pub(crate) provisional: bool,
    pub(crate) route: Option<Arc<Route>>,
}

/// The request that a response was cached for.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) method: Box<str>,
    pub(crate) path: Box<str>,
}

impl Route {
    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + self.method.len() + self.path.len()
    }
}

impl Meta {
    #[inline(always)]
    pub(crate) fn is(&self, key: KeyRef<'_>) -> bool {
        self.key.is(key.words) && self.function.kind == key.kind
    }

    pub(crate) fn key(&self) -> KeyRef<'_> {
        KeyRef::new(self.function.kind, &self.key)
    }

    #[inline]
    pub(crate) fn marks(&self) -> &[Mark] {
        self.extra.as_ref().map_or(&[], |extra| &extra.marks)
    }

    pub(crate) fn labels(&self, kind: Kind) -> impl Iterator<Item = &Label> {
        let records = self.function.records(self.marks());
        records.map(|record| &record.label).filter(move |label| label.kind == kind)
    }

    /// Whether it has outlived every invalidation of a tag, of a prefix and of the whole cache.
    #[inline(always)]
    pub(crate) fn holds(&self) -> bool {
        match self.cells {
            [only, None] => self.function.tags.holds(self.stamp, only),
            _ => self.function.holds(self.stamp, self.marks()),
        }
    }

    /// Whether it is simple, holds and is fresh, as far as a quick look can tell.
    #[inline(always)]
    pub(crate) fn surely_answers(&self, tags: &Tags) -> bool {
        tags.holds(self.stamp, self.cells.iter().map_while(|&cell| cell))
            && clock::is_well_before(self.simple_until)
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight as usize
    }

    #[inline]
    pub(crate) fn is_fresh(&self, clock: &Clock) -> bool {
        match self.timeline() {
            Timeline::System => clock::system_is_before(self.fresh_until()),
            timeline => clock.now().on(timeline) < self.fresh_until(),
        }
    }

    #[inline]
    pub(crate) fn timeline(&self) -> Timeline {
        self.extra.as_ref().map_or(Timeline::System, |extra| extra.timeline)
    }

    /// `now`, as it compares with this entry's times.
    pub(crate) fn time(&self, now: Now) -> Time {
        now.on(self.timeline())
    }

    pub(crate) fn fresh_until(&self) -> Time {
        self.extra.as_ref().map_or(self.simple_until, |extra| extra.fresh_until)
    }

    pub(crate) fn stale_until(&self) -> Time {
        self.extra.as_ref().map_or(self.simple_until, |extra| extra.stale_until)
    }

    pub(crate) fn keep_until(&self) -> Time {
        self.extra.as_ref().map_or(self.simple_until, |extra| extra.keep_until)
    }

    pub(crate) fn refresh(&self) -> u64 {
        self.extra.as_ref().map_or(0, |extra| extra.refresh)
    }

    #[inline]
    pub(crate) fn warm(&self) -> Option<&Arc<Warm>> {
        self.extra.as_ref()?.warm.as_ref()
    }

    pub(crate) fn is_provisional(&self) -> bool {
        self.extra.as_ref().is_some_and(|extra| extra.provisional)
    }

    /// Whether a scope is keeping it past the age that others would accept.
    pub(crate) fn is_overdue(&self, clock: &Clock) -> bool {
        // Only a value with `ttl = "request"` is not weighed, and its lifetime is the scope's.
        let is_per_request = self.weight == 0;
        let has_lifetime = self.keep_until() > self.loaded_at;
        let until = if has_lifetime { self.keep_until() } else { self.loaded_at.plus(JUST_LOADED) };
        self.extra.as_ref().is_some_and(|extra| extra.overdue)
            || (!is_per_request && self.time(clock.now()) >= until)
    }
}

impl Resident for Arc<Entry> {
    #[inline]
    fn place(&self) -> &Place {
        &self.meta.place
    }

    fn weight(&self) -> usize {
        self.meta.weight()
    }
}

/// What `bg_update` learns about a key, shared with each of the key's entries in turn. The poller
/// holds no entry, so that an evicted value is freed at once.
#[derive(Default)]
pub(crate) struct Warm {
    pub(crate) is_polled: AtomicBool,
    pub(crate) was_read: AtomicBool,
    /// The stamp and marks of the stored value; `None` once it is evicted or superseded.
    pub(crate) stored: Mutex<Option<(Epoch, Vec<Mark>)>>,
}

impl Warm {
    #[inline]
    pub(crate) fn note_read(&self) {
        if !self.was_read.load(Relaxed) {
            self.was_read.store(true, Relaxed);
        }
    }
}
