//! Which entry goes when room is needed: S3-FIFO (Yang et al., SOSP 2023).
//!
//! A new entry is on *probation*. If it is used before it reaches the end of that short queue, it
//! is *proven* and joins the main one; otherwise it goes, and only its hash is remembered. A scan
//! therefore passes through probation and leaves the proven entries alone.

use std::sync::atomic::Ordering::Relaxed;

use super::slots::{Index, Queue, Slot, Slots};

const MAX_USES: u8 = 3;

/// What an entry has earned, which the next value of its key inherits.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    proven: bool,
    uses: u8,
}

#[inline]
pub(super) fn count_use<E>(slot: &Slot<E>) {
    let uses = slot.uses.load(Relaxed);
    if uses < MAX_USES {
        slot.uses.store(uses + 1, Relaxed);
    }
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

    pub(super) fn admit<E>(
        &mut self,
        slots: &mut Slots<E>,
        index: Index,
        earned: Option<Standing>,
    ) {
        let hash = slots[index].hash;
        let standing = earned.unwrap_or_else(|| {
            let came_back = self.ghost(hash).is_some_and(|ghost| *ghost == hash);
            Standing { proven: came_back, uses: 0 }
        });
        self.enqueue(slots, index, standing);
    }

    fn enqueue<E>(&mut self, slots: &mut Slots<E>, index: Index, standing: Standing) {
        slots[index].proven = standing.proven;
        *slots[index].uses.get_mut() = standing.uses;
        self.queue(standing.proven).push(slots, index);
    }

    pub(super) fn forget<E>(&mut self, slots: &mut Slots<E>, index: Index) -> Standing {
        let standing = Standing { proven: slots[index].proven, uses: *slots[index].uses.get_mut() };
        self.queue(standing.proven).unlink(slots, index);
        standing
    }

    pub(super) fn choose<E>(&mut self, slots: &mut Slots<E>) -> Option<Index> {
        let len = self.probation.len + self.main.len;
        loop {
            let from_main = self.probation.len * 10 < len;
            let index = self.queue(from_main).oldest()?;
            if *slots[index].uses.get_mut() == 0 {
                if !from_main {
                    self.remember(slots[index].hash, len);
                }
                return Some(index);
            }
            let uses = self.forget(slots, index).uses;
            self.enqueue(
                slots,
                index,
                Standing { proven: true, uses: if from_main { uses - 1 } else { 0 } },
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
