//! The keys whose last load failed, for `retry_after`.
//!
//! A pause is an entry like a value's, in a table of its own. In one table, an outage would push out
//! the very values that answer during it.

use std::sync::Arc;

use once_cell::sync::OnceCell;

use super::Engine;
use super::load::{Answer, Failure};
use crate::base::clock::{Now, Time};
use crate::entry::Entry;
use crate::key::KeyRef;
use crate::memory::{Budget, Cursor, Displaced, Due, Insertion, Memory, SweepAction};

/// The cache's bounds, divided by this, are those of the table.
const SHARE: usize = 4;

/// The value of such an entry.
pub(crate) struct Pause {
    /// Whether a fallback may answer. None does after a refresh that has panicked.
    pub(crate) is_coverable: bool,
    pub(crate) error: Option<Failure>,
}

/// Made at the first failure, so that other caches pay nothing for it.
#[derive(Default)]
pub(super) struct Pauses(OnceCell<Memory<Arc<Entry>>>);

impl Engine {
    /// The most that one pause may weigh.
    pub(crate) fn pause_limit(&self) -> usize {
        self.entry_limit().min(self.settings.budget.bytes / SHARE)
    }

    /// The key's pause, which may have ended.
    pub(crate) fn pause(&self, key: KeyRef<'_>) -> Option<Answer> {
        // Read first: a pause that is in the table afterwards was current at this epoch or later.
        let current_at = self.epochs.last_key_at();
        let entry = self.pauses.0.get()?.read(key.hash, |it| it.meta.is(key), Arc::clone)?;
        Some(Answer::new(entry, current_at))
    }

    /// `holds` is asked under the table's lock, so that [`Self::end_pauses`] cannot come between.
    /// Returns what has made way, to be dropped when no lock is held.
    #[must_use]
    pub(crate) fn begin_pause(
        &self,
        key: KeyRef<'_>,
        entry: Arc<Entry>,
        holds: impl FnOnce() -> bool,
    ) -> Displaced<Arc<Entry>> {
        let Budget { entries, bytes, .. } = self.settings.budget;
        let budget =
            Budget { entries: entries.div_ceil(SHARE), bytes: bytes / SHARE, fallbacks: 0 };
        let table = self.pauses.0.get_or_init(|| Memory::new(budget));
        let (due, cost) = (entry.meta.fresh_until(), std::time::Duration::ZERO);
        let mut displaced = Displaced::default();
        let insertion = || holds().then(|| Insertion { entry, due, cost });
        table.replace(key.hash, |it| it.meta.is(key), insertion, &mut displaced);
        displaced
    }

    /// Returns the pause, to be dropped when no lock is held.
    #[inline]
    #[must_use]
    pub(crate) fn end_pause(&self, key: KeyRef<'_>) -> Option<Arc<Entry>> {
        let (table, is_it) = (self.pauses.0.get()?, |it: &Arc<Entry>| it.meta.is(key));
        table.read(key.hash, is_it, |_| ())?;
        let mut displaced = Displaced::default();
        table.replace(key.hash, is_it, || None, &mut displaced);
        Some(displaced.replaced?.entry)
    }

    pub(crate) fn end_pauses(&self) {
        self.pauses.0.get().into_iter().flat_map(Memory::take_all).for_each(|it| self.discard(it));
    }

    /// Frees the next few that have ended. `false` means that there are no more.
    pub(super) fn sweep_pauses(&self, cursor: &mut Cursor, now: Now, horizon: Time) -> bool {
        let judge = |Due { entry, .. }: &Due<Arc<Entry>>| {
            let meta = &entry.meta;
            if meta.time(now) < meta.fresh_until() && meta.holds() {
                SweepAction::Keep(meta.fresh_until())
            } else {
                SweepAction::Drop
            }
        };
        let table = self.pauses.0.get();
        table.is_some_and(|it| it.sweep_chunk(cursor, horizon, judge, |it, _| self.discard(it)))
    }
}
