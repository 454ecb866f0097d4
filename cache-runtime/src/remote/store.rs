//! The trait that a remote store implements.

use std::sync::Arc;
use std::time::Duration;

use futures_util::TryFutureExt;
use futures_util::future::try_join_all;
use futures_util::stream::BoxStream;

use super::names::{hash_tag, is_shared};
use super::native::Native;

/// What `"forever"` is in a store. The rest of an entry's lifetime tells its age, so it needs one.
pub(super) const FOREVER: Duration = Duration::from_hours(100 * 365 * 24);

/// How long markers are kept for a load to end. A slower one is just not stored.
pub(super) const TIME_TO_LOAD: Duration = Duration::from_mins(5);

/// Any error of a store. Its text is logged, so it must hold no password.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// The messages of a subscription. The stream ends when the subscription is lost.
pub type Messages = BoxStream<'static, Vec<u8>>;

/// What [`Store::get_many_with_expiry`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stored {
    /// The value under each key, in their order.
    pub values: Vec<Option<Vec<u8>>>,
    /// The rest of the first one's lifetime, by the store's own clock. Without it, the clocks of
    /// the hosts decide how old an entry is.
    pub expires_in: Option<Duration>,
}

impl Stored {
    /// Values of which no remaining lifetime is known.
    pub fn new(values: Vec<Option<Vec<u8>>>) -> Self {
        Self { values, expires_in: None }
    }
}

/// The condition of [`Store::set_guarded`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Guard<'a> {
    /// It has the same text in `{}` as the key that is written.
    pub key: &'a str,
    /// What that key must hold.
    pub value: &'a [u8],
}

impl<'a> Guard<'a> {
    /// The condition that `key` holds `value`.
    pub fn new(key: &'a str, value: &'a [u8]) -> Self {
        Self { key, value }
    }
}

/// How a cache treats its store.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct StoreSettings {
    /// How long one operation may take. The default is 1 s.
    pub timeout: Duration,
    /// The lifetime of a lease. The default, `None`, is for a store without [`Store::try_lease`].
    pub lease: Option<Duration>,
    /// Whether the store has [`Store::set_guarded`], with which a hit reads one key less. The
    /// default is `false`.
    pub guards_writes: bool,
    /// The greatest age at which memory answers while a subscription is lost. The default is 30 s.
    pub offline_ttl: Duration,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(1),
            lease: None,
            guards_writes: false,
            offline_ttl: Duration::from_secs(30),
        }
    }
}

