//! `concurrency`: permits to run a body.
//!
//! A body that awaits a nested call is not using its permit, so it lends it to its nested calls,
//! one at a time. They cannot deadlock on their caller, and cannot multiply past the limit either.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::watch;

use super::activity::Activity;
use super::semaphore::{Claim, Semaphore};
use crate::base::clock::{sleep, timeout};

pub(crate) struct Limit {
    permits: Arc<Semaphore>,
    queued: watch::Sender<usize>,
    /// How many have been let through.
    granted: AtomicU64,
}

pub(crate) struct Permit {
    pub(crate) limit: Arc<Limit>,
    _held: Option<Claim>,
    /// The permit that this one is borrowed from, which cannot go back before this one has.
    lender: Option<Arc<Permit>>,
    loan: Arc<Semaphore>,
}

impl Limit {
    pub(crate) fn new(bodies: usize) -> Self {
        Self {
            permits: Semaphore::new(bodies.max(1)),
            queued: watch::Sender::new(0),
            granted: AtomicU64::new(0),
        }
    }

    fn permit(self: &Arc<Self>, held: Option<Claim>, lender: Option<&Arc<Permit>>) -> Arc<Permit> {
        self.granted.fetch_add(1, SeqCst);
        let loan = Semaphore::new(1);
        Arc::new(Permit { limit: Arc::clone(self), _held: held, lender: lender.cloned(), loan })
    }

    /// `caller` is the permit of the nearest enclosing body under this limit.
    pub(crate) fn try_acquire(
        self: &Arc<Self>,
        caller: Option<&Arc<Permit>>,
        activity: &Arc<Activity>,
    ) -> Option<Arc<Permit>> {
        if let Some(loan) = caller.and_then(|caller| caller.loan.try_acquire(activity)) {
            return Some(self.permit(Some(loan), caller));
        }
        let own = self.permits.try_acquire(activity)?;
        Some(self.permit(Some(own), None))
    }

    pub(crate) async fn acquire(
        self: &Arc<Self>,
        caller: Option<&Arc<Permit>>,
        activity: &Arc<Activity>,
    ) -> Arc<Permit> {
        struct Queued<'a>(&'a Limit);
        impl Drop for Queued<'_> {
            fn drop(&mut self) {
                self.0.queued.send_modify(|queued| *queued -= 1);
            }
        }
        self.queued.send_modify(|queued| *queued += 1);
        let _queued = Queued(self);

        let own = self.permits.acquire(activity);
        let Some(lender) = caller else { return self.permit(Some(own.await), None) };
        match select(pin!(lender.loan.acquire(activity)), pin!(own)).await {
            Either::Left((loan, _)) => self.permit(Some(loan), caller),
            Either::Right((own, _)) => self.permit(Some(own), None),
        }
    }

    /// For a body that holds a permit of another limit. Two limits that are taken in opposite
    /// orders would wait for good, so if the queue stands still for `patience`, one goes ahead.
    pub(crate) async fn acquire_or_go_ahead(
        self: &Arc<Self>,
        patience: Duration,
        activity: &Arc<Activity>,
    ) -> Arc<Permit> {
        let mut acquire = pin!(self.acquire(None, activity));
        loop {
            let granted = self.granted.load(SeqCst);
            if let Some(permit) = timeout(sleep(patience), &mut acquire).await {
                return permit;
            } else if self.granted.compare_exchange(granted, granted + 1, SeqCst, SeqCst).is_ok() {
                return self.permit(None, None);
            }
        }
    }

    /// Ends once somebody is waiting for a permit.
    pub(crate) async fn has_queue(&self) {
        // The sender is `self`'s, so the wait cannot fail.
        let _ = self.queued.subscribe().wait_for(|&queued| queued > 0).await;
    }
}

impl fmt::Debug for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Limit").finish_non_exhaustive()
    }
}

impl Permit {
    pub(crate) fn is_borrowed_from(&self, other: &Arc<Self>) -> bool {
        std::iter::successors(self.lender.as_ref(), |permit| permit.lender.as_ref())
            .any(|lender| Arc::ptr_eq(lender, other))
    }
}
