//! The tier that processes share: Redis, or any [`Store`].
//!
//! Give the cache a store with [`CacheBuilder::store`], and mark functions `remote`.

mod bounded;
mod breaker;
mod check;
mod client;
mod codec;
mod envelope;
mod lease;
mod link;
mod load;
pub(crate) mod message;
mod names;
mod native;
mod operation;
mod outbox;
#[cfg(feature = "redis")]
mod redis;
mod store;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use self::client::Client;
use self::link::Link;
#[cfg(feature = "redis")]
pub use self::redis::{Credentials, RedisStore};
pub use self::store::{Guard, Messages, Store, StoreError, StoreSettings, Stored};
use crate::CacheBuilder;
use crate::base::error::Error;
use crate::engine::MakeTier;
use crate::engine::load::Load;
use crate::engine::tier::{Codec, PendingInvalidation, Recipients, RemoteLoad, Tier};
use crate::invalidation::{Tag, TagVersion};
use crate::key::Key;

impl CacheBuilder {
    /// The store for functions marked `remote`. If it has broadcast, as Redis does, invalidations
    /// also reach the memory of other processes, for all functions.
    pub fn store(mut self, store: impl Store) -> Self {
        self.tier = Some(tier(store, true, Duration::ZERO));
        self
    }
}

/// Without `has_store`, only the messages of `store` are used. An attempt to subscribe gets at least
/// `login_time`, whatever the store's timeout.
pub(crate) fn tier(store: impl Store, has_store: bool, login_time: Duration) -> MakeTier {
    Box::new(move |services| {
        let client = Arc::new(Client::new(store, services));
        let link = Arc::new(Link::new(Arc::clone(&client), login_time));
        Arc::new(Remote { client, link, has_store })
    })
}

struct Remote<S> {
    client: Arc<Client<S>>,
    link: Arc<Link<S>>,
    has_store: bool,
}

impl<S: Store> Tier for Remote<S> {
    fn has_store(&self) -> bool {
        self.has_store
    }

    fn address(&self, prefix: &str, name: &str, key: Key) -> Tag {
        names::address(prefix, name, key)
    }

    fn connect(&self) -> Option<BoxFuture<'static, ()>> {
        self.client.start_retrying();
        self.link.connect()
    }

    fn offline_ttl(&self) -> Option<Duration> {
        self.link.is_down().then_some(self.client.settings.offline_ttl)
    }

    fn remote_load(&self, load: Arc<Load>, codec: Codec) -> Box<dyn RemoteLoad> {
        Box::new(load::RemoteLoad::new(
            Arc::clone(&self.client),
            Arc::clone(&self.link),
            load,
            codec,
        ))
    }

    fn invalidate(&self, tags: Vec<Tag>, recipients: Recipients) -> PendingInvalidation {
        if self.client.is_native() {
            // The heartbeat finds out that the server has lost this, also if no call ever reads.
            drop(self.link.connect());
        }
        Arc::clone(&self.client).invalidate(tags, recipients)
    }

    fn may_be_invalidated(&self, versions: Vec<TagVersion>) -> BoxFuture<'_, bool> {
        Box::pin(async move {
            if self.link.is_absent() {
                !self.client.markers_stand(&versions).await
            } else {
                !self.link.catch_up().await
            }
        })
    }

    fn check(&self) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(check::check(&self.client, &self.link, self.has_store))
    }

    fn resume(&self) {
        self.client.restarts();
        self.client.start_retrying();
    }

    fn leases_released(&self) -> BoxFuture<'_, ()> {
        Box::pin(self.client.leases.closed())
    }

    fn flush(&self) -> Option<PendingInvalidation> {
        let (client, notices) = (Arc::clone(&self.client), self.client.outbox.all());
        (!notices.is_empty()).then(|| -> PendingInvalidation {
            Box::pin(async move { client.send(&notices).await })
        })
    }
}
