//! A loaded value with all that decides whether it may answer. Memory, scopes and waiters share
//! one immutable [`Entry`].
//!
//! [`Meta`] has what every hit reads. What a function's entries have in common is in its
//! [`Function`], and what only some entries have lies behind one pointer.

pub(crate) mod function;
mod name;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use triomphe::ThinArc;

use crate::base::clock::{self, AtomicTime, Clock, Now, Time, Timeline};
use crate::base::sync::AtomicU64;
use crate::entry::function::{Function, Windows};
use crate::invalidation::{Epoch, Epochs, Tag, TagKind, TagVersion, TagVersions};
use crate::key::KeyRef;
use crate::memory::{Flags, Member, Membership, Place, StoredEntry};
use crate::options::rules::Provisional;

/// How long a value without a lifetime counts as just loaded.
const JUST_LOADED: Duration = Duration::from_secs(1);
/// Reads that are closer together are noted once, so that the hits of a hot key seldom write.
const READ_STEP: Duration = Duration::from_millis(10);

pub(crate) type AnyValue = dyn Any + Send + Sync;

#[repr(C)]
pub(crate) struct Entry<V: ?Sized = AnyValue> {
    pub(crate) meta: Meta,
    pub(crate) value: V,
}

/// What a hit reads comes last, next to the value.
#[repr(C)]
pub(crate) struct Meta {
    pub(crate) loaded_at: Time,
    /// With the words of the key, unless that is `word`.
    details: Option<ThinArc<Details, u64>>,
    weight: u32,
    place: Place,
    fresh_until: Time,
    pub(crate) function: Arc<Function>,
    /// The epoch at which its load began, or a later one at which it was found to hold.
    stamp: AtomicU64,
    /// The key if it is one word, as an id is. Else zero, with which no key begins.
    word: u64,
}

struct Details {
    versions: TagVersions,
    extra: Option<Box<Extra>>,
}

/// What an entry needs only if it differs from the usual one of its function.
pub(crate) struct Extra {
    pub(crate) timeline: Timeline,
    pub(crate) windows: Windows,
    /// When what is built from it ends under `inherit_ttl`.
    pub(crate) ends_by: Time,
    /// The `refresh` that it was loaded under, or zero.
    pub(crate) refresh: u64,
    /// Built from something that only its own scope may still use.
    pub(crate) overdue: bool,
    /// Built from a fallback, so what is built from it must be reloaded soon too.
    pub(crate) provisional: Option<Provisional>,
    pub(crate) route: Option<Arc<Route>>,
    pub(crate) poll_state: Option<Arc<PollState>>,
    /// The option `idle`, and the last read.
    pub(crate) idle: Option<(Duration, AtomicTime)>,
    pub(crate) quota: Option<Membership<Entry>>,
}

impl Extra {
    /// Whether the accessors of [`Meta`] give the same without it.
    fn is_usual(&self, function: &Function, fresh_until: Time) -> bool {
        matches!(
            self,
            Self {
                timeline: Timeline::System,
                refresh: 0,
                overdue: false,
                provisional: None,
                route: None,
                poll_state: None,
                idle: None,
                quota: None,
                ..
            }
        ) && self.ends_by == fresh_until
            && self.windows == function.windows()
    }
}

