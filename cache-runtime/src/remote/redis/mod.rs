//! Redis: a single server, one behind Sentinel, or a cluster.
//!
//! [`commands`] are sent through a [`router`], which picks the [`node`]. Each node has a
//! [`connection`] of its own, and fails and recovers by itself.

mod cluster;
mod commands;
mod connection;
mod credentials;
mod dial;
mod node;
mod reply;
mod router;
mod scripts;
mod sentinel;
mod socket;
mod stream;
#[cfg_attr(not(feature = "redis-tls"), path = "no_tls.rs")]
mod tls;

use std::fmt;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};

pub use self::credentials::Credentials;
use self::dial::{Config, Topology};
use self::router::Router;
use self::tls::Tls;
use super::names;
use super::store::{FOREVER, StoreError, StoreSettings};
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
    config: Config,
    /// Made at the first use, when the settings are final. Clones share it.
    router: Arc<OnceLock<Router>>,
}

impl RedisStore {
    /// A single server, at `redis://[[user]:password@]host[:port][/database]`. With the feature
    /// `redis-tls`, `rediss://` uses TLS, and a final `#insecure` turns off the check of the server's
    /// certificate. The server need not be up.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if the URL cannot be used.
    pub fn open(url: impl AsRef<str>) -> Result<Self, Error> {
        Self::new([url], Topology::Single)
    }

    /// A Redis Cluster, found through any of these nodes, which are written as for
    /// [`open`](Self::open).
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if there is no URL, one cannot be used, or they disagree on the password
    /// or on TLS.
    pub fn cluster(urls: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, Error> {
        Self::new(urls, Topology::Cluster)
    }

    /// The primary that these Sentinels know as `master_name`. It follows a failover.
    ///
    /// The URLs are written as for [`open`](Self::open). Their scheme and database apply to the
    /// primary, and so does their password unless [`credentials`](Self::credentials) gives another.
    ///
    /// # Errors
    ///
    /// As for [`cluster`](Self::cluster).
    pub fn sentinel(
        urls: impl IntoIterator<Item: AsRef<str>>,
        master_name: impl AsRef<str>,
    ) -> Result<Self, Error> {
        Self::new(urls, Topology::Sentinel(master_name.as_ref().into()))
    }

    fn new(urls: impl IntoIterator<Item: AsRef<str>>, topology: Topology) -> Result<Self, Error> {
        let server = |url: &str| {
            // The URL stays out of the message, since it may hold a password.
            url.into_connection_info().map_err(|_| {
                let needs_tls = url.starts_with("rediss:") && !cfg!(feature = "redis-tls");
                let fix = if needs_tls {
                    "needs the feature `redis-tls`"
                } else {
                    "must look like `redis://:password@host:6379/0`"
                };
                Error::Config(format!("the Redis URL {fix}"))
            })
        };
        let servers: Vec<_> =
            urls.into_iter().map(|url| server(url.as_ref())).collect::<Result<_, Error>>()?;
        if !matches!(topology, Topology::Single) && !are_alike(&servers) {
            let cause = "a cluster or Sentinel needs at least one TCP node, and one password and scheme for all";
            return Err(Error::Config(cause.into()));
        }
        let config = Config {
            is_sharded: matches!(topology, Topology::Cluster),
            tls: Tls::new(&servers),
            servers,
            topology,
            has_pubsub: true,
            credentials: None,
            namespace: "cache".into(),
            settings: StoreSettings {
                timeout: Duration::from_millis(250),
                lease: Some(Duration::from_secs(5)),
                guards_writes: true,
                ..StoreSettings::default()
            },
        };
        Ok(Self { config, router: Arc::default() })
    }

    fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        Self { router: Arc::default(), ..self }
    }

    fn router(&self) -> &Router {
        self.router.get_or_init(|| Router::new(self.config.clone()))
    }

    /// The text that every key and channel name begins with. Caches with different namespaces share
    /// nothing. The default is `cache`. Characters other than ASCII letters, digits, `_`, `-` and `.`
    /// are percent-encoded, so an ACL must write `team:shop` as `team%3Ashop`.
    pub fn namespace(self, namespace: impl AsRef<str>) -> Self {
        self.with(|it| it.namespace = names::escape(namespace.as_ref()))
    }

