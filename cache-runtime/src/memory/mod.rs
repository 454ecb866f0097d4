//! The entries in this process: sharded, with one budget over all shards.
//!
//! It never drops an entry itself. All that it removes goes back to the caller, who drops it
//! after the lock is released, because a value's `Drop` is user code.

mod eviction;
mod place;
mod quota;
mod shard;
mod slots;
mod weight;

use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_utils::CachePadded;

pub(crate) use self::place::{Flags, Place, StoredEntry};
pub(crate) use self::quota::{Member, Membership, Quota};
use self::shard::Shard;
pub(crate) use self::shard::{Applied, Due, Held, Insertion, Removed, SweepAction};
pub(crate) use self::weight::Unseen;
pub use self::weight::{Scale, estimated_size};
use crate::base::clock::Time;
use crate::base::sync::{ReadMostly, cores};

/// What the tables take for one entry.
pub(crate) const BYTES_PER_ENTRY: usize = 72;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    /// Entries that are kept only as a fallback.
    pub(crate) fallbacks: usize,
}

#[derive(Default)]
struct Usage {
    entries: AtomicUsize,
    bytes: AtomicUsize,
    fallbacks: AtomicUsize,
    /// The shard that gives up an entry when the inserting one should not.
    next_victim: AtomicUsize,
}

/// What made way for a new entry.
pub(crate) struct Displaced<E> {
    pub(crate) replaced: Option<Removed<E>>,
    /// The first apart, since there is seldom another.
    evicted: (Option<E>, Vec<E>),
}

impl<E> Default for Displaced<E> {
    fn default() -> Self {
        Self { replaced: None, evicted: (None, Vec::new()) }
    }
}

impl<E> Displaced<E> {
    pub(crate) fn take_evicted(&mut self) -> Option<E> {
        self.evicted.0.take().or_else(|| self.evicted.1.pop())
    }
}

/// A position in a sweep.
#[derive(Default)]
pub(crate) struct Cursor {
    shard: usize,
    chunk: usize,
}

pub(crate) struct Locked<G> {
    shard: G,
    hash: u32,
}

impl<E: StoredEntry, G: Deref<Target = Shard<E>>> Locked<G> {
    /// Finds the entry, and counts that as a use.
    #[inline(always)]
    pub(crate) fn touch(&self, is_it: impl Fn(&E) -> bool) -> Option<&E> {
        self.shard.touch(self.hash, is_it)
    }
}

pub(crate) struct Memory<E> {
    shards: Box<[ReadMostly<Shard<E>>]>,
    budget: Budget,
    usage: CachePadded<Usage>,
}