/// All that goes into a [`Meta`].
pub(crate) struct NewMeta<'a> {
    pub(crate) function: Arc<Function>,
    pub(crate) words: &'a [u64],
    pub(crate) stamp: Epoch,
    pub(crate) loaded_at: Time,
    pub(crate) fresh_until: Time,
    pub(crate) weight: usize,
    pub(crate) is_cheap_to_clone: bool,
    pub(crate) versions: TagVersions,
    pub(crate) extra: Extra,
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
    /// The bytes of the details, for an entry that has any.
    pub(crate) const DETAILS: usize = size_of::<Details>() + 2 * size_of::<usize>();

    pub(crate) fn new(new: NewMeta<'_>) -> Self {
        let NewMeta { function, words, stamp, loaded_at, fresh_until, versions, extra, .. } = new;
        let flags = Flags::NONE
            .with(Flags::SYSTEM_CLOCK, extra.timeline == Timeline::System)
            .with(Flags::CHEAP_TO_CLONE, new.is_cheap_to_clone)
            .with(Flags::NOTES_READS, extra.poll_state.is_some() || extra.idle.is_some());
        let extra = (!extra.is_usual(&function, fresh_until)).then(|| Box::new(extra));
        let (word, words) = if let [word] = words { (*word, &[][..]) } else { (0, words) };
        let details = (extra.is_some() || !versions.is_empty() || !words.is_empty())
            .then(|| ThinArc::from_header_and_slice(Details { versions, extra }, words));
        Self {
            loaded_at,
            details,
            weight: u32::try_from(new.weight).unwrap_or(u32::MAX),
            place: Place::new(flags),
            fresh_until,
            function,
            stamp: AtomicU64::new(stamp),
            word,
        }
    }

    #[inline(always)]
    pub(crate) fn is(&self, key: KeyRef<'_>) -> bool {
        let is_same = if let [word] = key.words {
            self.word == *word
        } else {
            // Word by word, which beats a call to `memcmp` on keys of ordinary size.
            let ours = self.words();
            ours.len() == key.words.len() && ours.iter().zip(key.words).all(|(a, b)| a == b)
        };
        is_same && self.function.kind == key.kind
    }

    #[inline(always)]
    pub(crate) fn words(&self) -> &[u64] {
        if self.word == 0 {
            self.details.as_ref().map_or(&[], |details| &details.slice)
        } else {
            std::slice::from_ref(&self.word)
        }
    }

    pub(crate) fn key(&self) -> KeyRef<'_> {
        KeyRef::new(self.function.kind, self.words())
    }

    #[inline]
    pub(crate) fn versions(&self) -> &[TagVersion] {
        self.details.as_ref().map_or(&[], |details| &details.header.header.versions)
    }

    #[inline]
    pub(crate) fn extra(&self) -> Option<&Extra> {
        self.details.as_ref()?.header.header.extra.as_deref()
    }

    pub(crate) fn tags(&self, kind: TagKind) -> impl Iterator<Item = &Tag> {
        let all_versions = self.function.all_versions(self.versions());
        all_versions.map(TagVersion::tag).filter(move |tag| tag.kind == kind)
    }

    #[inline(always)]
    pub(crate) fn stamp(&self) -> Epoch {
        self.stamp.load(SeqCst)
    }

    /// Whether it has outlived every invalidation of a tag, of a prefix and of the whole cache.
    #[inline(always)]
    pub(crate) fn holds(&self) -> bool {
        self.holds_in(&self.function.epochs)
    }

    /// [`Self::holds`] for a caller that has the cache's tags at hand.
    #[inline(always)]
    pub(crate) fn holds_in(&self, epochs: &Epochs) -> bool {
        epochs.last_tag_at() <= self.stamp() || self.renew()
    }

    #[inline(never)]
    fn renew(&self) -> bool {
        self.function.epochs.renew(&self.stamp, self.function.all_versions(self.versions()))
    }

    pub(crate) fn weight(&self) -> usize {
        self.weight as usize
    }

    #[inline(always)]
    pub(crate) fn has(&self, flag: Flags) -> bool {
        self.place.has(flag)
    }

    pub(crate) fn is_fresh(&self, clock: &Clock) -> bool {
        match self.timeline() {
            Timeline::System => clock::system_is_before(self.fresh_until),
            timeline => clock.now().on(timeline) < self.fresh_until,
        }
    }

    #[inline]
    pub(crate) fn timeline(&self) -> Timeline {
        self.extra().map_or(Timeline::System, |extra| extra.timeline)
    }

    /// `now`, as it compares with this entry's times.
    pub(crate) fn time(&self, now: Now) -> Time {
        now.on(self.timeline())
    }

    #[inline(always)]
    pub(crate) fn fresh_until(&self) -> Time {
        self.fresh_until
    }

    fn windows(&self) -> Windows {
        self.extra().map_or_else(|| self.function.windows(), |extra| extra.windows)
    }

    pub(crate) fn stale_until(&self) -> Time {
        self.fresh_until.plus(self.windows().stale)
    }

    pub(crate) fn keep_until(&self) -> Time {
        self.fresh_until.plus(self.windows().keep)
    }

    /// When it leaves memory unless it is read.
    pub(crate) fn idle_at(&self) -> Time {
        self.idle().map_or(Time::NEVER, |(idle, last_read)| last_read.get().plus(*idle))
    }

    pub(crate) fn idle(&self) -> Option<&(Duration, AtomicTime)> {
        self.extra()?.idle.as_ref()
    }

    /// When what is built from it ends under `inherit_ttl`, on the caller's timeline.
    pub(crate) fn ends_by(&self, clock: &Clock) -> Time {
        let Some(extra) = self.extra() else { return self.fresh_until };
        if extra.ends_by == Time::NEVER {
            return Time::NEVER;
        }
        let now = clock.now();
        now.time.plus(extra.ends_by.since(self.time(now)))
    }

    pub(crate) fn refresh(&self) -> u64 {
        self.extra().map_or(0, |extra| extra.refresh)
    }

    #[inline]
    pub(crate) fn poll_state(&self) -> Option<&Arc<PollState>> {
        self.has(Flags::NOTES_READS).then(|| self.extra()?.poll_state.as_ref())?
    }

    /// Tells `bg_update` and `idle`.
    #[inline(always)]
    pub(crate) fn note_read(&self, clock: &Clock) {
        #[inline(never)]
        fn note(extra: &Extra, clock: &Clock) {
            if let Some(poll_state) =
                extra.poll_state.as_ref().filter(|poll_state| !poll_state.was_read.load(Relaxed))
            {
                poll_state.was_read.store(true, Relaxed);
            }
            if let Some((_, last_read)) = &extra.idle
                && let now = clock.roughly(extra.timeline)
                && now.since(last_read.get()) >= READ_STEP
            {
                last_read.set(now);
            }
        }
        if self.has(Flags::NOTES_READS)
            && let Some(extra) = self.extra()
        {
            note(extra, clock);
        }
    }

    pub(crate) fn provisional(&self) -> Option<Provisional> {
        self.extra()?.provisional
    }

    /// Whether a scope is keeping it past the age that others would accept.
    pub(crate) fn is_overdue(&self, clock: &Clock) -> bool {
        // Only a value with `ttl = "request"` is not weighed, and its lifetime is the scope's.
        let is_per_request = self.weight == 0;
        let has_lifetime = self.keep_until() > self.loaded_at;
        let until = if has_lifetime { self.keep_until() } else { self.loaded_at.plus(JUST_LOADED) };
        self.extra().is_some_and(|extra| extra.overdue)
            || (!is_per_request && self.time(clock.now()) >= until)
    }
}

impl StoredEntry for Arc<Entry> {
    #[inline]
    fn place(&self) -> &Place {
        &self.meta.place
    }

    fn weight(&self) -> usize {
        self.meta.weight()
    }

    fn group(&self) -> usize {
        self.meta.function.stats.number
    }

    fn on_removal(&self) {
        if let Some(membership) = self.membership() {
            membership.end();
        }
    }
}

impl Member for Entry {
    fn membership(&self) -> Option<&Membership<Self>> {
        self.meta.extra()?.quota.as_ref()
    }

    fn take_use(&self) -> bool {
        self.meta.place.take_use() && self.meta.holds()
    }
}

/// What `bg_update` learns about a key, shared with each of the key's entries in turn. The poller
/// holds no entry, so that an evicted value is freed at once.
#[derive(Default)]
pub(crate) struct PollState {
    pub(crate) is_polled: AtomicBool,
    pub(crate) was_read: AtomicBool,
    /// The stamp and tags of the stored value; `None` once it is evicted or superseded.
    pub(crate) stored: Mutex<Option<(Epoch, Vec<TagVersion>)>>,
    /// Under `idle`, the last read of an entry that the sweep has dropped.
    pub(crate) last_read: Mutex<Option<Time>>,
}