    /// How long to wait for a reply while the server sends nothing. After that the server is
    /// skipped. The default is 250 ms. If it keeps sending, one reply may take 40 times as long.
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|it| it.settings.timeout = timeout.clamp(Duration::from_millis(1), FOREVER))
    }

    /// How long other processes wait for a key if the process that is loading it dies. The default
    /// is 5 s, and the minimum 30 ms.
    pub fn lease(self, lease: Duration) -> Self {
        self.with(|it| it.settings.lease = Some(lease.clamp(Duration::from_millis(30), FOREVER)))
    }

    /// While invalidations from other processes cannot arrive, entries in memory are served only up
    /// to this age, and older ones only as a fallback. The default is 30 s.
    pub fn offline_ttl(self, ttl: Duration) -> Self {
        self.with(|it| it.settings.offline_ttl = ttl)
    }

    /// For passwords that expire, as IAM tokens do. Each new connection calls `provider`, and logs
    /// in with its result in place of the URL's login. The result is a password, a pair of a user
    /// and a password, or [`Credentials`].
    ///
    /// ```
    /// # fn main() -> Result<(), cache_runtime::Error> {
    /// # async fn fetch_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let store = cache_runtime::remote::RedisStore::open("redis://127.0.0.1")?
    ///     .credentials(|| async { Ok(("app", fetch_token().await?)) });
    /// # Ok(()) }
    /// ```
    pub fn credentials<C, Fut>(self, provider: impl Fn() -> Fut + Send + Sync + 'static) -> Self
    where
        C: Into<Credentials>,
        Fut: Future<Output = Result<C, StoreError>> + Send + 'static,
    {
        self.with(|it| it.credentials = Some(credentials::provider(provider)))
    }

    /// For one endpoint in front of several shards, which refuses a command with keys in two slots.
    pub fn sharded(self) -> Self {
        self.with(|it| it.is_sharded = true)
    }

    /// For a server without pub/sub. Other processes then follow an invalidation only when their
    /// copy in memory ends, so set `local_ttl`.
    pub fn without_pubsub(self) -> Self {
        self.with(|it| it.has_pubsub = false)
    }

    /// Trusts these certificates, in PEM form, in place of the system's.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if they cannot be read, or the URL is not `rediss://`.
    #[cfg(feature = "redis-tls")]
    pub fn root_certificates(self, pem: impl Into<Vec<u8>>) -> Result<Self, Error> {
        let tls = self.config.tls.trusting(&self.config.servers[0], &pem.into())?;
        Ok(self.with(|it| it.tls = tls))
    }

    /// Presents this certificate to the server, for mutual TLS. Both it and its key are in PEM
    /// form.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if they cannot be read or do not belong together, or the URL is not
    /// `rediss://`.
    #[cfg(feature = "redis-tls")]
    pub fn client_certificate(
        self,
        cert_pem: impl Into<Vec<u8>>,
        key_pem: impl Into<Vec<u8>>,
    ) -> Result<Self, Error> {
        let (server, chain, key) = (&self.config.servers[0], cert_pem.into(), key_pem.into());
        let tls = self.config.tls.showing(server, &chain, &key)?;
        Ok(self.with(|it| it.tls = tls))
    }
}

/// Whether there are any, and the nodes that they name can be reached as the first one is.
fn are_alike(servers: &[ConnectionInfo]) -> bool {
    fn access(server: &ConnectionInfo) -> Option<(bool, Option<&str>, Option<&str>)> {
        let is_tls = match server.addr() {
            ConnectionAddr::Tcp(..) => false,
            ConnectionAddr::TcpTls { .. } => true,
            _ => return None,
        };
        Some((is_tls, server.redis_settings().username(), server.redis_settings().password()))
    }
    let first = servers.first().and_then(access);
    first.is_some() && servers.iter().all(|server| access(server) == first)
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes: Vec<_> = self.config.servers.iter().map(|it| it.addr().to_string()).collect();
        f.debug_struct("RedisStore")
            .field("nodes", &nodes)
            .field("namespace", &self.config.namespace)
            .field("settings", &self.config.settings)
            .finish_non_exhaustive()
    }
}
