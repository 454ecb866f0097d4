//! An array with a slot for each of a shard's entries, and the queues threaded through it.
//! Eviction and the sweep walk these, and a hit never touches them.

use std::ops::Range;

use crate::clock::{RoughTime, Time};

pub(super) type Index = u32;
const NONE: Index = Index::MAX;

pub(super) struct Slot {
    pub(super) hash: u32,
    /// When the sweep next looks at the entry.
    due: RoughTime,
    previous: Index,
    /// In a vacant slot, the next vacant one.
    next: Index,
    is_vacant: bool,
    pub(super) proven: bool,
    pub(super) spare: bool,
}

impl Slot {
    /// Up to a second early; `None` if it is vacant.
    pub(super) fn due(&self) -> Option<Time> {
        (!self.is_vacant).then(|| self.due.into())
    }

    pub(super) fn set_due(&mut self, due: Time) {
        self.due = due.into();
    }
}

pub(super) struct Slots {
    all: Vec<Slot>,
    vacant: Index,
}

#[expect(clippy::cast_possible_truncation, reason = "2^30 entries would take 150 GiB in one shard")]
impl Slots {
    pub(super) fn new() -> Self {
        Self { all: Vec::new(), vacant: NONE }
    }

    pub(super) fn among(&self, positions: Range<usize>) -> Range<Index> {
        positions.start as Index..positions.end.min(self.all.len()) as Index
    }

    pub(super) fn occupy(&mut self, hash: u32, due: Time) -> Index {
        let slot = Slot {
            hash,
            due: due.into(),
            previous: NONE,
            next: NONE,
            is_vacant: false,
            proven: false,
            spare: false,
        };
        if self.vacant == NONE {
            // Doubling would leave up to half of a full cache's slots unused for good.
            if self.all.len() == self.all.capacity() {
                self.all.reserve_exact(8 + self.all.len() / 8);
            }
            self.all.push(slot);
            return (self.all.len() - 1) as Index;
        }
        let index = self.vacant;
        self.vacant = std::mem::replace(&mut self[index], slot).next;
        index
    }

    /// The slot must be in no queue.
    pub(super) fn vacate(&mut self, index: Index) {
        let next = std::mem::replace(&mut self.vacant, index);
        self[index] = Slot { next, is_vacant: true, spare: false, ..self[index] };
    }
}

impl std::ops::Index<Index> for Slots {
    type Output = Slot;

    fn index(&self, index: Index) -> &Slot {
        &self.all[index as usize]
    }
}

impl std::ops::IndexMut<Index> for Slots {
    fn index_mut(&mut self, index: Index) -> &mut Slot {
        &mut self.all[index as usize]
    }
}

/// A doubly linked list of slots, oldest first.
pub(super) struct Queue {
    oldest: Index,
    newest: Index,
    pub(super) len: usize,
}

impl Queue {
    pub(super) fn new() -> Self {
        Self { oldest: NONE, newest: NONE, len: 0 }
    }

    pub(super) fn oldest(&self) -> Option<Index> {
        (self.oldest != NONE).then_some(self.oldest)
    }

    pub(super) fn push(&mut self, slots: &mut Slots, index: Index) {
        (slots[index].previous, slots[index].next) = (self.newest, NONE);
        match std::mem::replace(&mut self.newest, index) {
            NONE => self.oldest = index,
            previous => slots[previous].next = index,
        }
        self.len += 1;
    }

    pub(super) fn unlink(&mut self, slots: &mut Slots, index: Index) {
        let (previous, next) = (slots[index].previous, slots[index].next);
        match previous {
            NONE => self.oldest = next,
            previous => slots[previous].next = next,
        }
        match next {
            NONE => self.newest = previous,
            next => slots[next].previous = previous,
        }
        self.len -= 1;
    }
}
