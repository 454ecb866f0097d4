//! One shard: the table of entries, their slots, and the deadlines by which they are swept.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use hashbrown::HashTable;

use super::eviction::{Eviction, Rank};
use super::place::StoredEntry;
use super::slots::{Index, Slots};
use crate::base::clock::{RoughTime, Time};

/// Slots that share one deadline, so that a sweep with nothing to do looks at few.
const CHUNK: usize = 64;

/// The sweep's decision on an entry, with the time at which to look again.
#[derive(Clone, Copy)]
pub(crate) enum SweepAction {
    Keep(Time),
    /// From now on, keep it only as a fallback.
    FallbackOnly(Time),
    Drop,
}

/// An entry that the sweep should look at.
pub(crate) struct Due<E> {
    pub(crate) entry: E,
    pub(crate) is_fallback_only: bool,
    hash: u32,
}

pub(crate) enum Applied<E> {
    Removed(Removed<E>),
    MadeFallbackOnly,
}

/// An entry that was removed.
pub(crate) struct Removed<E> {
    pub(crate) entry: E,
    pub(crate) was_fallback_only: bool,
    pub(super) rank: Rank,
}

/// An entry on its way in.
pub(crate) struct Insertion<E> {
    pub(crate) entry: E,
    /// When the sweep should look at it.
    pub(crate) due: Time,
    /// How long its body took.
    pub(crate) cost: Duration,
}

/// What the entries of one group take.
#[derive(Clone, Copy, Default)]
pub(crate) struct Held {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
}

pub(crate) struct Shard<E> {
    entries: HashTable<E>,
    slots: Slots,
    eviction: Eviction,
    /// For each chunk, a time no later than the first at which one of its slots is due.
    chunks: Vec<Time>,
    /// Slots in the order in which they became fallback-only. Some may be that no more.
    fallback_order: VecDeque<Index>,
    fallbacks: usize,
    /// By group.
    held: Vec<Held>,
}

/// The table takes its control bytes from the top of a hash, and positions from the bottom.
#[inline]
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn entry_in<'a, E: StoredEntry>(
    entries: &'a HashTable<E>,
    slots: &Slots,
    slot: Index,
) -> Option<&'a E> {
    entries.find(widen(slots[slot].hash), |entry| entry.place().slot() == slot)
}

