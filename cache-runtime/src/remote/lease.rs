//! The right of one process to load a key.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::breaker::backoff;
use super::client::Client;
use super::operation::operation;
use super::{Store, names};
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::stats::{FunctionStats, Phase};

/// What a lease holds for a moment after a load that stored nothing. Those who were waiting then
/// all load at once, and do not each take a turn at the same failure.
pub(super) const WAIVED: &[u8] = b"waived";
const WAIVED_FOR: Duration = Duration::from_millis(250);
/// How long it is tried to give a lease back.
const LONGEST_RETRY: Duration = Duration::from_secs(10);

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
        let (owner, key) = (names::unique().to_le_bytes(), Arc::<str>::from(key));
        let (holder, function, asked) =
            (Arc::clone(client), Arc::clone(function), Arc::clone(&key));
        let taking = async move {
            let take = async { holder.store.try_lease(&asked, &owner, lifetime).await };
            holder.run(Some(&function), Phase::Write, operation!(take)).await
        };
        // The task sees the request through, and gives the lease back, if the caller goes meanwhile.
        // It is sent from here, so that it comes before whatever the caller sends next.
        let taking = taking.boxed().shared();
        drop(taking.clone().now_or_never());
        let ((alive, dropped), holder, taken) =
            (oneshot::channel(), Arc::clone(client), taking.clone());
        let held = client.leases.subscribe();
        // Not among the cache's tasks, which `close` aborts: it ends by itself, soon after its load.
        // Failures are not reported here: the load's own write meets the same ones.
        tokio::spawn(async move {
            let _held = held;
            // A request that has timed out may still arrive.
            if !taken.await.unwrap_or_else(|cause| matches!(cause, Error::Timeout(_))) {
                return;
            }
            let (store, limit) = (&holder.store, holder.settings.timeout);
            let renew = async {
                loop {
                    sleep(lifetime / 3).await;
                    let again = async { store.try_lease(&key, &owner, lifetime).await };
                    drop(holder.within(limit, operation!(again)).await);
                }
            };
            let is_waived = matches!(
                timeout(renew, timeout(sleep(max_wait), dropped)).await,
                Some(Some(Ok(())))
            );
            let end = async || {
                // A store that is out of memory refuses the mark, and still deletes.
                if is_waived && store.set(&key, WAIVED, WAIVED_FOR).await.is_ok() {
                    return Ok(());
                }
                store.release_lease(&key, &owner).await
            };
            // The store may be skipped just now, for the very timeout that lost the lease's owner.
            let began = Instant::now();
            for pause in backoff() {
                let has_ended = holder.within(limit, operation!(end())).await.is_ok();
                if has_ended || began.elapsed() >= lifetime.min(LONGEST_RETRY) {
                    break;
                }
                sleep(pause).await;
            }
        });
        Ok(taking.await?.then_some(Self { alive }))
    }

    pub(super) fn waive(self) {
        // Fails only if the lease has lapsed.
        let _ = self.alive.send(());
    }
}
