//! Invalidations that wait for the end of a transaction.

use std::sync::Arc;

use ahash::HashSet;

use crate::base::sync::Mutex;
use crate::engine::{Deferred, Engine, PendingInvalidations, Target};
use crate::invalidation::Tag;

/// More deferred invalidations than this become one `clear`.
const MAX_DEFERRED: usize = 65_536;

type ByCache = Vec<(Arc<Engine>, Arc<Deferred>)>;

pub(crate) struct Transaction {
    /// `None` once it has ended, which a task that it spawned may live to see.
    deferred: Mutex<Option<ByCache>>,
    outer: Option<Arc<Transaction>>,
    commit: Commit,
}

/// When the database commits what is written inside a [`Transaction`].
pub(crate) enum Commit {
    /// Before its end, as the caller of `transaction()` has promised.
    Inside,
    Unknown,
    /// After its end, and before the end of this one, which repeats the invalidations.
    Before(Arc<Transaction>),
}

impl Transaction {
    /// Whether an invalidation inside it would be held back.
    pub(crate) fn is_open(&self) -> bool {
        self.open_ones().next().is_some()
    }

    /// Whether it would be held back until after the commit.
    pub(crate) fn covers_commit(&self) -> bool {
        self.open_ones().any(|it| !matches!(it.commit, Commit::Unknown))
    }

    fn open_ones(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |it| it.outer.as_deref())
            .filter(|it| it.deferred.lock().is_some())
    }
}

/// Invalidates now, or when the outermost open transaction around `inside` ends.
pub(crate) fn invalidate(
    inside: Option<&Transaction>,
    engine: &Arc<Engine>,
    targets: Vec<Target>,
) -> PendingInvalidations {
    for transaction in std::iter::successors(inside, |transaction| transaction.outer.as_deref()) {
        let mut deferred = transaction.deferred.lock();
        let Some(deferred) = deferred.as_mut() else { continue };
        let known = deferred.iter().position(|(known, _)| Arc::ptr_eq(known, engine));
        let position = known.unwrap_or_else(|| {
            let waiting = Arc::default();
            if engine.settings.audit.is_on() {
                engine.open_writes.add(&waiting);
            }
            deferred.push((Arc::clone(engine), waiting));
            deferred.len() - 1
        });
        let mut waiting = deferred[position].1.lock();
        waiting.extend(targets);
        if waiting.len() > MAX_DEFERRED {
            *waiting = HashSet::from_iter([Target::Tag(Tag::all())]);
        }
        return PendingInvalidations::default();
    }
    engine.invalidate(targets)
}

/// Ends its transaction when dropped, so that a panic or a cancellation does too.
pub(crate) struct Open(pub(crate) Arc<Transaction>);

impl Open {
    pub(crate) fn begin(outer: Option<Arc<Transaction>>, commit: Commit) -> Self {
        Self(Arc::new(Transaction { deferred: Mutex::new(Some(Vec::new())), outer, commit }))
    }

    pub(crate) fn end(&self) -> PendingInvalidations {
        let deferred = self.0.deferred.lock().take();
        let mut pending = PendingInvalidations::default();
        for (engine, waiting) in deferred.into_iter().flatten() {
            // A copy, as the audit must see them until they have been applied.
            let targets: Vec<_> = waiting.lock().iter().cloned().collect();
            if let Commit::Before(again) = &self.0.commit {
                pending.add(invalidate(Some(again), &engine, targets.clone()));
            }
            pending.add(invalidate(self.0.outer.as_deref(), &engine, targets));
        }
        pending
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.end();
    }
}
