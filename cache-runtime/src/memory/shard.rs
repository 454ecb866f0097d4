//! One shard: a hash index over slots, and the deadlines by which they are swept.

use std::collections::VecDeque;

use hashbrown::HashTable;

use super::Weighed;
use super::eviction::{Eviction, Standing, count_use};
use super::slots::{Index, Slots};
use crate::clock::Time;

/// Slots that are swept under one lock.
const CHUNK: usize = 64;

/// The sweep's decision on an entry, with the time at which to look again.
pub(crate) enum Fate {
    Keep(Time),
    /// Keep it only as a fallback.
    Spare(Time),
    Drop,
}

/// An entry that was removed.
pub(crate) struct Gone<E> {
    pub(crate) entry: E,
    pub(crate) was_spare: bool,
    pub(super) standing: Standing,
}

pub(super) struct Shard<E> {
    index: HashTable<Index>,
    slots: Slots<E>,
    eviction: Eviction,
    /// For each chunk, a time no later than the first at which one of its slots is due.
    chunks: Vec<Time>,
    /// Slots in the order in which they became spares. Some may be spares no more.
    spare_order: VecDeque<Index>,
    spares: usize,
    bytes: usize,
}

/// The table takes its control bytes from the top of a hash, and positions from the bottom.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<E: Weighed> Shard<E> {
    pub(super) fn new() -> Self {
        Self {
            index: HashTable::new(),
            slots: Slots::new(),
            eviction: Eviction::new(),
            chunks: Vec::new(),
            spare_order: VecDeque::new(),
            spares: 0,
            bytes: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn spares(&self) -> usize {
        self.spares
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &E> {
        self.slots.all.iter().filter_map(|slot| slot.entry.as_ref())
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = E> {
        self.slots.all.into_iter().filter_map(|slot| slot.entry)
    }

    #[inline]
    fn find(&self, hash: u32, is_it: impl Fn(&E) -> bool) -> Option<Index> {
        let holds_it = |&index: &Index| self.slots[index].entry.as_ref().is_some_and(&is_it);
        self.index.find(widen(hash), holds_it).copied()
    }

    #[inline]
    pub(super) fn touch(&self, hash: u32, is_it: impl Fn(&E) -> bool) -> Option<&E> {
        let slot = &self.slots[self.find(hash, is_it)?];
        count_use(slot);
        slot.entry.as_ref()
    }

    pub(super) fn insert(&mut self, hash: u32, entry: E, due: Time, earned: Option<Standing>) {
        self.bytes += entry.weight();
        let index = self.slots.occupy(entry, hash, due);
        self.index.insert_unique(widen(hash), index, |&index| widen(self.slots[index].hash));
        self.eviction.admit(&mut self.slots, index, earned);
        match self.chunks.get_mut(index as usize / CHUNK) {
            Some(first_due) => *first_due = due.min(*first_due),
            None => self.chunks.push(due),
        }
    }

    pub(super) fn remove(&mut self, hash: u32, is_it: impl Fn(&E) -> bool) -> Option<Gone<E>> {
        self.take(self.find(hash, is_it)?)
    }

    pub(super) fn evict(&mut self) -> Option<Gone<E>> {
        let index = self.eviction.choose(&mut self.slots)?;
        self.take(index)
    }

    pub(super) fn take_spare(&mut self) -> Option<Gone<E>> {
        loop {
            let index = self.spare_order.pop_front()?;
            if self.slots[index].spare {
                return self.take(index);
            }
        }
    }

    fn take(&mut self, index: Index) -> Option<Gone<E>> {
        let (hash, was_spare) = (self.slots[index].hash, self.slots[index].spare);
        self.index.find_entry(widen(hash), |&other| other == index).ok()?.remove();
        let standing = self.eviction.forget(&mut self.slots, index);
        let entry = self.slots.vacate(index)?;
        self.bytes -= entry.weight();
        self.spares -= usize::from(was_spare);
        Some(Gone { entry, was_spare, standing })
    }

    pub(super) fn next_due(&self, now: Time) -> Time {
        self.chunks.iter().copied().filter(|&due| due > now).min().unwrap_or(Time::NEVER)
    }

    pub(super) fn next_due_chunk(&self, from: usize, now: Time) -> Option<usize> {
        (from..self.chunks.len()).find(|&chunk| self.chunks[chunk] <= now)
    }

    pub(super) fn sweep(
        &mut self,
        chunk: usize,
        now: Time,
        mut judge: impl FnMut(&E, bool) -> Fate,
        mut gone: impl FnMut(Gone<E>),
    ) {
        let mut first_due = Time::NEVER;
        let positions = chunk * CHUNK..self.slots.all.len().min((chunk + 1) * CHUNK);
        for index in positions.filter_map(|position| Index::try_from(position).ok()) {
            let slot = &self.slots[index];
            let Some(entry) = &slot.entry else { continue };
            let due =
                match if slot.due <= now { judge(entry, slot.spare) } else { Fate::Keep(slot.due) }
                {
                    Fate::Keep(due) => due,
                    Fate::Spare(due) => {
                        self.make_spare(index);
                        due
                    }
                    Fate::Drop => {
                        self.take(index).map(&mut gone);
                        continue;
                    }
                };
            self.slots[index].due = due;
            first_due = first_due.min(due);
        }
        if self.index.is_empty() {
            *self = Self::new();
        } else if let Some(due) = self.chunks.get_mut(chunk) {
            *due = first_due;
        }
    }

    fn make_spare(&mut self, index: Index) {
        if self.slots[index].spare {
            return;
        }
        if self.spare_order.len() > 2 * self.spares + CHUNK {
            let mut seen = ahash::HashSet::default();
            self.spare_order.retain(|&index| self.slots[index].spare && seen.insert(index));
        }
        self.slots[index].spare = true;
        self.spares += 1;
        self.spare_order.push_back(index);
    }
}
