//! One call from top to bottom.
//!
//! It begins in [`lookup()`], and a fresh [`hit`] ends it. Any other becomes a [`Call`], which
//! [`run()`] takes through the [`search`], and perhaps to a [`wait`] or to [`Loading`]. A
//! [`batch`] takes the same steps with a call for each id.

mod audit;
pub(crate) mod background;
pub(crate) mod batch;
mod draft;
mod frame;
mod hit;
mod loading;
mod lookup;
mod pause;
mod reader;
mod remote;
mod run;
mod search;
mod shape;
mod store;
mod terms;
mod wait;

use std::collections::BTreeSet;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use smallvec::SmallVec;

pub(crate) use self::frame::Frame;
#[cfg(feature = "http")]
pub(crate) use self::hit::{entry_in_context, hit_in_context};
pub(crate) use self::loading::{Joined, Loading, Purpose};
pub(crate) use self::lookup::{Caller, describe, lookup};
pub(crate) use self::reader::Found;
use self::reader::Reader;
pub use self::run::run;
pub(crate) use self::search::set;
#[cfg(feature = "http")]
pub(crate) use self::search::{deliver, inspect_remote};
pub(crate) use self::shape::{Hook, Values, Verdict};
pub use self::shape::{Returns, Shape, SharedError};
use crate::base::error::Error;
use crate::context::Context;
use crate::engine::load::{Flights, Load, Role};
use crate::engine::tier::{PendingInvalidation, Recipients};
use crate::engine::{Engine, Handle, PendingInvalidations, Target};
use crate::entry::function::{Function, Siblings};
use crate::entry::{Entry, Route};
use crate::invalidation::{Tag, TagKind, TagVersion};
use crate::key::OwnedKey;
use crate::memory::Quota;
use crate::options::rules::Rules;
use crate::singleflight::driver::{DetachState, Driver};
use crate::singleflight::limit::Limit;
use crate::stats::{Counter, Phase};

/// The options of a call that are worked out only when it is not a hit.
#[doc(hidden)]
#[derive(Debug)]
pub struct Plan {
    pub rules: Rules,
    pub(crate) tags: SmallVec<[Tag; 2]>,
    pub(crate) route: Option<Arc<Route>>,
    pub(crate) limit: Option<Arc<Limit>>,
    /// Tells the quotas of memoized closures apart. Zero for all other calls.
    pub(crate) closure: u64,
    /// Whether the audit has picked the call, should it be a hit.
    pub(crate) is_drawn: bool,
    /// Whether its `refresh` is only a client's wish, and so leaves the store its entry if it fails.
    pub(crate) is_reload: bool,
    /// Whether it is one id of a batch, whose run has the permit, and which takes no lease.
    is_batched: bool,
    /// That of the batch's first id.
    driver: Option<Driver>,
}

#[doc(hidden)]
impl Plan {
    pub(crate) const EMPTY: Self = Self {
        rules: Rules::DEFAULT,
        tags: SmallVec::new_const(),
        route: None,
        limit: None,
        closure: 0,
        is_drawn: false,
        is_reload: false,
        is_batched: false,
        driver: None,
    };

    pub fn tag<T: Display + ?Sized>(&mut self, tag: &T) {
        self.tags.push(Tag::formatted(TagKind::User, &tag));
    }
}

#[doc(hidden)]
#[expect(clippy::struct_excessive_bools, reason = "each is a fact of its own")]
pub struct Call {
    pub(crate) engine: Arc<Engine>,
    pub(crate) context: Context,
    pub(crate) function: Arc<Function>,
    /// `None` if the arguments could not be encoded.
    pub(crate) key: Option<OwnedKey>,
    pub(crate) rules: Rules,
    /// Whether the call may read and write at all.
    is_cached: bool,
    /// Whether it was told to leave the cache alone, and does not just happen to do without it.
    is_bypassed: bool,
    is_drawn: bool,
    is_reload: bool,
    is_batched: bool,
    /// What the options declare, and the address if there is one.
    versions: SmallVec<[TagVersion; 2]>,
    route: Option<Arc<Route>>,
    limit: Option<Arc<Limit>>,
    quota: Option<Arc<Quota<Entry>>>,
    driver: Driver,
    /// Under `detach`, where the load and `soft_timeout` may both come to end it.
    has_ended: AtomicBool,
    /// The context's [`moves`](Context::moves) when the key was made, if a task-local may be in that.
    moves: Option<usize>,
    /// Stands in for the cache's under `ttl = "request"`.
    request_flights: Option<Arc<Flights>>,
    pub(crate) outcome: OnceCell<Outcome>,
}

/// What the cache did for a call, if it did anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Answered { how: Counter, is_stale: bool },
    Stored,
}