/// Bytes under string keys, shared by several processes.
///
/// [`get`](Self::get), [`set`](Self::set) and [`delete`](Self::delete) are enough for everything,
/// tags and `clear` included. A store may lose any key at any time, but must not give one that
/// was deleted or whose lifetime has ended. The other methods add batching, the store's own clock,
/// guarded writes, leases and broadcast.
///
/// Keys are printable ASCII. Those with the same text in `{}` are used together, so a sharded
/// store should keep them on one node.
///
/// ```
/// use std::{collections::HashMap, sync::Mutex, time::{Duration, Instant}};
/// use cache_runtime::remote::{Store, StoreError};
///
/// #[derive(Default)]
/// struct Map(Mutex<HashMap<String, (Vec<u8>, Instant)>>);
///
/// impl Store for Map {
///     async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, StoreError> {
///         let found = self.0.lock().unwrap().get(key).cloned();
///         Ok(found.filter(|(_, end)| Instant::now() < *end).map(|(value, _)| value))
///     }
///
///     async fn set(&self, key: &str, value: &[u8], lifetime: Duration) -> Result<(), StoreError> {
///         self.0.lock().unwrap().insert(key.into(), (value.into(), Instant::now() + lifetime));
///         Ok(())
///     }
///
///     async fn delete(&self, key: &str) -> Result<(), StoreError> {
///         self.0.lock().unwrap().remove(key);
///         Ok(())
///     }
/// }
///
/// let cache = cache_runtime::Cache::builder().store(Map::default()).build();
/// ```
pub trait Store: Send + Sync + 'static {
    /// The value under `key`, if there is one.
    fn get(&self, key: &str) -> impl Future<Output = Result<Option<Vec<u8>>, StoreError>> + Send;

    /// Puts `value` under `key`, for `lifetime`: between 1 ms and 100 years, which is `"forever"`.
    fn set(
        &self,
        key: &str,
        value: &[u8],
        lifetime: Duration,
    ) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Removes `key`. It is no error if there is none.
    fn delete(&self, key: &str) -> impl Future<Output = Result<(), StoreError>> + Send;

    /// Read once, when the cache is built.
    fn settings(&self) -> StoreSettings {
        StoreSettings::default()
    }

    /// The value under each of `keys`, in their order.
    fn get_many(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Vec<Option<Vec<u8>>>, StoreError>> + Send {
        try_join_all(keys.iter().map(|key| self.get(key)))
    }

    /// As [`get_many`](Self::get_many), and how long the first key has left. `keys` is never empty.
    /// The time must be read no later than the value, so that a value which is replaced in between
    /// just seems older.
    fn get_many_with_expiry(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Stored, StoreError>> + Send {
        async { self.get_many(keys).await.map(Stored::new) }
    }

    /// The value under each of `keys`, after putting `value` under those that have none. Each key
    /// should then last for at least `lifetime`.
    ///
    /// A key that exists must never be written again to extend it, since it may have been deleted
    /// in between. So the default gives a new key 16 times the lifetime, and at least a day.
    fn get_or_set_many(
        &self,
        keys: &[&str],
        value: &[u8],
        lifetime: Duration,
    ) -> impl Future<Output = Result<Vec<Vec<u8>>, StoreError>> + Send {
        let lifetime = lifetime.saturating_mul(16).clamp(Duration::from_hours(24), FOREVER);
        try_join_all(keys.iter().map(move |key| async move {
            if let Some(existing) = self.get(key).await? {
                return Ok(existing);
            }
            self.set(key, value, lifetime).await?;
            // Of several who set it at once, the last wins, and the others had better know.
            Ok(self.get(key).await?.unwrap_or_else(|| value.to_vec()))
        }))
    }

    /// As [`set`](Self::set), but only if `guard` holds, in one atomic step. `false` means that its
    /// key is missing or has another value. After a write, the guard's key need last only five more
    /// minutes. Used only if [`StoreSettings::guards_writes`] is set.
    fn set_guarded(
        &self,
        key: &str,
        value: &[u8],
        lifetime: Duration,
        guard: Guard<'_>,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        let _ = (key, value, lifetime, guard);
        async { Err("`guards_writes` is set, but `set_guarded` is not implemented".into()) }
    }

    /// Makes `key` belong to `owner` for `lifetime`, unless it belongs to another, in one atomic
    /// step. It is a key like any other, whose value is `owner`. Used only if
    /// [`StoreSettings::lease`] is set.
    fn try_lease(
        &self,
        key: &str,
        owner: &[u8],
        lifetime: Duration,
    ) -> impl Future<Output = Result<bool, StoreError>> + Send {
        let _ = (key, owner, lifetime);
        async { Err("`lease` is set, but `try_lease` is not implemented".into()) }
    }

    /// Removes `key` if it belongs to `owner`, in one atomic step. It may be called several times
    /// for one lease. By default a lease just lapses.
    fn release_lease(
        &self,
        key: &str,
        owner: &[u8],
    ) -> impl Future<Output = Result<(), StoreError>> + Send {
        let _ = (key, owner);
        async { Ok(()) }
    }

    /// Removes `keys`, if any, and then sends `message` to every subscriber, this process included.
    ///
    /// Removing the keys with `{m}` in them and sending the message must be one atomic step. Of the
    /// others, those with the same text in `{}` must go in their order, or at once. All subscribers
    /// must get messages in the order in which they were sent. The default sends nothing, so a
    /// store with [`subscribe`](Self::subscribe) must have its own.
    fn delete_and_publish(
        &self,
        keys: &[&str],
        message: Option<&[u8]>,
    ) -> impl Future<Output = Result<(), StoreError>> + Send {
        let _ = message;
        let in_order = move |keys| async move {
            for &key in keys {
                self.delete(key).await?;
            }
            Ok(())
        };
        let runs = keys.chunk_by(|one, next| !is_shared(one) && hash_tag(one) == hash_tag(next));
        try_join_all(runs.map(in_order)).map_ok(drop)
    }

    /// All messages from now on, or `None` for a store without broadcast.
    fn subscribe(&self) -> impl Future<Output = Result<Option<Messages>, StoreError>> + Send {
        async { Ok(None) }
    }

    /// Only the stores of this crate can name that type.
    #[doc(hidden)]
    fn native(&self) -> Option<&Native> {
        None
    }
}

macro_rules! delegate {
    ($($method:ident($($name:ident: $type:ty),*) -> $output:ty;)*) => {$(
        fn $method(&self, $($name: $type),*) -> impl Future<Output = Result<$output, StoreError>> + Send {
            S::$method(self, $($name),*)
        }
    )*};
}

impl<S: Store> Store for Arc<S> {
    delegate! {
        get(key: &str) -> Option<Vec<u8>>;
        set(key: &str, value: &[u8], lifetime: Duration) -> ();
        delete(key: &str) -> ();
        get_many(keys: &[&str]) -> Vec<Option<Vec<u8>>>;
        get_many_with_expiry(keys: &[&str]) -> Stored;
        get_or_set_many(keys: &[&str], value: &[u8], lifetime: Duration) -> Vec<Vec<u8>>;
        set_guarded(key: &str, value: &[u8], lifetime: Duration, guard: Guard<'_>) -> bool;
        try_lease(key: &str, owner: &[u8], lifetime: Duration) -> bool;
        release_lease(key: &str, owner: &[u8]) -> ();
        delete_and_publish(keys: &[&str], message: Option<&[u8]>) -> ();
        subscribe() -> Option<Messages>;
    }

    fn settings(&self) -> StoreSettings {
        S::settings(self)
    }

    fn native(&self) -> Option<&Native> {
        S::native(self)
    }
}
