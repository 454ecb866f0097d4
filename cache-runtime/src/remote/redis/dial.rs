//! Opening a connection: logging in, and finding out what kind of server has answered.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::aio::PubSub;
use redis::{ConnectionAddr, ConnectionInfo, RedisConnectionInfo, RedisError, RedisResult, Value};

use super::connection::{Broken, Connection};
use super::credentials::{Provider, censor};
use super::reply::has_error;
use super::socket::{self, Progress};
use super::stream::Stream;
use super::tls::Tls;
use crate::base::clock::{sleep, timeout};
use crate::base::error::Error;
use crate::remote::native::Native;
use crate::remote::operation::TIMED_OUT;
use crate::remote::{StoreSettings, names};

/// Whether this user may send scripts by their hash, and the server's replication id, which changes
/// at a restart and at a failover. Asking first keeps refusals out of the server's `ACL LOG`.
const ABOUT: &str = "
local function may(...) return not redis.acl_check_cmd or redis.acl_check_cmd(...) end
local info = may('info') and redis.pcall('INFO', 'replication')
return {may('evalsha', '0', '0') and 1 or 0, type(info) == 'string' and info:match('master_replid:(%x+)')}";

pub(super) const TIME_TO_PROVIDE: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Config {
    /// At least one.
    pub(super) servers: Vec<ConnectionInfo>,
    pub(super) topology: Topology,
    pub(super) is_sharded: bool,
    pub(super) has_pubsub: bool,
    pub(super) tls: Tls,
    pub(super) credentials: Option<Provider>,
    /// Escaped.
    pub(super) namespace: String,
    pub(super) settings: StoreSettings,
}

#[derive(Clone)]
pub(super) enum Topology {
    Single,
    Cluster,
    /// With the name of the primary.
    Sentinel(Arc<str>),
}

/// What all the nodes of one store share.
pub(super) struct Dialer {
    pub(super) config: Config,
    pub(super) native: Native,
    pub(super) may_send_hashes: AtomicBool,
}

/// Whether a reply says that this server is not, or not yet, the one to use.
pub(super) fn is_unfit(reply: &Value) -> Option<RedisError> {
    let Value::ServerError(error) = reply else { return None };
    let is_unfit = matches!(error.code(), "READONLY" | "MASTERDOWN" | "LOADING" | "NOAUTH")
        // This is how Redis 6 says it of a script.
        || error.details().is_some_and(|it| it.contains("read only replica"));
    is_unfit.then(|| error.clone().into())
}

impl Broken {
    pub(super) fn cause(&self) -> Error {
        match self {
            Self::TimedOut => TIMED_OUT,
            Self::Closed(Some(cause)) => censor(cause, None),
            Self::Closed(None) => Error::store("the connection has been closed"),
        }
    }
}

impl Dialer {
    pub(super) fn new(config: Config) -> Self {
        let native = Native::new(config.is_sharded);
        Self { config, native, may_send_hashes: AtomicBool::new(true) }
    }

