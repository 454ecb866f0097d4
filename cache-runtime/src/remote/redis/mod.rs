//! Redis, as a single server or a cluster.

mod commands;
mod connection;
#[cfg_attr(not(feature = "redis-tls"), path = "no_tls.rs")]
mod tls;

use std::fmt;
use std::time::Duration;

use redis::IntoConnectionInfo;

use self::connection::{Connector, Servers};
use self::tls::Tls;
use super::names;
use super::store::{FOREVER, StoreSettings};
use crate::base::error::Error;

/// A [`Store`](super::Store) on Redis, with batching, leases and broadcast.
///
/// ```
/// # fn main() -> Result<(), cache_runtime::Error> {
/// use cache_runtime::{Cache, remote::RedisStore};
///
/// let store = RedisStore::open("redis://:password@127.0.0.1:6379/2")?.namespace("shop");
/// let cache = Cache::builder().store(store).build();
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RedisStore {
    connector: Connector,
    /// Escaped.
    namespace: String,
    settings: StoreSettings,
}

impl RedisStore {
    /// A single server, at `redis://[[user]:password@]host[:port][/database]`. With the feature
    /// `redis-tls`, `rediss://` uses TLS. The server need not be up.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if the URL cannot be used.
    pub fn open(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::new([url], false)
    }

    /// A Redis Cluster, found through any of these nodes, which are written as for
    /// [`open`](Self::open). Broadcast is heard through one of them, so name more than one.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if there is no URL, one cannot be used, or they disagree on the password
    /// or on TLS.
    pub fn cluster(urls: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Error> {
        let store = Self::new(urls, true)?;
        let disagreement = |_| {
            Error::Config(
                "a cluster needs at least one TCP node, and one password and scheme for all".into(),
            )
        };
        store.connector.servers.cluster().build().map_err(disagreement)?;
        Ok(store)
    }

    fn new(urls: impl IntoIterator<Item: AsRef<str>>, is_cluster: bool) -> Result<Self, Error> {
        let node = |url: &str| {
            // The URL stays out of the message, since it may hold a password.
            let node = url.into_connection_info().map_err(|_| {
                let needs_tls = url.starts_with("rediss:") && !cfg!(feature = "redis-tls");
                let fix = if needs_tls {
                    "needs the feature `redis-tls`"
                } else {
                    "must look like `redis://:password@host:6379/0`"
                };
                Error::Config(format!("the Redis URL {fix}"))
            })?;
            Tls::prepare(&node);
            let tcp = node.tcp_settings().clone().set_nodelay(true);
            Ok(node.set_tcp_settings(tcp))
        };
        let nodes = urls.into_iter().map(|url| node(url.as_ref())).collect::<Result<_, Error>>()?;
        Ok(Self {
            connector: Connector::new(Servers { nodes, is_cluster, tls: Tls::default() }),
            namespace: "cache".into(),
            settings: StoreSettings {
                timeout: Duration::from_millis(250),
                lease: Some(Duration::from_secs(5)),
                guards_writes: true,
                ..StoreSettings::default()
            },
        })
    }

    /// The head of every key and channel. Caches with different ones share nothing. The default is
    /// `cache`.
    pub fn namespace(mut self, namespace: impl AsRef<str>) -> Self {
        self.namespace = names::escape(namespace.as_ref());
        self
    }

    /// How long one operation may take before the store is skipped. The default is 250 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.timeout = timeout.max(Duration::from_millis(1));
        self
    }

    /// How long a process that dies while loading holds the others up. The default is 5 s, the
    /// least 30 ms.
    pub fn lease(mut self, lease: Duration) -> Self {
        self.settings.lease = Some(lease.clamp(Duration::from_millis(30), FOREVER));
        self
    }

    /// The greatest age at which memory answers while other processes cannot be heard. The default
    /// is 30 s.
    pub fn offline_ttl(mut self, ttl: Duration) -> Self {
        self.settings.offline_ttl = ttl;
        self
    }

    /// Trusts these certificates, in PEM form, in place of the system's.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if they cannot be read, or the URL is not `rediss://`.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let servers = Servers { tls: Tls::trusting(pem.into())?, ..self.connector.servers };
        servers.client(0).map_err(|_| {
            Error::Config("root certificates must be valid, and need a `rediss://` URL".into())
        })?;
        self.connector = Connector::new(servers);
        Ok(self)
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> =
            self.connector.servers.nodes.iter().map(|node| node.addr().to_string()).collect();
        f.debug_struct("RedisStore")
            .field("nodes", &nodes)
            .field("namespace", &self.namespace)
            .field("settings", &self.settings)
            .finish()
    }
}
