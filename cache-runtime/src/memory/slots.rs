//! An array with a slot for each of a shard's entries, and the queues threaded through it.
//! Eviction and the sweep walk these, and a hit never touches them.

use std::ops::Range;

use crate::base::clock::{RoughTime, Time};

pub(super) type Index = u32;
const NONE: Index = (1 << 24) - 1;
/// The most entries for each shard on average. An index has room for twice as many.
pub(super) const MAX_ENTRIES: usize = 1 << 23;

/// An index in three bytes, which makes a slot 16.
#[derive(Clone, Copy)]
struct Link([u8; 3]);

impl Link {
    fn to(index: Index) -> Self {
        let [low, middle, high, _] = index.to_le_bytes();
        Self([low, middle, high])
    }

    fn get(self) -> Index {
        let [low, middle, high] = self.0;
        Index::from_le_bytes([low, middle, high, 0])
    }
}

/// Which of eviction's queues a slot is in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Probation,
    CostlyProbation,
    Main,
}

/// The rounds of the main queue that an entry survives without a use: how many a use earns it in
/// the high four bits, and how many it has left in the low four.
#[derive(Clone, Copy)]
pub(super) struct Lives(u8);

impl Lives {
    pub(super) fn new(lives: u8) -> Self {
        Self(lives.min(15) * 0x11)
    }

    pub(super) fn are_earned(self) -> bool {
        self.0 != 0
    }

    pub(super) fn restore(&mut self) {
        *self = Self::new(self.0 >> 4);
    }

    /// Whether there was one left.
    pub(super) fn spend(&mut self) -> bool {
        let has_one = self.0 & 0xf != 0;
        self.0 -= u8::from(has_one);
        has_one
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Vacant,
    Probation,
    CostlyProbation,
    Main,
    /// The same three for an entry that is kept only as a fallback.
    FallbackProbation,
    FallbackCostlyProbation,
    FallbackMain,
}

pub(super) struct Slot {
    pub(super) hash: u32,
    /// When the sweep next looks at the entry.
    due: RoughTime,
    previous: Link,
    /// In a vacant slot, the next vacant one.
    next: Link,
    state: State,
    pub(super) lives: Lives,
}

impl Slot {
    /// Up to a second early; `None` if it is vacant.
    pub(super) fn due(&self) -> Option<Time> {
        (self.state != State::Vacant).then(|| self.due.into())
    }

    pub(super) fn set_due(&mut self, due: Time) {
        self.due = due.into();
    }

    pub(super) fn stage(&self) -> Stage {
        match self.state {
            State::Vacant | State::Probation | State::FallbackProbation => Stage::Probation,
            State::CostlyProbation | State::FallbackCostlyProbation => Stage::CostlyProbation,
            State::Main | State::FallbackMain => Stage::Main,
        }
    }

    pub(super) fn is_fallback_only(&self) -> bool {
        matches!(
            self.state,
            State::FallbackProbation | State::FallbackCostlyProbation | State::FallbackMain
        )
    }

    pub(super) fn set(&mut self, stage: Stage, is_fallback_only: bool) {
        self.state = match (stage, is_fallback_only) {
            (Stage::Probation, false) => State::Probation,
            (Stage::CostlyProbation, false) => State::CostlyProbation,
            (Stage::Main, false) => State::Main,
            (Stage::Probation, true) => State::FallbackProbation,
            (Stage::CostlyProbation, true) => State::FallbackCostlyProbation,
            (Stage::Main, true) => State::FallbackMain,
        };
    }
}

pub(super) struct Slots {
    all: Vec<Slot>,
    vacant: Index,
}

#[expect(clippy::cast_possible_truncation, reason = "`MAX_ENTRIES` bounds the positions")]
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
            previous: Link::to(NONE),
            next: Link::to(NONE),
            state: State::Probation,
            lives: Lives::new(0),
        };
        if self.vacant == NONE {
            // Doubling would leave up to half of a full cache's slots unused for good.
            if self.all.len() == self.all.capacity() {
                self.all.reserve_exact(16 + self.all.len() / 64);
            }
            self.all.push(slot);
            return (self.all.len() - 1) as Index;
        }
        let index = self.vacant;
        self.vacant = std::mem::replace(&mut self[index], slot).next.get();
        index
    }

    /// The slot must be in no queue.
    pub(super) fn vacate(&mut self, index: Index) {
        let next = Link::to(std::mem::replace(&mut self.vacant, index));
        self[index] = Slot { next, state: State::Vacant, ..self[index] };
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
        (slots[index].previous, slots[index].next) = (Link::to(self.newest), Link::to(NONE));
        match std::mem::replace(&mut self.newest, index) {
            NONE => self.oldest = index,
            previous => slots[previous].next = Link::to(index),
        }
        self.len += 1;
    }

    pub(super) fn unlink(&mut self, slots: &mut Slots, index: Index) {
        let (previous, next) = (slots[index].previous, slots[index].next);
        match previous.get() {
            NONE => self.oldest = next.get(),
            previous => slots[previous].next = next,
        }
        match next.get() {
            NONE => self.newest = previous.get(),
            next => slots[next].previous = previous,
        }
        self.len -= 1;
    }
}
