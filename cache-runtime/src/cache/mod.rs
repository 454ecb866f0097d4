//! The handle that users hold.

mod builder;
mod info;

use std::fmt;

use tokio::sync::broadcast;

pub use self::builder::CacheBuilder;
pub use self::info::EntryInfo;
use crate::base::error::{Error, catch_panic};
use crate::context::{Context, Within};
use crate::engine::{Handle, PendingInvalidations, Target};
use crate::invalidation::{Tag, TagKind};
use crate::stats::{Event, Stats};

/// A cache that any number of functions can share. It has one memory budget, one set of statistics
/// and at most one remote store. Clones are cheap, and refer to the same cache.
///
/// With no set-up, the attributes use a global one. Dropping the last handle stops the cache's
/// background work.
///
/// ```
/// use cache_runtime::{Cache, cached_query};
///
/// #[cached_query(ttl = "1m", tags = ["user:{id}"])]
/// async fn name(id: u64) -> String {
///     format!("user {id}")
/// }
///
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), cache_runtime::Error> {
/// let cache = Cache::new();
/// cache.enter(name(7)).await;
/// cache.invalidate_tag("user:7").await?;
/// cache.enter(name(7)).await;
/// assert_eq!(cache.stats().total.miss, 2);
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Cache {
    pub(crate) handle: Handle,
}

impl Cache {
    /// A cache with the default settings.
    pub fn new() -> Self {
        Self::builder().build()
    }

    /// Starts from the default settings.
    pub fn builder() -> CacheBuilder {
        CacheBuilder::default()
    }

    /// A cache under which every call runs its body.
    pub fn disabled() -> Self {
        let mut builder = Self::builder();
        builder.settings.enabled = false;
        builder.build()
    }

    /// The cache of the innermost [`enter`](Self::enter), or else the global one.
    pub fn current() -> Self {
        Self { handle: Context::current().cache(None).clone() }
    }

    /// Makes this the global cache.
    ///
    /// # Errors
    ///
    /// [`Error::GlobalInUse`] once a global cache has been installed or used.
    pub fn install(&self) -> Result<(), Error> {
        self.handle.install()
    }

    /// Makes this the current cache inside `future`. Use it to give each test its own cache.
    pub fn enter<F: IntoFuture>(&self, future: F) -> impl Future<Output = F::Output> + use<F> {
        Within::overlaid(
            Context { cache: Some(self.handle.clone()), ..Context::NONE },
            future.into_future(),
        )
    }

    /// Checks the connection at start-up: writes to the remote store, reads that back, and waits
    /// for a test message to arrive. A cache that has only a broadcast checks only the message, and
    /// a cache with neither always passes.
    ///
    /// # Errors
    ///
    /// [`Error::Check`], which names the step that failed and has the cause.
    pub async fn check(&self) -> Result<(), Error> {
        let engine = &self.handle.engine;
        engine.report_misconfiguration();
        if let Some(cause) = engine.settings.lost_broadcast.clone() {
            return Err(Error::Check { step: "hear the broadcast", cause: Box::new(cause) });
        }
        match &engine.tier {
            Some(tier) => tier.check().await,
            None => Ok(()),
        }
    }

    /// The number of entries in memory. One that has expired, or was invalidated by a tag or a
    /// prefix, counts until the sweep has freed it.
    pub fn len(&self) -> usize {
        self.handle.engine.memory.len()
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total size of the entries in memory, in bytes, as counted towards `max_bytes`.
    pub fn bytes(&self) -> usize {
        self.handle.engine.memory.bytes()
    }

    /// Frees every entry in memory that is past its `ttl` or invalidated, stale and fallback copies
    /// included, and returns how many there were.
    pub fn clear_stale(&self) -> usize {
        self.handle.engine.clear_stale()
    }

    /// Drops every value that carries `tag`, at a cost that does not grow with their number.
    ///
    /// Once this has returned, no call that starts in this process gets such a value whose load
    /// began earlier. Inside a [`transaction`](crate::transaction) that holds from its end.
    ///
    /// # Errors
    ///
    /// If the remote store cannot be reached. The invalidation then holds in this process, and is
    /// retried until it reaches the store.
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        self.invalidate(vec![Target::Tag(Tag::new(TagKind::User, tag))]).sent().await
    }

    /// Drops every value with exactly this `prefix`, and those built from one, as
    /// [`invalidate_tag`](Self::invalidate_tag) does.
    pub async fn invalidate_prefix(&self, prefix: &str) -> Result<(), Error> {
        self.invalidate(vec![Target::Tag(Tag::new(TagKind::Prefix, prefix))]).sent().await
    }

    /// Drops every value, as [`invalidate_tag`](Self::invalidate_tag) does.
    pub async fn clear(&self) -> Result<(), Error> {
        self.invalidate(vec![Target::Tag(Tag::all())]).sent().await
    }

    /// Calls `matches` for each entry in this process's memory, drops the matching ones from
    /// request scopes, memory and the remote store, and returns their number.
    ///
    /// `matches` cannot see what is not in memory yet. So no load that is in flight is stored,
    /// every pause of `retry_after` ends, and inside a [`transaction`](crate::transaction)
    /// everything that is loaded before its end is dropped too. Entries built from a match stay.
    ///
    /// # Errors
    ///
    /// As for [`invalidate_tag`](Self::invalidate_tag). If `matches` panics, that entry is dropped
    /// with the matches, and the result is [`Error::Panicked`].
    pub async fn invalidate_where(
        &self,
        mut matches: impl FnMut(&EntryInfo<'_>) -> bool,
    ) -> Result<usize, Error> {
        let engine = &self.handle.engine;
        let stamps = engine.epochs.keep_stamps();
        let (began, now) = (engine.epochs.discard_loads(), engine.clock.now());
        engine.end_pauses();
        let (mut targets, mut dropped, mut panic) = (Vec::new(), 0, None);
        for entry in engine.memory.entries().filter(|entry| entry.meta.holds()) {
            let verdict =
                catch_panic("the predicate", || matches(&EntryInfo { meta: &entry.meta, now }));
            if verdict.map_err(|cause| panic = Some(cause)).unwrap_or(true) {
                dropped += 1;
                targets.extend(Target::of(&entry.meta));
            }
        }
        if Context::current().transaction.is_some() {
            targets.push(Target::LoadedSince(began, stamps));
        }
        self.invalidate(targets).sent().await?;
        panic.map_or(Ok(dropped), Err)
    }

    pub(crate) fn invalidate(&self, targets: Vec<Target>) -> PendingInvalidations {
        Context::current().invalidate(&self.handle.engine, targets)
    }

    /// A snapshot of the cache's counters.
    pub fn stats(&self) -> Stats {
        self.handle.engine.stats()
    }

    /// Subscribes to the cache's events. A receiver that falls 1,024 events behind loses the
    /// oldest, and never slows a call.
    pub fn subscribe(&self) -> broadcast::Receiver<Event> {
        let events = self.handle.engine.recorder.subscribe();
        self.handle.engine.keep_up();
        events
    }

    /// Sends the invalidations that are still queued, stops background work and frees the entries
    /// in memory. The remote store keeps its own. A later call starts afresh.
    ///
    /// # Errors
    ///
    /// If the queued invalidations did not reach the store within one timeout. They stay queued for
    /// a later call, and the cache is closed anyway.
    pub async fn close(&self) -> Result<(), Error> {
        self.handle.engine.close().await
    }
}

impl Default for Cache {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("bytes", &self.bytes())
            .finish_non_exhaustive()
    }
}