impl<E: StoredEntry> Memory<E> {
    pub(crate) fn new(budget: Budget) -> Self {
        // Small shards evict badly, so a small cache has few.
        let shards = (budget.entries / 1024).clamp(1, 16.max(4 * cores())).next_power_of_two();
        Self {
            shards: (0..shards).map(|_| ReadMostly::new(Shard::new())).collect(),
            budget: Budget { entries: budget.entries.min(shards * slots::MAX_ENTRIES), ..budget },
            usage: CachePadded::default(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.usage.entries.load(Relaxed)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.usage.bytes.load(Relaxed)
    }

    /// What the entries of each function take, by [`StoredEntry::group`].
    pub(crate) fn held(&self) -> Vec<Held> {
        let mut all = Vec::<Held>::new();
        for shard in &self.shards {
            let shard = shard.read();
            all.resize(all.len().max(shard.held().len()), Held::default());
            for (sum, held) in all.iter_mut().zip(shard.held()) {
                (sum.entries, sum.bytes) = (sum.entries + held.entries, sum.bytes + held.bytes);
            }
        }
        all
    }

    #[inline]
    #[expect(clippy::cast_possible_truncation, reason = "each half of the hash has its own use")]
    fn locate(&self, hash: u64) -> (&ReadMostly<Shard<E>>, u32) {
        (&self.shards[(hash >> 32) as usize & (self.shards.len() - 1)], hash as u32)
    }

    /// Shows `read` the entry under a shared lock, and counts that as a use.
    #[inline(always)]
    pub(crate) fn read<R>(
        &self,
        hash: u64,
        is_it: impl Fn(&E) -> bool,
        read: impl FnOnce(&E) -> R,
    ) -> Option<R> {
        self.lock(hash).touch(is_it).map(read)
    }

    /// Takes a shared lock on the shard of `hash`.
    #[inline(always)]
    pub(crate) fn lock(&self, hash: u64) -> Locked<impl Deref<Target = Shard<E>>> {
        let (shard, hash) = self.locate(hash);
        Locked { shard: shard.read(), hash }
    }

    /// Removes a key's entry, and puts in its place what `decide` gives. That runs under the lock
    /// that removed the old entry, so a reader who sees what it did cannot find that entry any more.
    pub(crate) fn replace(
        &self,
        hash: u64,
        is_it: impl Fn(&E) -> bool,
        decide: impl FnOnce() -> Option<Insertion<E>>,
        displaced: &mut Displaced<E>,
    ) {
        let (lock, hash) = self.locate(hash);
        let mut shard = lock.write();
        displaced.replaced = shard.remove(hash, is_it).map(|removed| self.release(removed));
        let Some(insertion) = decide() else { return };
        // Room is made first, so that the budget holds at every moment.
        let weight = insertion.entry.weight();
        while !self.reserve(weight) {
            let victim = if 2 * shard.len() * self.shards.len() > self.len() {
                shard.evict()
            } else {
                drop(shard);
                let victim = self.take_from_any(Shard::evict);
                shard = lock.write();
                victim
            };
            let Some(victim) = victim else { return insertion.entry.on_removal() };
            let has_room = self.take_over(&victim, weight);
            let victim = if has_room { victim } else { self.release(victim) };
            let (first, more) = &mut displaced.evicted;
            more.extend(first.replace(victim.entry));
            if has_room {
                break;
            }
        }
        shard.insert(hash, insertion, displaced.replaced.as_ref().map(|removed| removed.rank));
    }

    fn reserve(&self, weight: usize) -> bool {
        let take = |used: &AtomicUsize, amount: usize, limit: usize| {
            let within = |used: usize| used.checked_add(amount).filter(|&used| used <= limit);
            used.fetch_update(Relaxed, Relaxed, within).is_ok()
        };
        if !take(&self.usage.entries, 1, self.budget.entries) {
            return false;
        }
        let fits = take(&self.usage.bytes, weight, self.budget.bytes);
        if !fits {
            self.usage.entries.fetch_sub(1, Relaxed);
        }
        fits
    }

    /// Releases `victim` and reserves `weight` in one step, or does neither.
    fn take_over(&self, victim: &Removed<E>, weight: usize) -> bool {
        let within = |used: usize| {
            (used - victim.entry.weight()).checked_add(weight).filter(|&it| it <= self.budget.bytes)
        };
        !victim.was_fallback_only && self.usage.bytes.fetch_update(Relaxed, Relaxed, within).is_ok()
    }

    fn release(&self, removed: Removed<E>) -> Removed<E> {
        self.usage.entries.fetch_sub(1, Relaxed);
        self.usage.bytes.fetch_sub(removed.entry.weight(), Relaxed);
        if removed.was_fallback_only {
            self.usage.fallbacks.fetch_sub(1, Relaxed);
        }
        removed
    }

    fn take_from_any(
        &self,
        take: impl Fn(&mut Shard<E>) -> Option<Removed<E>>,
    ) -> Option<Removed<E>> {
        let first = self.usage.next_victim.fetch_add(1, Relaxed) % self.shards.len();
        let (before, from) = self.shards.split_at(first);
        from.iter().chain(before).find_map(|shard| take(&mut shard.write()))
    }

    /// Lets `judge` decide over the next few entries that are due by `now`, and tells `applied` of
    /// each change. Neither runs under a lock. `false` ends the sweep.
    pub(crate) fn sweep_chunk(
        &self,
        cursor: &mut Cursor,
        now: Time,
        judge: impl Fn(&Due<E>) -> SweepAction,
        mut applied: impl FnMut(E, Option<Applied<E>>),
    ) -> bool
    where
        E: Clone,
    {
        let Some(shard) = self.shards.get(cursor.shard) else { return false };
        let due = shard.read().due(cursor.chunk, now);
        let Some((chunk, due)) = due else {
            *cursor = Cursor { shard: cursor.shard + 1, chunk: 0 };
            return true;
        };
        cursor.chunk = chunk + 1;
        // One entry for each turn of the lock: a hit spins through that, and would sleep through more.
        for due in due {
            let action = judge(&due);
            let mut locked = shard.write();
            let change = match locked.apply(&due, action) {
                Some(Applied::Removed(removed)) => Some(Applied::Removed(self.release(removed))),
                other => other.inspect(|_| _ = self.usage.fallbacks.fetch_add(1, Relaxed)),
            };
            drop(locked);
            applied(due.entry, change);
        }
        let mut locked = shard.write();
        locked.end_sweep(chunk);
        let emptied = (locked.len() == 0).then(|| std::mem::replace(&mut *locked, Shard::new()));
        drop((locked, emptied));
        true
    }

    /// Removes a fallback-only entry, the oldest first, if there are too many.
    pub(crate) fn take_excess_fallback(&self) -> Option<Removed<E>> {
        if self.usage.fallbacks.load(Relaxed) <= self.budget.fallbacks {
            return None;
        }
        self.take_from_any(Shard::take_fallback_only).map(|removed| self.release(removed))
    }

    /// When a sweep may have work.
    pub(crate) fn next_due(&self, now: Time) -> Time {
        self.shards.iter().map(|shard| shard.read().next_due(now)).min().unwrap_or(Time::NEVER)
    }

    /// Copies the entries out, one shard at a time.
    pub(crate) fn entries(&self) -> impl Iterator<Item = E>
    where
        E: Clone,
    {
        self.shards.iter().flat_map(|shard| shard.read().entries().cloned().collect::<Vec<_>>())
    }

    /// Empties memory at a cost that does not grow with its size, until the result is consumed.
    pub(crate) fn take_all(&self) -> impl Iterator<Item = E> + use<E> {
        let take = |shard: &ReadMostly<Shard<E>>| {
            let shard = std::mem::replace(&mut *shard.write(), Shard::new());
            self.usage.entries.fetch_sub(shard.len(), Relaxed);
            self.usage.bytes.fetch_sub(shard.bytes(), Relaxed);
            self.usage.fallbacks.fetch_sub(shard.fallbacks(), Relaxed);
            shard
        };
        let taken: Vec<_> = self.shards.iter().map(take).collect();
        taken.into_iter().flat_map(Shard::into_entries)
    }
}
