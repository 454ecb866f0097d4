//! Invalidations between processes over PostgreSQL's `LISTEN` and `NOTIFY`, for teams without Redis.
//!
//! Anyone can send one, so a trigger, a migration or another service keeps the cache right.
//! PostgreSQL delivers it on commit:
//!
//! ```sql
//! SELECT pg_notify('cache_invalidations', 'tag:user:7');  -- or 'prefix:users', or 'all'
//! ```

mod channel;
mod payload;
mod sender;

use std::fmt;
use std::time::Duration;

use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use self::channel::Channel;
use crate::CacheBuilder;
use crate::base::error::Error;
use crate::remote::{self, StoreSettings};

/// A broadcast has no timeout to set, and a database may take seconds to let it in.
const LOGIN_TIME: Duration = Duration::from_secs(10);

/// Carries invalidations through a PostgreSQL server, on two connections of its own.
///
/// ```
/// # fn main() -> Result<(), cache_runtime::Error> {
/// use cache_runtime::{Cache, postgres::PgBroadcast};
///
/// let cache = Cache::builder().broadcast(PgBroadcast::open("postgres://app@127.0.0.1/shop")?).build();
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
#[non_exhaustive]
pub struct PgBroadcast {
    options: PgConnectOptions,
    channel: String,
    settings: StoreSettings,
}

impl PgBroadcast {
    /// The database at `url`, which is written as for sqlx. The server need not be up. It must be the
    /// primary, reached directly or through a pooler in session mode.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] if the URL cannot be used, or requires TLS without the feature `postgres-tls`.
    pub fn open(url: impl AsRef<str>) -> Result<Self, Error> {
        let url = Some(url.as_ref()).filter(|url| url.starts_with("postgres"));
        // The URL stays out of the message, since it may hold a password.
        let options: PgConnectOptions = url.and_then(|url| url.parse().ok()).ok_or_else(|| {
            Error::Config(
                "the PostgreSQL URL must look like `postgres://user:password@host/database`".into(),
            )
        })?;
        let is_optional = matches!(
            options.get_ssl_mode(),
            PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer
        );
        if !is_optional && !cfg!(feature = "postgres-tls") {
            return Err(Error::Config("that `sslmode` needs the feature `postgres-tls`".into()));
        }
        let options = options.disable_statement_logging();
        Ok(Self {
            options,
            channel: "cache_invalidations".into(),
            settings: StoreSettings::default(),
        })
    }

    /// The channel, of at most 63 bytes. Caches on different ones do not hear each other. The default
    /// is `cache_invalidations`.
    pub fn channel(self, channel: impl Into<String>) -> Self {
        Self { channel: channel.into(), ..self }
    }

    /// The greatest age at which memory answers while messages cannot arrive. The default is 30 s.
    pub fn offline_ttl(mut self, ttl: Duration) -> Self {
        self.settings.offline_ttl = ttl;
        self
    }
}

impl CacheBuilder {
    /// Sends this cache's invalidations to other processes, and hears theirs.
    ///
    /// A cache cannot have a [`store`](Self::store) too. The broadcast is then left out, which is
    /// reported and fails [`check`](crate::Cache::check).
    pub fn broadcast(mut self, broadcast: PgBroadcast) -> Self {
        self.broadcast = Some(remote::tier(Channel::new(broadcast), false, LOGIN_TIME));
        self
    }
}

impl fmt::Debug for PgBroadcast {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PgBroadcast")
            .field("host", &self.options.get_host())
            .field("channel", &self.channel)
            .field("offline_ttl", &self.settings.offline_ttl)
            .finish_non_exhaustive()
    }
}
