//! The connection to a server or a cluster, made when it is needed and again when it breaks.
//!
//! The `redis` crate's own manager is not used, because its commands wait for a reconnection
//! outside their timeout.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use redis::aio::{ConnectionLike, MultiplexedConnection, PubSub};
use redis::cluster::ClusterClientBuilder;
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, Pipeline, RedisError, RedisResult, Value,
};
use tokio::runtime::Handle;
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

#[derive(Clone, Copy)]
pub(super) enum Request<'a> {
    One(&'a Cmd),
    /// Its reply is a list of the commands' replies.
    Many(&'a Pipeline),
}

impl Connection {
    async fn ask(&mut self, request: Request<'_>) -> RedisResult<Value> {
        // No command here has an error deeper in its reply.
        let checked = |reply| match reply {
            Value::ServerError(error) => Err(error.into()),
            reply => Ok(reply),
        };
        let replies = match (self, request) {
            // Its methods of the trait would put each request in a large box.
            (Self::Single(it), Request::One(one)) => {
                return checked(it.send_packed_command(one).await?);
            }
            (Self::Cluster(it), Request::One(one)) => {
                return checked(it.req_packed_command(one).await?);
            }
            (Self::Single(it), Request::Many(many)) => {
                it.send_packed_commands(many, 0, many.len()).await?
            }
            (Self::Cluster(it), Request::Many(many)) => {
                it.req_packed_commands(many, 0, many.len()).await?
            }
        };
        replies.into_iter().map(checked).collect::<Result<_, _>>().map(Value::Array)
    }
}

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
        let no_runtime =
            || io::Error::other("connecting needs a tokio runtime with I/O and timers");
        Handle::try_current().map_err(|_| no_runtime())?;
        // tokio panics if it lacks either, and that would poison `Connecting` for all later calls.
        let connect = AssertUnwindSafe(async { tokio::time::timeout(limit, connect).await });
        connect.catch_unwind().await.map_err(|_| no_runtime())?.map_err(io::Error::from)?
    }

    /// The error's text, as far as it tells nothing of the password.
    fn censor(&self, error: &RedisError) -> StoreError {
        let mut text = error.to_string();
        // Redis cuts the arguments short, so a search for the whole password could miss it there.
        text.truncate(text.find(", with args beginning with").unwrap_or(text.len()));
        let passwords = self.nodes.iter().filter_map(|node| node.redis_settings().password());
        let has_password =
            |text: &str| passwords.clone().any(|it| !it.is_empty() && text.contains(it));
        if !has_password(&text) {
            return text.into();
        }
        // Masking it would not do: a gap in a well-known message shows what stood there.
        let kind = error.code().filter(|code| !has_password(code)).unwrap_or(error.category());
        format!("{kind} (the rest is withheld, since it could give the password away)").into()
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
    pub(super) async fn run(
        &self,
        request: Request<'_>,
        timeout: Duration,
    ) -> Result<Value, StoreError> {
        let mut may_retry = true;
        loop {
            match self.attempt(request, timeout).await {
                // A connection that broke while it was idle says nothing about the server.
                Err((error, true)) if may_retry && error.is_connection_dropped() => {
                    may_retry = false;
                }
                result => return result.map_err(|(error, _)| self.servers.censor(&error)),
            }
        }
    }

    /// An error comes with whether the connection had been made.
    async fn attempt(
        &self,
        request: Request<'_>,
        timeout: Duration,
    ) -> Result<Value, (RedisError, bool)> {
        let began = Instant::now();
        let connecting = self
            .current
            .lock()
            .get_or_insert_with(|| self.servers.clone().connect(timeout).boxed().shared())
            .clone();
        let mut attempt = Attempt { connector: self, connecting, suspect_from: None };
        let connection = match attempt.connecting.peek() {
            Some(made) => {
                attempt.suspect_from = began.checked_add(timeout.saturating_sub(timeout / 10));
                made.clone()
            }
            None => attempt.connecting.clone().await,
        };
        let mut connection = connection
            .inspect_err(|_| attempt.forget_connection())
            .map_err(|error| (error, false))?;
        let result = connection.ask(request).await;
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
