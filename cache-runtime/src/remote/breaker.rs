//! The breaker that spares calls a store which is known to be down.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::error::Error;

/// Errors in a row that open the breaker. A timeout opens it at once.
const MAX_ERRORS: u64 = 3;

#[derive(Default)]
pub(super) struct Breaker {
    /// In a row. While there are none, nobody takes the lock.
    errors: AtomicU64,
    opened_by: Mutex<Option<Error>>,
}

impl Breaker {
    /// Why the store is being skipped, if it is.
    #[inline]
    pub(super) fn opened_by(&self) -> Option<Error> {
        (self.errors.load(SeqCst) > 0).then(|| self.opened_by.lock().clone())?
    }

    #[inline]
    pub(super) fn note_success(&self) {
        if self.errors.load(SeqCst) > 0 {
            let mut opened_by = self.opened_by.lock();
            self.errors.store(0, SeqCst);
            *opened_by = None;
        }
    }

    pub(super) fn note_failure(&self, cause: &Error) {
        let mut opened_by = self.opened_by.lock();
        let errors = self.errors.fetch_add(1, SeqCst) + 1;
        if errors >= MAX_ERRORS || matches!(cause, Error::Timeout(_)) {
            *opened_by = Some(cause.clone());
        }
    }
}

/// The pauses between attempts: 50 ms, doubling up to 1 s.
pub(super) fn backoff() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(Duration::from_millis(50)), |pause| {
        Some((*pause * 2).min(Duration::from_secs(1)))
    })
}
