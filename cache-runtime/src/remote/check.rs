//! `Cache::check`: doing once all that the cache needs of its store.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use tokio::time::Instant;

use super::client::Client;
use super::link::Link;
use super::operation::{Operation, operation};
use super::{Guard, Store, names};
use crate::base::clock::sleep;
use crate::base::error::Error;

/// Enough keys to meet every node of an ordinary cluster.
const KEYS_IF_SHARDED: u64 = 64;
/// For the connections that the link does not wait for: those to a cluster's nodes, and to Sentinels.
const TIME_TO_CONNECT: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_mins(1);

fn failed(step: &'static str, cause: Error) -> Error {
    Error::Check { step, cause: Box::new(cause) }
}

pub(super) async fn check<S: Store>(
    client: &Arc<Client<S>>,
    link: &Arc<Link<S>>,
    has_store: bool,
) -> Result<(), Error> {
    // First, since this waits for a slow connection. Its error comes last, as it says the least.
    let mut established = link.established().await;
    let keys = if client.is_sharded() { KEYS_IF_SHARDED } else { has_store.into() };
    let began = Instant::now();
    while let Err(error) = try_join_all((0..keys).map(|_| use_key(client, names::unique()))).await {
        let is_slow =
            matches!(&error, Error::Check { cause, .. } if matches!(**cause, Error::Timeout(_)));
        if !(is_slow && client.is_native() && began.elapsed() < TIME_TO_CONNECT) {
            return Err(error);
        }
        sleep(TIME_TO_CONNECT / 50).await;
    }
    if matches!(established, Err(Error::Timeout(_))) && client.is_native() {
        established = link.established().await;
    }
    let heard =
        if established.is_ok() && !link.is_absent() { link.beat().await } else { established };
    heard.map_err(|cause| failed("hear a message", cause))
}

async fn step<S: Store, T>(
    client: &Arc<Client<S>>,
    step: &'static str,
    operation: Operation<'_, T>,
) -> Result<T, Error> {
    client.within(client.settings.timeout, operation).await.map_err(|it| failed(step, it.cause))
}

async fn use_key<S: Store>(client: &Arc<Client<S>>, number: u64) -> Result<(), Error> {
    let (store, settings, value) = (&client.store, client.settings, &number.to_le_bytes()[..]);
    let key = &*format!("check:{{{number:016x}}}");
    let (marker, lease) = (&*format!("{key}:marker"), &*format!("{key}:lease"));
    let confirm = |is_so: bool, otherwise: &str| if is_so { Ok(()) } else { Err(otherwise.into()) };

    step(client, "write a key", operation!(async { store.set(key, value, LIFETIME).await }))
        .await?;
    let read = async {
        // With a shared marker, as every hit is. An endpoint that needs `sharded` refuses that.
        let stored = store.get_many_with_expiry(&[key, names::PROBE]).await?;
        confirm(
            stored.values.first().is_some_and(|it| it.as_deref() == Some(value)),
            "it is not as written",
        )
    };
    step(client, "read a key", operation!(read)).await?;
    let claim = async {
        store.get_or_set_many(&[marker], value, LIFETIME).await?;
        let guard = Guard::new(marker, value);
        let is_written =
            !settings.guards_writes || store.set_guarded(key, value, LIFETIME, guard).await?;
        confirm(is_written, "its marker is not as written")
    };
    step(client, "write an entry", operation!(claim)).await?;
    if settings.lease.is_some() {
        let take = async {
            confirm(store.try_lease(lease, value, LIFETIME).await?, "it was refused")?;
            store.release_lease(lease, value).await
        };
        step(client, "take a lease", operation!(take)).await?;
    }
    let delete = async { store.delete_and_publish(&[marker, key], None).await };
    step(client, "delete a key", operation!(delete)).await
}
