//! Every operation on a store goes through here: a timeout, a guard against panics, and a breaker
//! that spares calls a store which is known to be down.

use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures_util::FutureExt;
use parking_lot::Mutex;

use super::StoreError;
use crate::clock::{sleep, unless};
use crate::error::Error;

/// Errors in a row that open the breaker. A timeout opens it at once.
const MAX_ERRORS: u32 = 3;

#[derive(Default)]
pub(super) struct Breaker(Mutex<State>);

#[derive(Default)]
struct State {
    errors: u32,
    opened_by: Option<Error>,
}

impl Breaker {
    /// Why the store is being skipped, if it is.
    pub(super) fn opened_by(&self) -> Option<Error> {
        self.0.lock().opened_by.clone()
    }

    pub(super) fn note_success(&self) {
        *self.0.lock() = State::default();
    }

    pub(super) fn note_failure(&self, cause: &Error) {
        let mut state = self.0.lock();
        state.errors = state.errors.saturating_add(1);
        if state.errors >= MAX_ERRORS || matches!(cause, Error::Timeout(_)) {
            state.opened_by = Some(cause.clone());
        }
    }
}

pub(super) const TIMED_OUT: Error = Error::Timeout("the remote store");

/// `operation` is an `async` block, so that a store which panics before its first await is caught too.
pub(super) async fn bounded<T>(
    timeout: Duration,
    operation: impl Future<Output = Result<T, StoreError>>,
) -> Result<T, Error> {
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
