//! `max_entries`: a bound on some of the entries, within the cache's own.
//!
//! Those entries lie in many shards, so it has queues of its own, under the same [`Policy`].

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::eviction::Policy;
use super::slots::{Lives, Stage};
use crate::base::sync::Mutex;

/// An entry that may be under a quota.
pub(crate) trait Member {
    fn membership(&self) -> Option<&Membership<Self>>;
    /// Uses up one of its recent hits, if it has one.
    fn take_use(&self) -> bool;
}

pub(crate) struct Quota<E: ?Sized> {
    limit: usize,
    members: AtomicUsize,
    queues: Mutex<Queues<E>>,
}

/// Entries that have left memory stay in these until they come up, or are purged.
struct Queues<E: ?Sized> {
    by_stage: [VecDeque<Queued<E>>; 3],
    policy: Policy,
    purge_at: usize,
}

struct Queued<E: ?Sized> {
    entry: Weak<E>,
    hash: u32,
    lives: Lives,
}

/// An entry's part in a quota. It counts once, while the entry is in memory.
pub(crate) struct Membership<E: ?Sized> {
    pub(crate) quota: Arc<Quota<E>>,
    counts: AtomicBool,
}

impl<E: ?Sized> Membership<E> {
    pub(crate) fn new(quota: Arc<Quota<E>>) -> Self {
        Self { quota, counts: AtomicBool::new(false) }
    }

    /// Must come before the entry goes into memory, from where another thread can remove it.
    pub(crate) fn begin(&self) {
        self.quota.members.fetch_add(1, SeqCst);
        self.counts.store(true, SeqCst);
    }

    pub(crate) fn end(&self) {
        if self.counts.swap(false, SeqCst) {
            self.quota.members.fetch_sub(1, SeqCst);
        }
    }
}

impl<E: ?Sized> Drop for Membership<E> {
    fn drop(&mut self) {
        self.end();
    }
}

/// The caller removes the `victims` from memory, and drops all of this outside the locks.
pub(crate) struct Admission<E: ?Sized> {
    pub(crate) victims: Vec<Arc<E>>,
    looked_at: Vec<Arc<E>>,
}

impl<E: Member + ?Sized> Quota<E> {
    pub(crate) fn new(limit: usize) -> Self {
        let queues =
            Queues { by_stage: Default::default(), policy: Policy::default(), purge_at: 0 };
        Self { limit, members: AtomicUsize::new(0), queues: Mutex::new(queues) }
    }

    /// Makes room for an entry that has just gone into memory, and whose load took `cost`.
    pub(crate) fn admit(
        &self,
        entry: &Arc<E>,
        hash: u64,
        cost: Duration,
        has_replaced: bool,
    ) -> Admission<E> {
        let mut admission = Admission { victims: Vec::new(), looked_at: Vec::new() };
        let mut locked = self.queues.lock();
        let Queues { by_stage: queues, policy, purge_at } = &mut *locked;
        let lens = |queues: &[VecDeque<_>; 3]| queues.each_ref().map(VecDeque::len);
        // Hits go on meanwhile, and must not keep this turning for good.
        let mut pardons = 4 * lens(queues).iter().sum::<usize>();
        while self.members.load(SeqCst) > self.limit {
            let stage = Policy::next_queue(lens(queues));
            let Some(mut oldest) = queues[stage as usize].pop_front() else {
                // All the others are newcomers too.
                entry.membership().inspect(|membership| membership.end());
                admission.victims.push(Arc::clone(entry));
                return admission;
            };
            let Some(candidate) = oldest.entry.upgrade() else { continue };
            if let Some(membership) = candidate.membership().filter(|it| it.counts.load(SeqCst)) {
                let was_used = pardons > 0 && candidate.take_use();
                pardons -= usize::from(was_used);
                if policy.evicts(stage, oldest.hash, &mut oldest.lives, was_used, self.limit) {
                    membership.end();
                    admission.victims.push(Arc::clone(&candidate));
                } else {
                    queues[Stage::Main as usize].push_back(oldest);
                }
            }
            admission.looked_at.push(candidate);
        }
        if lens(queues).iter().sum::<usize>() >= *purge_at {
            for queue in &mut *queues {
                queue.retain(|queued| queued.entry.strong_count() > 0);
            }
            *purge_at = 2 * lens(queues).iter().sum::<usize>() + 16;
        }
        let hash = (hash >> 32) as u32;
        let (stage, lives) = policy.admit(hash, cost, has_replaced.then_some(true));
        queues[stage as usize].push_back(Queued { entry: Arc::downgrade(entry), hash, lives });
        admission
    }
}
