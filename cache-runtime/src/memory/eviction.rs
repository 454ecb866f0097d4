//! Which entry goes when room is needed: S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new entry is on *probation*. If it is used before it reaches the end of that short queue, it
//! is *proven* and joins the main one; otherwise it goes, and only its hash is remembered. A scan
//! therefore passes through probation and leaves the proven entries alone.

use super::place::Place;
use super::slots::{Index, Queue, Slots};

/// What an entry has earned, which the next value of its key inherits.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    proven: bool,
    uses: u32,
}

pub(super) struct Eviction {
    probation: Queue,
    main: Queue,
    /// Hashes of entries that failed probation, each in the cell that it selects.
    ghosts: Vec<u32>,
}

impl Eviction {
    pub(super) fn new() -> Self {
        Self { probation: Queue::new(), main: Queue::new(), ghosts: Vec::new() }
    }

    fn queue(&mut self, proven: bool) -> &mut Queue {
        if proven { &mut self.main } else { &mut self.probation }
    }

    fn ghost(&mut self, hash: u32) -> Option<&mut u32> {
        let cell = (u64::from(hash) * self.ghosts.len() as u64) >> 32;
        self.ghosts.get_mut(usize::try_from(cell).ok()?)
    }

    pub(super) fn admit(
        &mut self,
        slots: &mut Slots,
        slot: Index,
        place: &Place,
        earned: Option<Standing>,
    ) {
        let hash = slots[slot].hash;
        let Standing { proven, uses } = earned.unwrap_or_else(|| {
            let came_back = self.ghost(hash).is_some_and(|ghost| *ghost == hash);
            Standing { proven: came_back, uses: 0 }
        });
        slots[slot].proven = proven;
        place.set(slot, uses);
        self.queue(proven).push(slots, slot);
    }

    pub(super) fn forget(&mut self, slots: &mut Slots, place: &Place) -> Standing {
        let standing = Standing { proven: slots[place.slot()].proven, uses: place.uses() };
        self.queue(standing.proven).unlink(slots, place.slot());
        standing
    }

    pub(super) fn choose<'a>(
        &mut self,
        slots: &mut Slots,
        place_of: impl Fn(&Slots, Index) -> Option<&'a Place>,
    ) -> Option<Index> {
        let len = self.probation.len + self.main.len;
        loop {
            let from_main = self.probation.len * 10 < len;
            let slot = self.queue(from_main).oldest()?;
            let place = place_of(slots, slot)?;
            if place.uses() == 0 {
                if !from_main {
                    self.remember(slots[slot].hash, len);
                }
                return Some(slot);
            }
            let uses = self.forget(slots, place).uses;
            self.admit(
                slots,
                slot,
                place,
                Some(Standing { proven: true, uses: if from_main { uses - 1 } else { 0 } }),
            );
        }
    }

    fn remember(&mut self, hash: u32, len: usize) {
        if self.ghosts.len() * 2 < len {
            self.ghosts = vec![0; len];
        }
        if let Some(ghost) = self.ghost(hash) {
            *ghost = hash;
        }
    }
}