    /// Another server that is reached as those in the URLs are.
    pub(super) fn address(&self, host: String, port: u16) -> ConnectionAddr {
        match self.config.servers[0].addr().clone() {
            ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
                ConnectionAddr::TcpTls { host, port, insecure, tls_params }
            }
            _ => ConnectionAddr::Tcp(host, port),
        }
    }

    pub(super) fn database(&self) -> i64 {
        self.config.servers[0].redis_settings().db()
    }

    async fn socket(&self, address: &ConnectionAddr) -> Result<(Box<dyn Stream>, Progress), Error> {
        socket::open(address, &self.config.tls).await.map_err(Error::store)
    }

    /// `open` logs in on a socket.
    async fn log_in<T, F: Future<Output = RedisResult<T>>>(
        &self,
        address: &ConnectionAddr,
        is_sentinel: bool,
        open: impl Fn((Box<dyn Stream>, Progress), RedisConnectionInfo) -> F,
    ) -> Result<T, Error> {
        // First, so that the provider is not asked again and again while the server is down.
        let socket = self.socket(address).await?;
        let mut login = self.config.servers[0].redis_settings().clone();
        if is_sentinel {
            login = login.set_db(0);
        } else if let Some(provider) = &self.config.credentials {
            let credentials = timeout(sleep(TIME_TO_PROVIDE), provider()).await;
            let credentials =
                credentials.ok_or(Error::Timeout("the provider of credentials"))??;
            login = login.set_password(credentials.password);
            login = credentials.user.into_iter().fold(login, RedisConnectionInfo::set_username);
        }
        let first = open(socket, login.clone()).await;
        // The one password in the URLs may be for the Sentinels alone, or for the primary alone.
        if first.as_ref().is_err_and(|it| !it.is_io_error())
            && login.password().is_some()
            && matches!(self.config.topology, Topology::Sentinel(_))
            && (is_sentinel || (login.username().is_none() && self.config.credentials.is_none()))
            && self.needs_no_password(address).await
        {
            let anonymous = RedisConnectionInfo::default().set_db(login.db());
            return open(self.socket(address).await?, anonymous)
                .await
                .map_err(|cause| censor(&cause, None));
        }
        first.map_err(|cause| censor(&cause, login.password()))
    }

    async fn needs_no_password(&self, address: &ConnectionAddr) -> bool {
        let Ok(socket) = self.socket(address).await else { return false };
        let (login, timeout) = (RedisConnectionInfo::default(), self.config.settings.timeout);
        let Ok(connection) = Connection::open(socket, &login, timeout).await else { return false };
        let mut ping = redis::pipe();
        ping.cmd("PING");
        connection
            .ask(&Arc::new(ping))
            .await
            .is_ok_and(|it| it.iter().all(|it| is_unfit(it).is_none()))
    }

    pub(super) async fn connect(
        &self,
        address: &ConnectionAddr,
        is_sentinel: bool,
    ) -> Result<Connection, Error> {
        let timeout = self.config.settings.timeout;
        let open = |socket, login| async move { Connection::open(socket, &login, timeout).await };
        self.log_in(address, is_sentinel, open).await
    }

    pub(super) async fn subscribe(
        &self,
        address: &ConnectionAddr,
        channel: &str,
    ) -> Result<PubSub, Error> {
        let open = |(socket, _), login| async move { PubSub::new(&login, socket).await };
        let mut subscription = self.log_in(address, false, open).await?;
        subscription.subscribe(channel).await.map_err(|cause| censor(&cause, None))?;
        Ok(subscription)
    }

    /// A write that changes nothing.
    pub(super) fn probe(&self) -> redis::Pipeline {
        let mut probe = redis::pipe();
        probe.cmd("DEL").arg(format!("{}:{}", self.config.namespace, names::PROBE));
        probe
    }

    /// Refuses a replica, whose entries may have been invalidated on its primary. Gives the server's
    /// replication id, if it tells.
    pub(super) async fn examine(&self, connection: &Connection) -> Result<Option<Vec<u8>>, Error> {
        // A node of a cluster redirects what it must not serve.
        let is_cluster = matches!(self.config.topology, Topology::Cluster);
        let mut questions = if is_cluster { redis::pipe() } else { self.probe() };
        questions.cmd("EVAL").arg(ABOUT).arg(0);
        let mut replies = connection.ask(&Arc::new(questions)).await.map_err(|it| it.cause())?;
        if let Some(refusal) = replies.iter().find_map(is_unfit) {
            return Err(censor(&refusal, None));
        }
        if has_error(&replies, "BUSY") {
            return Err(Error::store("it is busy running a script"));
        }
        let about = replies.pop().and_then(|it| redis::from_redis_value(it).ok());
        let (may_send_hashes, id): (bool, Option<Vec<u8>>) = about.unwrap_or((true, None));
        self.may_send_hashes.store(may_send_hashes, Relaxed);
        self.warn(may_send_hashes, id.is_some());
        Ok(id)
    }

    pub(super) fn warn(&self, may_send_hashes: bool, has_id: bool) {
        let losses = [
            (may_send_hashes, "without `+evalsha`, each script is sent whole"),
            (has_id, "without `+info`, each new connection is taken for a restart of the server"),
        ];
        let losses: Vec<_> = losses.iter().filter(|it| !it.0).map(|it| it.1).collect();
        if !losses.is_empty() {
            let text = format!("Redis works, but refuses a command: {}", losses.join("; "));
            self.native.warn_once(Error::Config(text));
        }
    }
}
