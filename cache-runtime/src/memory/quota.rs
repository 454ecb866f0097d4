//! `max_entries`: a bound on some of the entries, within the store's own.
//!
//! It picks its victims as [`eviction`](super::eviction) does: a new entry is on probation, so a
//! scan leaves alone those that have been used.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Weak};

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
    probation: VecDeque<Weak<E>>,
    main: VecDeque<Weak<E>>,
    purge_at: usize,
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
        let queues = Queues { probation: VecDeque::new(), main: VecDeque::new(), purge_at: 0 };
        Self { limit, members: AtomicUsize::new(0), queues: Mutex::new(queues) }
    }

    /// Makes room for an entry that has just gone into memory. One that `is_proven` skips probation.
    pub(crate) fn admit(&self, entry: &Arc<E>, is_proven: bool) -> Admission<E> {
        let mut admission = Admission { victims: Vec::new(), looked_at: Vec::new() };
        let mut queues = self.queues.lock();
        let Queues { probation, main, purge_at } = &mut *queues;
        // Hits go on meanwhile, and must not keep this turning for good.
        let mut pardons = 4 * (probation.len() + main.len());
        while self.members.load(SeqCst) > self.limit {
            let from_main = probation.len() * 10 < self.limit && !main.is_empty();
            let oldest = if from_main { main.pop_front() } else { probation.pop_front() };
            let Some(oldest) = oldest.or_else(|| main.pop_front()) else {
                // All the others are newcomers too.
                entry.membership().inspect(|membership| membership.end());
                admission.victims.push(Arc::clone(entry));
                return admission;
            };
            let Some(candidate) = oldest.upgrade() else { continue };
            match candidate.membership().filter(|it| it.counts.load(SeqCst)) {
                Some(_) if pardons > 0 && candidate.take_use() => {
                    pardons -= 1;
                    main.push_back(oldest);
                }
                Some(membership) => {
                    membership.end();
                    admission.victims.push(Arc::clone(&candidate));
                }
                None => {}
            }
            admission.looked_at.push(candidate);
        }
        if probation.len() + main.len() >= *purge_at {
            probation.retain(|entry| entry.strong_count() > 0);
            main.retain(|entry| entry.strong_count() > 0);
            *purge_at = 2 * (probation.len() + main.len()) + 16;
        }
        if is_proven { main } else { probation }.push_back(Arc::downgrade(entry));
        admission
    }
}
