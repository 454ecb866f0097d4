//! The connection to a server or a cluster, made when it is needed and again when it breaks.
//!
//! The `redis` crate's own manager is not used, because its commands wait for a reconnection
//! outside their timeout.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use redis::aio::{MultiplexedConnection, PubSub};
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, ConnectionInfo, FromRedisValue, Pipeline, RedisError,
    RedisResult,
};
use tokio::time::Instant;

use super::tls::Tls;
use crate::remote::store::StoreError;

/// Connecting goes on across calls that give up on it, for this long.
const TIME_TO_CONNECT: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(super) struct Servers {
    /// At least one.
    pub(super) nodes: Vec<ConnectionInfo>,
    pub(super) is_cluster: bool,
    pub(super) tls: Tls,
}

#[derive(Clone)]
enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

type Connecting = Shared<BoxFuture<'static, RedisResult<Connection>>>;

impl Servers {
    pub(super) fn client(&self, node: usize) -> RedisResult<Client> {
        self.tls.client(self.nodes[node % self.nodes.len()].clone())
    }

    pub(super) fn cluster(&self) -> ClusterClientBuilder {
        self.tls.cluster(ClusterClientBuilder::new(self.nodes.clone()))
    }

    async fn connect(self, timeout: Duration) -> RedisResult<Connection> {
        let limit = timeout.max(TIME_TO_CONNECT);
        let connect = async {
            if self.is_cluster {
                let tcp = self.nodes[0].tcp_settings().clone();
                let cluster = self
                    .cluster()
                    .tcp_settings(tcp)
                    .connection_timeout(limit / 2)
                    .response_timeout(limit);
                let cluster = cluster.retries(3).min_retry_wait(5).max_retry_wait(20).build()?;
                return cluster.get_async_connection().await.map(Connection::Cluster);
            }
            let config = AsyncConnectionConfig::new()
                .set_connection_timeout(None)
                .set_response_timeout(None);
            self.client(0)?
                .get_multiplexed_async_connection_with_config(&config)
                .await
                .map(Connection::Single)
        };
        tokio::time::timeout(limit, connect).await.map_err(std::io::Error::from)?
    }

    /// Keeps the text and loses the password, should a server have echoed it.
    fn censor(&self, error: &RedisError) -> StoreError {
        let passwords = self
            .nodes
            .iter()
            .filter_map(|node| node.redis_settings().password())
            .filter(|it| !it.is_empty());
        passwords.fold(error.to_string(), |text, password| text.replace(password, "***")).into()
    }
}

#[derive(Clone)]
pub(super) struct Connector {
    pub(super) servers: Servers,
    current: Arc<Mutex<Option<Connecting>>>,
    next_node: Arc<AtomicUsize>,
}

/// One use of a connection, which is forgotten if it lets that use time out.
struct Attempt<'a> {
    connector: &'a Connector,
    connecting: Connecting,
    /// An attempt that is dropped after this has timed out, and before it was just cancelled.
    suspect_from: Option<Instant>,
}

impl Attempt<'_> {
    fn forget_connection(&self) {
        self.connector.current.lock().take_if(|current| current.ptr_eq(&self.connecting));
    }
}

impl Drop for Attempt<'_> {
    fn drop(&mut self) {
        if self.suspect_from.is_some_and(|from| Instant::now() >= from) {
            self.forget_connection();
        }
    }
}

impl Connector {
    pub(super) fn new(servers: Servers) -> Self {
        Self { servers, current: Arc::default(), next_node: Arc::default() }
    }

    /// Runs commands that may be repeated. On a cluster, their keys must be in one slot.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
        timeout: Duration,
    ) -> Result<T, StoreError> {
        let result = match self.attempt(commands, timeout).await {
            // A connection that broke while it was idle says nothing about the server.
            Err((error, true)) if error.is_connection_dropped() => {
                self.attempt(commands, timeout).await
            }
            result => result,
        };
        result.map_err(|(error, _)| self.servers.censor(&error))
    }

    /// An error comes with whether the connection had been made.
    async fn attempt<T: FromRedisValue>(
        &self,
        commands: &Pipeline,
        timeout: Duration,
    ) -> Result<T, (RedisError, bool)> {
        let began = Instant::now();
        let connecting = self
            .current
            .lock()
            .get_or_insert_with(|| self.servers.clone().connect(timeout).boxed().shared())
            .clone();
        let was_connected = connecting.peek().is_some();
        let mut attempt =
            Attempt { connector: self, connecting: connecting.clone(), suspect_from: None };
        let connection = connecting
            .await
            .inspect_err(|_| attempt.forget_connection())
            .map_err(|error| (error, false))?;

        attempt.suspect_from =
            began.checked_add(timeout.saturating_sub(timeout / 10)).filter(|_| was_connected);
        let result = match connection {
            Connection::Single(mut connection) => commands.query_async(&mut connection).await,
            Connection::Cluster(mut connection) => commands.query_async(&mut connection).await,
        };
        attempt.suspect_from = None;
        result.map_err(|error| {
            // After a failover, the name may lead to the new master.
            let is_demoted = error.to_string().contains("read only replica");
            if error.is_io_error() || error.is_unrecoverable_error() || is_demoted {
                attempt.forget_connection();
            }
            (error, true)
        })
    }

    /// Any node of a cluster hears all that is published in it, so each attempt tries the next.
    pub(super) async fn subscribe(&self, channel: &str) -> Result<PubSub, StoreError> {
        let subscribe = async {
            let mut subscription = self
                .servers
                .client(self.next_node.fetch_add(1, Relaxed))?
                .get_async_pubsub()
                .await?;
            subscription.subscribe(channel).await?;
            Ok(subscription)
        };
        subscribe.await.map_err(|error| self.servers.censor(&error))
    }
}
