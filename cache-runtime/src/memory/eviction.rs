//! Which entry goes when room is needed: S3-FIFO (Yang et al., SOSP 2023), with the cost of loads.
//!
//! A new entry is on *probation*. If it is used before it reaches the end of that short queue, it
//! joins the main one; otherwise it goes, and only its hash is remembered, as a *ghost*. A scan
//! therefore passes through probation and leaves the main queue alone.
//!
//! An entry is *costly* if its load took at least four times as long as is usual. It has a
//! probation and ghosts of its own, which the many cheap entries do not hurry along, and in the main
//! queue it survives more rounds without a use. Both probations share a tenth of the entries, so a
//! scan of costly keys does no more harm than any other.

use std::time::Duration;

use super::place::Place;
use super::slots::{Index, Lives, Queue, Slots, Stage};

/// Loads that are shorter cost the same, as their times are mostly noise.
const LEAST_COST: Duration = Duration::from_micros(64);
/// The usual cost is a moving mean over about this many loads.
const SMOOTHING: u32 = 64;

/// What an entry has earned, which the next value of its key inherits.
#[derive(Clone, Copy)]
pub(crate) struct Rank {
    is_proven: bool,
    uses: u32,
}

/// Hashes of entries that failed probation, each in the cell that it selects.
#[derive(Default)]
struct Ghosts(Vec<u32>);

impl Ghosts {
    fn cell(&mut self, hash: u32) -> Option<&mut u32> {
        let cell = (u64::from(hash) * self.0.len() as u64) >> 32;
        self.0.get_mut(usize::try_from(cell).ok()?)
    }

    fn has(&mut self, hash: u32) -> bool {
        self.cell(hash).is_some_and(|ghost| *ghost == hash)
    }

    fn add(&mut self, hash: u32, entries: usize) {
        if self.0.len() * 2 < entries {
            self.0 = vec![0; entries];
        }
        if let Some(ghost) = self.cell(hash) {
            *ghost = hash;
        }
    }
}

/// The decisions that a shard and a [`Quota`](super::Quota) make alike.
#[derive(Default)]
pub(super) struct Policy {
    /// Of cheap entries, and of costly ones.
    ghosts: [Ghosts; 2],
    /// The logarithm of the usual cost, times [`SMOOTHING`].
    usual_cost: u32,
}

impl Policy {
    /// Two for a load that took four times the usual, four for eight times, and so on.
    fn lives_for(&mut self, cost: Duration) -> Lives {
        let micros = u64::try_from(cost.as_micros()).unwrap_or(u64::MAX);
        let level = (micros / u64::from(LEAST_COST.subsec_micros())).max(1).ilog2();
        let usual = self.usual_cost.div_ceil(SMOOTHING);
        self.usual_cost = self.usual_cost - usual + level;
        Lives::new(match level.saturating_sub(usual) {
            0 | 1 => 0,
            doublings => 1 << (doublings - 1).min(4),
        })
    }

    /// Where a new entry begins. `is_proven` is known if it replaces an earlier value of its key.
    pub(super) fn admit(
        &mut self,
        hash: u32,
        cost: Duration,
        is_proven: Option<bool>,
    ) -> (Stage, Lives) {
        let lives = self.lives_for(cost);
        let is_proven =
            is_proven.unwrap_or_else(|| self.ghosts[usize::from(lives.are_earned())].has(hash));
        let stage = match (is_proven, lives.are_earned()) {
            (true, _) => Stage::Main,
            (false, true) => Stage::CostlyProbation,
            (false, false) => Stage::Probation,
        };
        (stage, lives)
    }

    /// The queue whose oldest entry is looked at next, given their lengths.
    pub(super) fn next_queue([cheap, costly, main]: [usize; 3]) -> Stage {
        let len = cheap + costly + main;
        if (cheap + costly) * 10 < len {
            Stage::Main
        } else if costly * 20 > len || cheap == 0 {
            Stage::CostlyProbation
        } else {
            Stage::Probation
        }
    }

    /// Whether the oldest entry of `stage` goes. If not, it moves to the end of the main queue.
    pub(super) fn evicts(
        &mut self,
        stage: Stage,
        hash: u32,
        lives: &mut Lives,
        was_used: bool,
        len: usize,
    ) -> bool {
        if was_used {
            lives.restore();
            return false;
        } else if stage == Stage::Main {
            return !lives.spend();
        }
        self.ghosts[usize::from(stage == Stage::CostlyProbation)].add(hash, len);
        true
    }
}

/// The queues of one shard.
pub(super) struct Eviction {
    /// By [`Stage`].
    queues: [Queue; 3],
    policy: Policy,
}

impl Eviction {
    pub(super) fn new() -> Self {
        Self { queues: std::array::from_fn(|_| Queue::new()), policy: Policy::default() }
    }

    pub(super) fn admit(
        &mut self,
        slots: &mut Slots,
        slot: Index,
        place: &Place,
        cost: Duration,
        earned: Option<Rank>,
    ) {
        let (stage, lives) =
            self.policy.admit(slots[slot].hash, cost, earned.map(|it| it.is_proven));
        let uses = earned.map_or(0, |it| it.uses);
        slots[slot].lives = lives;
        place.set(slot, uses);
        self.push(slots, slot, stage);
    }

    fn push(&mut self, slots: &mut Slots, slot: Index, stage: Stage) {
        let is_fallback_only = slots[slot].is_fallback_only();
        slots[slot].set(stage, is_fallback_only);
        self.queues[stage as usize].push(slots, slot);
    }

    pub(super) fn forget(&mut self, slots: &mut Slots, place: &Place) -> Rank {
        let stage = slots[place.slot()].stage();
        self.queues[stage as usize].unlink(slots, place.slot());
        Rank { is_proven: stage == Stage::Main, uses: place.uses() }
    }

    pub(super) fn choose<'a>(
        &mut self,
        slots: &mut Slots,
        place_of: impl Fn(&Slots, Index) -> Option<&'a Place>,
    ) -> Option<Index> {
        loop {
            let lens = self.queues.each_ref().map(|queue| queue.len);
            let stage = Policy::next_queue(lens);
            let slot = self.queues[stage as usize].oldest()?;
            let place = place_of(slots, slot)?;
            let (uses, hash) = (place.uses(), slots[slot].hash);
            if self.policy.evicts(stage, hash, &mut slots[slot].lives, uses > 0, lens.iter().sum())
            {
                return Some(slot);
            }
            self.forget(slots, place);
            place.set(slot, if stage == Stage::Main { uses.saturating_sub(1) } else { 0 });
            self.push(slots, slot, Stage::Main);
        }
    }
}
