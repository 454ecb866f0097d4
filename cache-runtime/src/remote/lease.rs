//! The right of one process to load a key.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;

use super::client::Client;
use super::operation::{bounded, operation};
use super::{Store, names};
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::stats::{FunctionStats, Phase};

/// What a lease holds for a moment after a load that stored nothing. Those who were waiting then
/// all load at once, and do not each take a turn at the same failure.
pub(super) const WAIVED: &[u8] = b"waived";
const WAIVED_FOR: Duration = Duration::from_millis(250);

/// Renewed in the background while it lives, and released when it is dropped.
pub(super) struct Lease {
    alive: oneshot::Sender<()>,
}

impl Lease {
    /// `None` if another has it. After `max_wait` it lapses, so a hung load holds nobody up.
    pub(super) async fn try_take<S: Store>(
        client: &Arc<Client<S>>,
        function: &FunctionStats,
        key: String,
        lifetime: Duration,
        max_wait: Duration,
    ) -> Result<Option<Self>, Error> {
        let owner = names::unique().to_le_bytes();
        let take = async { client.store.try_lease(&key, &owner, lifetime).await };
        if !client.run(Some(function), Phase::Read, operation!(take)).await? {
            return Ok(None);
        }
        let (alive, dropped) = oneshot::channel();
        let holder = Arc::clone(client);
        // Failures are not reported here: the load's own write meets the same ones.
        client.services.tasks.spawn(async move {
            let (store, limit) = (&holder.store, holder.settings.timeout);
            let renew = async {
                loop {
                    sleep(lifetime / 3).await;
                    let again = async { store.try_lease(&key, &owner, lifetime).await };
                    drop(bounded(limit, operation!(again)).await);
                }
            };
            let is_waived = matches!(
                timeout(renew, timeout(sleep(max_wait), dropped)).await,
                Some(Some(Ok(())))
            );
            let end = async {
                if is_waived {
                    store.set(&key, WAIVED, WAIVED_FOR).await
                } else {
                    store.release_lease(&key, &owner).await
                }
            };
            drop(bounded(limit, operation!(end)).await);
        });
        Ok(Some(Self { alive }))
    }

    pub(super) fn waive(self) {
        // Fails only if the lease has lapsed.
        let _ = self.alive.send(());
    }
}
