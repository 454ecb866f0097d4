//! Every operation on a store goes through here: a timeout, a guard against panics, and a breaker
//! that spares calls a store which is known to be down.

use std::panic::AssertUnwindSafe;
use std::pin::Pin;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::StoreError;
use crate::clock::{sleep, unless};
use crate::error::Error;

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

pub(super) const TIMED_OUT: Error = Error::Timeout("the remote store");

/// An `async` block, so that a store which panics before its first await is caught too. It stays
/// where it was made, since each function that took it by value would copy it.
pub(super) type Operation<'a, T> =
    Pin<&'a mut (dyn Future<Output = Result<T, StoreError>> + Send + 'a)>;

pub(super) async fn bounded<T>(timeout: Duration, operation: Operation<'_, T>) -> Result<T, Error> {
    match unless(sleep(timeout), AssertUnwindSafe(operation).catch_unwind()).await {
        Some(Ok(result)) => result.map_err(|cause| Error::Store(cause.into())),
        Some(Err(_)) => Err(Error::Panicked("the remote store")),
        None => Err(TIMED_OUT),
    }
}

/// The pauses between attempts: 50 ms, doubling up to 1 s.
pub(super) fn backoff() -> impl Iterator<Item = Duration> {
    std::iter::successors(Some(Duration::from_millis(50)), |pause| {
        Some((*pause * 2).min(Duration::from_secs(1)))
    })
}
