//! A channel as a store that keeps nothing, so that it has the link and the retries of any other.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use sqlx::postgres::{PgListener, PgPoolOptions};

use super::PgBroadcast;
use super::payload::Reader;
use super::sender::Sender;
use crate::remote::{Messages, Store, StoreError, StoreSettings};

pub(super) struct Channel {
    config: Arc<PgBroadcast>,
    sender: Sender,
}

impl Channel {
    pub(super) fn new(config: PgBroadcast) -> Self {
        let config = Arc::new(config);
        Self { sender: Sender::new(Arc::clone(&config)), config }
    }
}

impl Store for Channel {
    // The breaker's probe uses these two, which show whether the server answers.
    async fn get(&self, _: &str) -> Result<Option<Vec<u8>>, StoreError> {
        self.sender.send(None).await.map(|()| None)
    }

    async fn set(&self, _: &str, _: &[u8], _: Duration) -> Result<(), StoreError> {
        self.sender.send(None).await
    }

    async fn delete(&self, _: &str) -> Result<(), StoreError> {
        Ok(())
    }

    fn settings(&self) -> StoreSettings {
        self.config.settings
    }

    async fn delete_and_publish(
        &self,
        _: &[&str],
        message: Option<&[u8]>,
    ) -> Result<(), StoreError> {
        if message.is_some() { self.sender.send(message).await } else { Ok(()) }
    }

    async fn subscribe(&self) -> Result<Option<Messages>, StoreError> {
        // First, because a pool would hide why it cannot connect, and keep trying.
        self.sender.send(None).await?;
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let mut listener =
            PgListener::connect_with(&pool.connect_lazy_with(self.config.options.clone())).await?;
        // It would reconnect in silence, and what was sent meanwhile would be lost.
        listener.eager_reconnect(false);
        listener.listen(&self.config.channel).await?;
        let next = |(mut listener, mut reader): (PgListener, Reader)| async move {
            loop {
                if let Some(message) = reader.read(listener.try_recv().await.ok()??.payload()) {
                    return Some((message, (listener, reader)));
                }
            }
        };
        Ok(Some(stream::unfold((listener, Reader::default()), next).boxed()))
    }
}
