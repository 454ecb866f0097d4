//! What the store keeps inside each entry, so that a hit goes from the table straight to the entry.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::slots::Index;

const USE_BITS: u32 = 2;
const MAX_USES: u32 = (1 << USE_BITS) - 1;

pub(crate) trait Resident {
    fn weight(&self) -> usize;
    fn place(&self) -> &Place;
}

/// An entry's slot, and its hits since eviction last looked. The slot changes only under the
/// shard's exclusive lock, so readers who race can at worst lose a use.
#[derive(Default)]
pub(crate) struct Place(AtomicU32);

impl Place {
    pub(super) fn slot(&self) -> Index {
        self.0.load(Relaxed) >> USE_BITS
    }

    pub(super) fn uses(&self) -> u32 {
        self.0.load(Relaxed) & MAX_USES
    }

    pub(super) fn set(&self, slot: Index, uses: u32) {
        self.0.store(slot << USE_BITS | uses, Relaxed);
    }

    /// A hot entry stays at the limit, and then its hits write nothing.
    #[inline]
    pub(super) fn count_use(&self) {
        let place = self.0.load(Relaxed);
        if place & MAX_USES != MAX_USES {
            self.0.store(place + 1, Relaxed);
        }
    }
}
