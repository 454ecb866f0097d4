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

pub(super) struct Eviction {
    /// By [`Stage`].
    queues: [Queue; 3],
    /// Of cheap entries, and of costly ones.
    ghosts: [Ghosts; 2],
    /// The logarithm of the usual cost, times [`SMOOTHING`].
    usual_cost: u32,
}

impl Eviction {
    pub(super) fn new() -> Self {
        let queues = std::array::from_fn(|_| Queue::new());
        Self { queues, ghosts: Default::default(), usual_cost: 0 }
    }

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

    pub(super) fn admit(
        &mut self,
        slots: &mut Slots,
        slot: Index,
        place: &Place,
        cost: Duration,
        earned: Option<Rank>,
    ) {
        let (hash, lives) = (slots[slot].hash, self.lives_for(cost));
        let Rank { is_proven, uses } = earned.unwrap_or_else(|| Rank {
            is_proven: self.ghosts[usize::from(lives.are_earned())].has(hash),
            uses: 0,
        });
        let stage = match (is_proven, lives.are_earned()) {
            (true, _) => Stage::Main,
            (false, true) => Stage::CostlyProbation,
            (false, false) => Stage::Probation,
        };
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
            let [cheap, costly, main] = self.queues.each_ref().map(|queue| queue.len);
            let len = cheap + costly + main;
            let stage = if (cheap + costly) * 10 < len {
                Stage::Main
            } else if costly * 20 > len {
                Stage::CostlyProbation
            } else {
                Stage::Probation
            };
            let slot = self.queues[stage as usize].oldest()?;
            let place = place_of(slots, slot)?;
            let uses = place.uses();
            if uses > 0 {
                slots[slot].lives.restore();
            } else if stage != Stage::Main {
                self.ghosts[usize::from(stage == Stage::CostlyProbation)]
                    .add(slots[slot].hash, len);
                return Some(slot);
            } else if !slots[slot].lives.spend() {
                return Some(slot);
            }
            self.forget(slots, place);
            place.set(slot, if stage == Stage::Main { uses.saturating_sub(1) } else { 0 });
            self.push(slots, slot, Stage::Main);
        }
    }
}
