//! The right of one process to load a key.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::breaker::backoff;
use super::client::Client;
use super::operation::{Operation, operation};
use super::{Store, StoreError, names};
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::stats::{FunctionStats, Phase};

/// What a lease holds for a moment after a load that stored nothing. Those who were waiting then
/// all load at once, and do not each take a turn at the same failure.
pub(super) const WAIVED: &[u8] = b"waived";
const WAIVED_FOR: Duration = Duration::from_millis(250);
/// How long it is tried to give a lease back.
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// The pause between the releases of a lease whose request may still arrive.
const RELEASE_AGAIN: Duration = Duration::from_secs(1);

/// Renewed in the background while it lives, and released when it is dropped.
pub(super) struct Lease {
    alive: oneshot::Sender<()>,
}

impl Lease {
    /// `None` if another has it. After `max_wait` it lapses, so a hung load holds nobody up. This
    /// needs a runtime.
    pub(super) async fn try_take<S: Store>(
        client: &Arc<Client<S>>,
        function: &Arc<FunctionStats>,
        key: &str,
        lifetime: Duration,
        max_wait: Duration,
    ) -> Result<Option<Self>, Error> {
        let owner = names::unique().to_le_bytes();
        let holder =
            Arc::new(Holder { client: Arc::clone(client), key: key.into(), owner, lifetime });
        let (asker, function) = (Arc::clone(&holder), Arc::clone(function));
        let taking = async move {
            asker.client.run(Some(&function), Phase::Write, operation!(asker.request())).await
        };
        // The task sees the request through, and gives the lease back, if the caller goes meanwhile.
        // It is sent from here, so that it comes before whatever the caller sends next.
        let taking = taking.boxed().shared();
        drop(taking.clone().now_or_never());
        let ((alive, dropped), taken) = (oneshot::channel(), taking.clone());
        let held = client.leases.subscribe();
        // Not among the cache's tasks, which `close` aborts: it ends by itself, soon after its load.
        // Failures are not reported here: the load's own write meets the same ones.
        tokio::spawn(async move {
            let mut unanswered = match taken.await {
                Ok(true) => 0,
                Err(Error::Timeout(_)) => 1,
                Ok(false) | Err(_) => return,
            };
            let ended = timeout(holder.renew(&mut unanswered), timeout(sleep(max_wait), dropped));
            let is_waived = matches!(ended.await, Some(Some(Ok(()))));
            holder.give_back(is_waived).await;
            // `close` does not wait for the rest.
            drop(held);
            if unanswered > 0 {
                holder.release_again().await;
            }
        });
        Ok(taking.await?.then_some(Self { alive }))
    }

    pub(super) fn waive(self) {
        // Fails only if the lease has lapsed.
        let _ = self.alive.send(());
    }
}

/// One owner's requests for one lease.
struct Holder<S> {
    client: Arc<Client<S>>,
    key: Box<str>,
    owner: [u8; 8],
    lifetime: Duration,
}

impl<S: Store> Holder<S> {
    async fn request(&self) -> Result<bool, StoreError> {
        self.client.store.try_lease(&self.key, &self.owner, self.lifetime).await
    }

    async fn release(&self) -> Result<(), StoreError> {
        self.client.store.release_lease(&self.key, &self.owner).await
    }

    /// Past the breaker, which may be open for the very timeout that lost the lease's owner.
    async fn send<T>(&self, operation: Operation<'_, T>) -> Result<T, Error> {
        let sent = self.client.within(self.client.settings.timeout, operation).await;
        sent.map_err(|fault| fault.cause)
    }

    /// Runs until it is dropped, and counts the requests that may then still be on their way.
    async fn renew(&self, unanswered: &mut u64) {
        loop {
            sleep(self.lifetime / 3).await;
            *unanswered += 1;
            if !matches!(self.send(operation!(self.request())).await, Err(Error::Timeout(_))) {
                *unanswered -= 1;
            }
        }
    }

    fn retry_deadline(&self) -> Instant {
        Instant::now() + self.lifetime.min(LONGEST_RETRY)
    }

    async fn give_back(&self, is_waived: bool) {
        let deadline = self.retry_deadline();
        let end = async || {
            // A store that is out of memory refuses the mark, and still deletes.
            if is_waived && self.client.store.set(&self.key, WAIVED, WAIVED_FOR).await.is_ok() {
                return Ok(());
            }
            self.release().await
        };
        for pause in backoff() {
            if self.send(operation!(end())).await.is_ok() || Instant::now() >= deadline {
                break;
            }
            sleep(pause).await;
        }
    }

    /// A release that goes on a new connection can overtake a request on the old one, which then
    /// takes the lease for nobody. Whether that has happened cannot be seen from here.
    async fn release_again(&self) {
        // Counted from now, since after an outage the request may come as late as the release did.
        let deadline = self.retry_deadline();
        while Instant::now() < deadline {
            sleep(RELEASE_AGAIN).await;
            drop(self.send(operation!(self.release())).await);
        }
    }
}
