//! The answers that one request has seen.

use hashbrown::HashTable;

use crate::sync::Mutex;

/// A bounded table. Like the memory store, it hands back what it removes instead of dropping it.
pub(crate) struct Scope<A>(Mutex<Option<HashTable<(u64, A)>>>);

impl<A: Clone> Scope<A> {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(Some(HashTable::new())))
    }

    pub(crate) fn is_open(&self) -> bool {
        self.0.lock().is_some()
    }

    #[inline]
    pub(crate) fn get(&self, hash: u64, is_it: impl Fn(&A) -> bool) -> Option<A> {
        let answers = self.0.lock();
        answers.as_ref()?.find(hash, |(_, answer)| is_it(answer)).map(|(_, answer)| answer.clone())
    }

    /// Keeps `answer`, unless the scope is full or has an earlier one that `still_holds`.
    #[must_use = "the loser must be dropped outside the lock"]
    pub(crate) fn keep(
        &self,
        hash: u64,
        answer: A,
        limit: usize,
        is_it: impl Fn(&A) -> bool,
        still_holds: impl FnOnce(&A) -> bool,
    ) -> Option<A> {
        let mut answers = self.0.lock();
        let Some(answers) = answers.as_mut() else { return Some(answer) };
        if let Some((_, earlier)) = answers.find_mut(hash, |(_, answer)| is_it(answer)) {
            return Some(if still_holds(earlier) {
                answer
            } else {
                std::mem::replace(earlier, answer)
            });
        }
        if answers.len() >= limit {
            return Some(answer);
        }
        if answers.is_empty() {
            // Spares an ordinary request two rounds of growth.
            answers.reserve(14, |&(hash, _)| hash);
        }
        answers.insert_unique(hash, (hash, answer), |&(hash, _)| hash);
        None
    }

    /// Frees the answers, and admits no more.
    #[cfg_attr(not(any(feature = "tower", feature = "actix")), expect(dead_code))]
    pub(crate) fn close(&self) {
        let answers = self.0.lock().take();
        drop(answers);
    }
}
