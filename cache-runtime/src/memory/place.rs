//! What memory keeps inside each entry, so that a hit goes from the table straight to the entry.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::slots::Index;

const MAX_USES: u32 = 0b11;
const FLAGS: u32 = 0b1111_1100;
const SLOT_SHIFT: u32 = 8;

pub(crate) trait StoredEntry {
    fn weight(&self) -> usize;
    fn place(&self) -> &Place;
    /// A small number, by which entries and bytes are added up.
    fn group(&self) -> usize;
    /// Runs under the shard's lock.
    fn on_removal(&self);
}

/// Facts about an entry that never change, and that a hit asks for.
#[derive(Clone, Copy)]
pub(crate) struct Flags(u32);

impl Flags {
    pub(crate) const NONE: Self = Self(0);
    pub(crate) const SYSTEM_CLOCK: Self = Self(1 << 2);
    /// The value may be cloned under the lock.
    pub(crate) const CHEAP_TO_CLONE: Self = Self(1 << 3);
    pub(crate) const NOTES_READS: Self = Self(1 << 4);

    pub(crate) fn with(self, flag: Self, is_set: bool) -> Self {
        if is_set { Self(self.0 | flag.0) } else { self }
    }
}

/// An entry's slot, its flags, and its hits since eviction last looked. The slot changes only under
/// the shard's exclusive lock, so readers who race can at worst lose a use.
pub(crate) struct Place(AtomicU32);

impl Place {
    pub(crate) fn new(flags: Flags) -> Self {
        Self(AtomicU32::new(flags.0))
    }

    #[inline(always)]
    pub(crate) fn has(&self, flag: Flags) -> bool {
        self.0.load(Relaxed) & flag.0 != 0
    }

    pub(super) fn slot(&self) -> Index {
        self.0.load(Relaxed) >> SLOT_SHIFT
    }

    pub(super) fn uses(&self) -> u32 {
        self.0.load(Relaxed) & MAX_USES
    }

    pub(super) fn set(&self, slot: Index, uses: u32) {
        self.0.store(slot << SLOT_SHIFT | (self.0.load(Relaxed) & FLAGS) | uses, Relaxed);
    }

    /// A hot entry stays at the limit, and then its hits write nothing.
    #[inline]
    pub(super) fn count_use(&self) {
        let place = self.0.load(Relaxed);
        if place & MAX_USES != MAX_USES {
            self.0.store(place + 1, Relaxed);
        }
    }

    /// Whether there was a use to take. This needs no lock.
    pub(crate) fn take_use(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |it| (it & MAX_USES > 0).then(|| it - 1)).is_ok()
    }
}
