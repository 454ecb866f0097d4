//! A bounded memory of the latest invalidations.

use ahash::HashMap;

use super::Epoch;

/// Exact for at least the last `capacity` hashes. Of older ones it knows only an upper bound,
/// which can cost a very slow load its place in the cache but never saves one wrongly.
pub(super) struct Recent {
    capacity: usize,
    young: HashMap<u64, Epoch>,
    old: HashMap<u64, Epoch>,
    forgotten_until: Epoch,
}

impl Recent {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, young: HashMap::default(), old: HashMap::default(), forgotten_until: 0 }
    }

    pub(super) fn note(&mut self, hash: u64, epoch: Epoch) {
        if self.young.len() >= self.capacity {
            let forgotten = self.old.drain().map(|(_, epoch)| epoch);
            self.forgotten_until = forgotten.fold(self.forgotten_until, Epoch::max);
            std::mem::swap(&mut self.young, &mut self.old);
        }
        self.young.insert(hash, epoch);
    }

    /// An epoch no earlier than the last invalidation of `hash`.
    #[inline]
    pub(super) fn latest(&self, hash: u64) -> Epoch {
        let known = self.young.get(&hash).or_else(|| self.old.get(&hash));
        known.copied().unwrap_or(self.forgotten_until)
    }
}
