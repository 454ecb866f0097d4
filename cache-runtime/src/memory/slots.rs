//! The array that a shard's entries live in, and the queues threaded through it.

use std::sync::atomic::AtomicU8;

use crate::clock::Time;

pub(super) type Index = u32;
const NONE: Index = Index::MAX;

pub(super) struct Slot<E> {
    pub(super) entry: Option<E>,
    /// When the sweep next looks at the entry.
    pub(super) due: Time,
    pub(super) hash: u32,
    previous: Index,
    /// In a vacant slot, the next vacant one.
    next: Index,
    /// Hits since eviction last looked, up to a small limit. The only thing that a hit writes,
    /// and a hot entry stays at the limit.
    pub(super) uses: AtomicU8,
    pub(super) proven: bool,
    pub(super) spare: bool,
}

pub(super) struct Slots<E> {
    pub(super) all: Vec<Slot<E>>,
    vacant: Index,
}

impl<E> Slots<E> {
    pub(super) fn new() -> Self {
        Self { all: Vec::new(), vacant: NONE }
    }

    #[expect(clippy::cast_possible_truncation, reason = "2^32 slots would take 160 GiB per shard")]
    pub(super) fn occupy(&mut self, entry: E, hash: u32, due: Time) -> Index {
        let slot = Slot {
            entry: Some(entry),
            due,
            hash,
            previous: NONE,
            next: NONE,
            uses: AtomicU8::new(0),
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
    pub(super) fn vacate(&mut self, index: Index) -> Option<E> {
        self[index].next = std::mem::replace(&mut self.vacant, index);
        self[index].spare = false;
        self[index].entry.take()
    }
}

impl<E> std::ops::Index<Index> for Slots<E> {
    type Output = Slot<E>;

    #[inline]
    fn index(&self, index: Index) -> &Slot<E> {
        &self.all[index as usize]
    }
}

impl<E> std::ops::IndexMut<Index> for Slots<E> {
    fn index_mut(&mut self, index: Index) -> &mut Slot<E> {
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

    pub(super) fn push<E>(&mut self, slots: &mut Slots<E>, index: Index) {
        (slots[index].previous, slots[index].next) = (self.newest, NONE);
        match std::mem::replace(&mut self.newest, index) {
            NONE => self.oldest = index,
            previous => slots[previous].next = index,
        }
        self.len += 1;
    }

    pub(super) fn unlink<E>(&mut self, slots: &mut Slots<E>, index: Index) {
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