impl<E: StoredEntry> Shard<E> {
    pub(super) fn new() -> Self {
        Self {
            entries: HashTable::new(),
            slots: Slots::new(),
            eviction: Eviction::new(),
            chunks: Vec::new(),
            fallback_order: VecDeque::new(),
            fallbacks: 0,
            held: Vec::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.held.iter().map(|held| held.bytes).sum()
    }

    pub(super) fn held(&self) -> &[Held] {
        &self.held
    }

    pub(super) fn fallbacks(&self) -> usize {
        self.fallbacks
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &E> {
        self.entries.iter()
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = E> {
        self.entries.into_iter()
    }

    #[inline(always)]
    pub(super) fn touch(&self, hash: u32, is_it: impl Fn(&E) -> bool) -> Option<&E> {
        self.entries.find(widen(hash), is_it).inspect(|entry| entry.place().count_use())
    }

    pub(super) fn insert(&mut self, hash: u32, insertion: Insertion<E>, earned: Option<Rank>) {
        let Insertion { entry, due, cost } = insertion;
        if self.held.len() <= entry.group() {
            self.held.resize(entry.group() + 1, Held::default());
        }
        let held = &mut self.held[entry.group()];
        (held.entries, held.bytes) = (held.entries + 1, held.bytes + entry.weight());
        let slot = self.slots.occupy(hash, due);
        self.eviction.admit(&mut self.slots, slot, entry.place(), cost, earned);
        self.entries.insert_unique(widen(hash), entry, |entry| {
            widen(self.slots[entry.place().slot()].hash)
        });
        match self.chunks.get_mut(slot as usize / CHUNK) {
            Some(first_due) => *first_due = due.min(*first_due),
            None => self.chunks.push(due),
        }
    }

    pub(super) fn remove(&mut self, hash: u32, is_it: impl Fn(&E) -> bool) -> Option<Removed<E>> {
        let (entry, _) = self.entries.find_entry(widen(hash), is_it).ok()?.remove();
        let slot = entry.place().slot();
        let (was_fallback_only, rank) = (
            self.slots[slot].is_fallback_only(),
            self.eviction.forget(&mut self.slots, entry.place()),
        );
        self.slots.vacate(slot);
        let held = &mut self.held[entry.group()];
        (held.entries, held.bytes) = (held.entries - 1, held.bytes - entry.weight());
        entry.on_removal();
        self.fallbacks -= usize::from(was_fallback_only);
        Some(Removed { entry, was_fallback_only, rank })
    }

    fn take(&mut self, slot: Index) -> Option<Removed<E>> {
        self.remove(self.slots[slot].hash, |entry| entry.place().slot() == slot)
    }

    pub(super) fn evict(&mut self) -> Option<Removed<E>> {
        let entries = &self.entries;
        let slot = self
            .eviction
            .choose(&mut self.slots, |slots, slot| entry_in(entries, slots, slot).map(E::place))?;
        self.take(slot)
    }

    pub(super) fn take_fallback_only(&mut self) -> Option<Removed<E>> {
        loop {
            let slot = self.fallback_order.pop_front()?;
            if self.slots[slot].is_fallback_only() {
                return self.take(slot);
            }
        }
    }

    /// Leaves out what has long been due and is still here: that is on another timeline.
    pub(super) fn next_due(&self, now: Time) -> Time {
        let recent = now.minus(RoughTime::STEP);
        self.chunks.iter().copied().filter(|&due| due >= recent).min().unwrap_or(Time::NEVER)
    }

    /// The first chunk at or after `from` that is due, and its entries that are.
    pub(super) fn due(&self, from: usize, now: Time) -> Option<(usize, Vec<Due<E>>)>
    where
        E: Clone,
    {
        let chunk = (from..self.chunks.len()).find(|&chunk| self.chunks[chunk] <= now)?;
        let due = self
            .slots_of(chunk)
            .filter(|&slot| self.slots[slot].due().is_some_and(|due| due <= now));
        let found = |slot| {
            let (entry, slot) = (entry_in(&self.entries, &self.slots, slot)?, &self.slots[slot]);
            Some(Due {
                entry: entry.clone(),
                is_fallback_only: slot.is_fallback_only(),
                hash: slot.hash,
            })
        };
        Some((chunk, due.filter_map(found).collect()))
    }

    /// Does nothing if the entry has gone since it was found, or another sweep has been at it.
    pub(super) fn apply(&mut self, due: &Due<E>, action: SweepAction) -> Option<Applied<E>> {
        let is_it = |entry: &E| std::ptr::eq(entry.place(), due.entry.place());
        let slot = self.entries.find(widen(due.hash), is_it)?.place().slot();
        match action {
            _ if self.slots[slot].is_fallback_only() != due.is_fallback_only => None,
            SweepAction::Drop => self.remove(due.hash, is_it).map(Applied::Removed),
            SweepAction::Keep(next) => {
                self.slots[slot].set_due(next);
                None
            }
            SweepAction::FallbackOnly(next) => {
                self.slots[slot].set_due(next);
                self.make_fallback_only(slot);
                Some(Applied::MadeFallbackOnly)
            }
        }
    }

    /// Works out when a chunk that has been swept is next due.
    pub(super) fn end_sweep(&mut self, chunk: usize) {
        let next = self.slots_of(chunk).filter_map(|slot| self.slots[slot].due()).min();
        if let Some(due) = self.chunks.get_mut(chunk) {
            *due = next.unwrap_or(Time::NEVER);
        }
    }

    fn slots_of(&self, chunk: usize) -> Range<Index> {
        self.slots.among(chunk * CHUNK..(chunk + 1) * CHUNK)
    }

    fn make_fallback_only(&mut self, slot: Index) {
        if self.fallback_order.len() > 2 * self.fallbacks + CHUNK {
            let mut seen = ahash::HashSet::default();
            self.fallback_order
                .retain(|&slot| self.slots[slot].is_fallback_only() && seen.insert(slot));
        }
        let stage = self.slots[slot].stage();
        self.slots[slot].set(stage, true);
        self.fallbacks += 1;
        self.fallback_order.push_back(slot);
    }
}
