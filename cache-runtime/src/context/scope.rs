//! The answers that one request has seen.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use arrayvec::ArrayVec;
use hashbrown::HashTable;

use crate::base::sync::Shared;

/// A bounded table. Like the memory store, it hands back what it removes instead of dropping it.
pub(crate) struct Scope<A> {
    answers: Shared<Answers<A>>,
    /// Has the [`bit`] of each answer, so that most first calls need not take the lock to look.
    seen: AtomicU64,
}

#[inline(always)]
fn bit(hash: u64) -> u64 {
    1 << (hash % 64)
}

struct Answers<A> {
    /// Enough for an ordinary request, which then allocates no table.
    first: ArrayVec<(u64, A), 8>,
    more: HashTable<(u64, A)>,
    is_open: bool,
}

impl<A> Scope<A> {
    #[inline]
    pub(crate) fn new() -> Self {
        let answers = Answers { first: ArrayVec::new(), more: HashTable::new(), is_open: true };
        Self { answers: Shared::new(answers), seen: AtomicU64::new(0) }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.answers.read().is_open
    }

    /// Shows `read` the answer under a shared lock.
    #[inline(always)]
    pub(crate) fn read<R>(
        &self,
        hash: u64,
        is_it: impl Fn(&A) -> bool,
        read: impl FnOnce(&A) -> R,
    ) -> Option<R> {
        if self.seen.load(Relaxed) & bit(hash) == 0 {
            return None;
        }
        let (answers, is_it) =
            (self.answers.read(), |kept: &(u64, A)| kept.0 == hash && is_it(&kept.1));
        let found = answers.first.iter().find(|kept| is_it(kept));
        found
            .or_else(|| answers.first.is_full().then(|| answers.more.find(hash, is_it))?)
            .map(|(_, answer)| read(answer))
    }

    /// Keeps `answer`, unless the scope is full or has an earlier one that `still_holds`.
    #[inline(always)]
    #[must_use = "the loser must be dropped outside the lock"]
    pub(crate) fn keep(
        &self,
        hash: u64,
        answer: A,
        limit: usize,
        is_it: impl Fn(&A) -> bool,
        still_holds: impl FnOnce(&A) -> bool,
    ) -> Option<A> {
        let (mut answers, is_it) =
            (self.answers.write(), |kept: &(u64, A)| kept.0 == hash && is_it(&kept.1));
        let Answers { first, more, is_open } = &mut *answers;
        let (len, has_more) = (first.len() + more.len(), first.is_full());
        let found = first.iter_mut().find(|kept| is_it(kept));
        if let Some((_, earlier)) =
            found.or_else(|| has_more.then(|| more.find_mut(hash, is_it))?)
        {
            return Some(if still_holds(earlier) {
                answer
            } else {
                std::mem::replace(earlier, answer)
            });
        } else if len >= limit || !*is_open {
            return Some(answer);
        }
        // Only the holder of the lock writes this.
        self.seen.store(self.seen.load(Relaxed) | bit(hash), Relaxed);
        if let Err(overflow) = first.try_push((hash, answer)) {
            more.insert_unique(hash, overflow.element(), |&(hash, _)| hash);
        }
        None
    }

    /// Frees the answers, and admits no more.
    #[cfg_attr(not(any(feature = "tower", feature = "actix")), expect(dead_code))]
    pub(crate) fn close(&self) {
        let closed = Answers { first: ArrayVec::new(), more: HashTable::new(), is_open: false };
        let answers = std::mem::replace(&mut *self.answers.write(), closed);
        drop(answers);
    }
}