impl Call {
    /// A `fault` makes the call run uncached, and is reported.
    fn new(
        Caller { cache, kind, origin }: Caller<'_>,
        key: Option<OwnedKey>,
        plan: Plan,
        bypass: bool,
        fault: Option<Error>,
    ) -> Arc<Self> {
        let Plan { rules, tags, route, limit, closure, is_drawn, is_reload, is_batched, driver } =
            plan;
        let mut context = Context::current();
        // A plain `fn` cannot be stopped, and so has been bypassed.
        context.probe.take_if(|_| rules.sync);
        let engine = Arc::clone(&context.cache(cache).engine);
        engine.keep_up();
        engine.report_misconfiguration();
        let function = engine.functions.get(kind, origin, &rules);

        let request =
            context.request.as_ref().filter(|it| rules.ttl.is_none() && it.answers.is_open());
        let request_flights = request.map(|request| request.flights(&engine));
        let is_bypassed = !engine.settings.enabled || bypass || context.is_bypassed();
        let wants_cache = !is_bypassed && (rules.ttl.is_some() || request_flights.is_some());
        let is_cached = wants_cache && fault.is_none();
        if let Some(fault) = fault.filter(|_| wants_cache) {
            engine.recorder.fault(Some(&function.stats), Phase::Key, fault);
        }

        let address = engine.tier.as_ref().zip(key.as_ref()).map(|(tier, key)| {
            let mut prefixes = function.prefix.iter().map(TagVersion::tag).chain(&tags);
            let prefix =
                prefixes.find(|tag| tag.kind == TagKind::Prefix).map_or("", |tag| &tag.text);
            tier.address(prefix, function.remote_name(), function.key(&key.words))
        });
        let untyped = address.as_ref().and(key.as_ref());
        let untyped = untyped.and_then(|key| function.untyped_tag(&key.words));
        let versions = address
            .into_iter()
            .chain(untyped)
            .chain(tags)
            .map(|tag| engine.epochs.version(tag))
            .collect();
        let limit = limit
            .or_else(|| rules.concurrency.map(|bodies| engine.functions.limit(&function, bodies)));
        let quota = rules.max_entries.map(|limit| engine.quota(&function, closure, limit));
        let may_move =
            rules.detaches() && rules.ttl.is_some() && wants_cache && context.probe.is_none();
        if may_move {
            // Background work must not keep itself alive.
            context.cache = context.cache.as_ref().map(Handle::unowned);
        }
        let driver = driver.unwrap_or_else(|| Driver {
            activity: Arc::default(),
            detach: may_move.then(|| Arc::new(DetachState::new(context.scope_address()))),
        });
        let moves = function.has_computed_key.then(|| context.moves());
        Arc::new(Self {
            engine,
            context,
            function,
            key,
            rules,
            is_cached,
            is_bypassed,
            is_drawn,
            is_reload,
            is_batched,
            versions,
            route,
            limit,
            quota,
            driver,
            has_ended: AtomicBool::new(false),
            moves,
            request_flights,
            outcome: OnceCell::new(),
        })
    }

    /// The same call in another context, and another future.
    pub(crate) fn within(&self, context: Context) -> Arc<Self> {
        Arc::new(Self {
            engine: Arc::clone(&self.engine),
            context,
            function: Arc::clone(&self.function),
            key: self.key.clone(),
            rules: self.rules.clone(),
            is_cached: self.is_cached,
            is_bypassed: self.is_bypassed,
            is_drawn: self.is_drawn,
            is_reload: self.is_reload,
            is_batched: self.is_batched,
            versions: self.versions.clone(),
            route: self.route.clone(),
            limit: self.limit.clone(),
            quota: self.quota.clone(),
            driver: Driver::default(),
            has_ended: AtomicBool::new(false),
            moves: None,
            request_flights: self.request_flights.clone(),
            outcome: OnceCell::new(),
        })
    }

    /// The same call outside its request, for the background.
    pub(crate) fn detached(&self) -> Arc<Self> {
        self.within(Context {
            cache: self.context.cache.as_ref().map(Handle::unowned),
            ..Context::NONE
        })
    }

    /// `None` if the call runs uncached.
    #[inline]
    pub(crate) fn cached_key(&self) -> Option<&OwnedKey> {
        self.key.as_ref().filter(|_| self.is_cached)
    }

    #[inline]
    pub(crate) fn reader<'a>(&'a self, key: &'a OwnedKey) -> Reader<'a> {
        Reader { context: &self.context, engine: &self.engine, key: key.as_ref() }
    }

    #[inline]
    fn flights(&self, key: &OwnedKey) -> &Flights {
        self.request_flights.as_deref().unwrap_or_else(|| self.engine.flights(key.hash))
    }

    #[inline]
    fn address(&self) -> Option<&Tag> {
        self.versions.first().map(TagVersion::tag).filter(|tag| tag.kind == TagKind::Call)
    }

    /// The instances of its function, if they differ in the types of their arguments.
    fn instances(&self) -> Option<Siblings> {
        self.function.siblings.filter(|siblings| matches!(siblings, Siblings::Site(_)))
    }

    /// What the store and other processes know this call by. None in a cache without a store.
    fn remote_tags(&self) -> Vec<Tag> {
        let Some((address, key)) = self.address().zip(self.key.as_ref()) else { return Vec::new() };
        [address.clone()].into_iter().chain(self.function.untyped_tag(&key.words)).collect()
    }

