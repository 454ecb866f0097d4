//! `concurrency`: permits to run a body.
//!
//! A body that awaits a nested call is not using its permit, so it lends it to its nested calls,
//! one at a time. They cannot deadlock on their caller, and cannot multiply past the limit either.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::{Either, select};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::base::clock::{sleep, timeout};

#[derive(Debug)]
pub(crate) struct Limit {
    permits: Arc<Semaphore>,
    queued: watch::Sender<usize>,
    /// How many have been let through.
    granted: AtomicU64,
}

pub(crate) struct Permit {
    pub(crate) limit: Arc<Limit>,
    _held: Option<OwnedSemaphorePermit>,
    /// The permit that this one is borrowed from, which cannot go back before this one has.
    lender: Option<Arc<Permit>>,
    loan: Arc<Semaphore>,
}

impl Limit {
    pub(crate) fn new(bodies: usize) -> Self {
        Self {
            permits: Arc::new(Semaphore::new(bodies.clamp(1, Semaphore::MAX_PERMITS))),
            queued: watch::Sender::new(0),
            granted: AtomicU64::new(0),
        }
    }

    fn permit(
        self: &Arc<Self>,
        held: Option<OwnedSemaphorePermit>,
        lender: Option<&Arc<Permit>>,
    ) -> Arc<Permit> {
        self.granted.fetch_add(1, SeqCst);
        let loan = Arc::new(Semaphore::new(1));
        Arc::new(Permit { limit: Arc::clone(self), _held: held, lender: lender.cloned(), loan })
    }

    /// `caller` is the permit of the nearest enclosing body under this limit.
    pub(crate) fn try_acquire(
        self: &Arc<Self>,
        caller: Option<&Arc<Permit>>,
    ) -> Option<Arc<Permit>> {
        if let Some(Ok(loan)) = caller.map(|caller| Arc::clone(&caller.loan).try_acquire_owned()) {
            return Some(self.permit(Some(loan), caller));
        }
        let own = Arc::clone(&self.permits).try_acquire_owned().ok()?;
        Some(self.permit(Some(own), None))
    }

    pub(crate) async fn acquire(self: &Arc<Self>, caller: Option<&Arc<Permit>>) -> Arc<Permit> {
        struct Queued<'a>(&'a Limit);
        impl Drop for Queued<'_> {
            fn drop(&mut self) {
                self.0.queued.send_modify(|queued| *queued -= 1);
            }
        }
        self.queued.send_modify(|queued| *queued += 1);
        let _queued = Queued(self);

        let own = Arc::clone(&self.permits).acquire_owned();
        let Some(lender) = caller else { return self.permit(own.await.ok(), None) };
        match select(pin!(Arc::clone(&lender.loan).acquire_owned()), pin!(own)).await {
            Either::Left((loan, _)) => self.permit(loan.ok(), caller),
            Either::Right((own, _)) => self.permit(own.ok(), None),
        }
    }

    /// For a body that holds a permit of another limit. Two limits that are taken in opposite
    /// orders would wait for good, so if the queue stands still for `patience`, one goes ahead.
    pub(crate) async fn acquire_or_go_ahead(self: &Arc<Self>, patience: Duration) -> Arc<Permit> {
        let mut acquire = pin!(self.acquire(None));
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

impl Permit {
    pub(crate) fn is_borrowed_from(&self, other: &Arc<Self>) -> bool {
        std::iter::successors(self.lender.as_ref(), |permit| permit.lender.as_ref())
            .any(|lender| Arc::ptr_eq(lender, other))
    }
}