    /// Queues the remote half of this call's invalidation, if the cache has a store.
    fn invalidate_remote(&self, recipients: Recipients) -> Option<PendingInvalidation> {
        let tier = self.engine.tier.as_deref().filter(|_| self.address().is_some())?;
        Some(tier.invalidate(self.remote_tags(), recipients))
    }

    /// What drops this call from every tier.
    pub(crate) fn targets(&self) -> Vec<Target> {
        let local = self.key.clone().map(|key| match self.instances() {
            Some(instances) => Target::SiblingKeys(instances, key.words),
            None => Target::Key(key),
        });
        self.remote_tags().into_iter().map(Target::Tag).chain(local).collect()
    }

    /// Drops this call from every tier, now or when its transaction ends.
    pub(crate) fn invalidate(&self) -> PendingInvalidations {
        self.context.invalidate(&self.engine, self.targets())
    }

    /// Whether its result is to replace what others hold, but has nowhere to go, as that of a
    /// function without a `ttl` outside a scope, or any after its request's uncommitted write. Then the
    /// old value must be invalidated instead.
    pub(crate) fn is_uncached_refresh(&self) -> bool {
        let Self { context, is_cached, is_bypassed, .. } = self;
        let is_after_write = || !context.bypass && context.is_bypassed();
        context.refresh > 0
            && !is_cached
            && (!is_bypassed || is_after_write())
            && !self.is_reentrant()
    }

    /// A bare `#[cached_query]` caches nothing in a program that makes no scopes.
    pub(crate) fn warn_if_never_scoped(&self) {
        static WARNED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let function = self.function.name();
        if self.rules.ttl.is_none()
            && !self.is_bypassed
            && !Context::has_had_scope()
            // So that later calls need not take the lock.
            && !self.function.stats.is_unscoped.swap(true, Relaxed)
            && WARNED.lock().insert(function.into())
        {
            tracing::warn!(
                target: "cache_runtime",
                function,
                "`{function}` is not being cached: without a `ttl` it is cached only in a request scope, and this process has had none. Set `ttl = \"30s\"`, add `RequestScopeLayer` to the server, or call it inside `cache_runtime::scope`"
            );
        }
    }

    /// Whether it is made, however indirectly, by the body of a call with the same key.
    #[inline]
    pub(crate) fn is_reentrant(&self) -> bool {
        let is_same = |load: &Load| {
            load.key == self.key && Arc::ptr_eq(&load.function.epochs, &self.engine.epochs)
        };
        self.context.load.as_ref().is_some_and(|parent| parent.chain().any(is_same))
    }

    #[inline]
    fn new_load(&self, role: Role) -> Arc<Load> {
        let parent = self.context.load.as_ref();
        let mut load = Load::new(
            Arc::clone(&self.function),
            self.key.clone(),
            parent,
            self.context.refresh,
            role,
            self.driver.clone(),
        );
        let notes = load.notes.get_mut();
        notes.inherits_ttl = self.rules.inherit_ttl;
        for version in &self.versions {
            notes.versions.add(version);
        }
        if let Some(parent) = parent {
            parent.inherit(&self.function, &self.versions);
        }
        Arc::new(load)
    }

    /// Awaits what needs the remote store. A `sync` call cannot, and gets `None`.
    async fn unless_sync<F: Future>(&self, remote: F) -> Option<F::Output> {
        if self.rules.sync { None } else { Some(remote.await) }
    }

    /// Whether it is still to be answered and counted, which from now on it is not.
    #[inline]
    fn end(&self) -> bool {
        self.driver.detach.is_none()
            || !(self.driver.has_moved() || self.has_ended.swap(true, Relaxed))
    }

    /// For a call that ends without an entry.
    fn end_as(&self, how: Counter) {
        if self.end() {
            self.function.stats.count(how);
        }
    }

    fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    /// Whether an enclosing load has moved since the key was made. The body may then have seen other
    /// task-locals than the key did, and no inputs are left with which to check.
    #[inline]
    fn may_differ_from_key(&self) -> bool {
        // The scope is a part of the key, and stands for the task-locals of its request.
        let has_left_scope =
            self.request_flights.is_some() && self.context.writable_scope().is_none();
        // A call that has moved itself has checked its key since.
        let has_moved = |moves| moves != self.context.moves() && !self.driver.has_moved();
        has_left_scope || self.moves.is_some_and(has_moved)
    }

    /// Only the response layer asks for it.
    #[inline]
    fn note_outcome(&self, outcome: impl FnOnce() -> Option<Outcome>) {
        if let Some(outcome) = self.route.as_ref().and_then(|_| outcome()) {
            self.outcome.get_or_init(|| outcome);
        }
    }

    pub(crate) fn fault(&self, phase: Phase, cause: Error) {
        self.engine.recorder.fault(Some(&self.function.stats), phase, cause);
    }
}

impl fmt::Debug for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call").field("function", &self.function.name()).finish_non_exhaustive()
    }
}
