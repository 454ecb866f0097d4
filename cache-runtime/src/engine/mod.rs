//! The state of one cache, which its handles, calls and background tasks share.

mod invalidate;
pub(crate) mod load;
mod open_writes;
mod pauses;
mod quotas;
mod sweep;
pub(crate) mod tier;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use futures_util::future::{BoxFuture, OptionFuture, join, join_all};
use once_cell::sync::OnceCell;
use tokio::sync::Semaphore;

pub(crate) use self::invalidate::{PendingInvalidations, Target};
pub(crate) use self::open_writes::Deferred;
use self::open_writes::OpenWrites;
pub(crate) use self::pauses::Pause;
use self::pauses::Pauses;
use self::quotas::Quotas;
use self::sweep::Sweeps;
use crate::base::clock::{self, Clock, Now};
use crate::base::error::{Error, catch_panic};
use crate::base::sync::cores;
use crate::base::tasks::Tasks;
use crate::engine::load::{Answer, Flights, Merges, Refreshes};
use crate::engine::tier::{Services, Tier};
use crate::entry::function::Functions;
use crate::entry::{Entry, Meta};
use crate::invalidation::Epochs;
use crate::key::KeyRef;
use crate::memory::{Budget, Displaced, Flags, Memory, Removed};
use crate::options::audit::Audit;
use crate::stats::{Counter, Event, Phase, Recorder, Stats};

/// Loads that may run in the background at once.
const MAX_BACKGROUND_LOADS: usize = 1024;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub(crate) enabled: bool,
    pub(crate) budget: Budget,
    pub(crate) has_own_max_bytes: bool,
    pub(crate) max_entry_bytes: usize,
    pub(crate) scope_limit: usize,
    pub(crate) check_period: Duration,
    pub(crate) stats_interval: Duration,
    pub(crate) audit: Audit,
    /// Why a setting was left out.
    pub(crate) misconfiguration: Option<Error>,
    /// Why the broadcast was.
    pub(crate) lost_broadcast: Option<Error>,
}

impl Settings {
    pub(crate) fn with_audit(self, audit: Result<Audit, Error>) -> Self {
        Self { misconfiguration: audit.clone().err(), audit: audit.unwrap_or(Audit::OFF), ..self }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            enabled: true,
            budget: Budget { entries: 100_000, bytes: 256 << 20, fallbacks: 10_000 },
            has_own_max_bytes: false,
            max_entry_bytes: 8 << 20,
            scope_limit: 10_000,
            check_period: Duration::from_secs(1),
            stats_interval: Duration::from_mins(1),
            audit: Audit::OFF,
            misconfiguration: None,
            lost_broadcast: None,
        }
        .with_audit(Audit::from_env())
    }
}

pub(crate) type MakeTier = Box<dyn FnOnce(Services) -> Arc<dyn Tier> + Send + Sync>;

pub(crate) struct Engine {
    pub(crate) memory: Memory<Arc<Entry>>,
    pub(crate) tier: Option<Arc<dyn Tier>>,
    pub(crate) clock: Clock,
    pub(crate) epochs: Arc<Epochs>,
    pub(crate) recorder: Arc<Recorder>,
    pub(crate) tasks: Arc<Tasks>,
    pub(crate) functions: Functions,
    pub(crate) background_loads: Arc<Semaphore>,
    pub(crate) settings: Settings,
    pub(crate) open_writes: OpenWrites,
    pub(crate) merges: Merges,
    pub(crate) refreshes: Refreshes,
    misconfiguration_reported: AtomicBool,
    flights: Box<[CachePadded<Flights>]>,
    pauses: Pauses,
    quotas: Quotas,
    sweeps: Sweeps,
}

impl Engine {
    fn new(settings: Settings, clock: Clock, tier: Option<MakeTier>) -> Self {
        let services = Services {
            epochs: Arc::new(Epochs::new()),
            recorder: Arc::new(Recorder::new()),
            tasks: Arc::new(Tasks::new()),
            clock,
        };
        Self {
            memory: Memory::new(settings.budget),
            tier: tier.map(|make| make(services.clone())),
            functions: Functions::new(Arc::clone(&services.epochs), Arc::clone(&services.recorder)),
            clock: services.clock,
            epochs: services.epochs,
            recorder: services.recorder,
            tasks: services.tasks,
            background_loads: Arc::new(Semaphore::new(MAX_BACKGROUND_LOADS)),
            settings,
            open_writes: OpenWrites::default(),
            merges: Merges::default(),
            refreshes: Refreshes::default(),
            misconfiguration_reported: AtomicBool::new(false),
            flights: (0..8 * cores()).map(|_| CachePadded::default()).collect(),
            pauses: Pauses::default(),
            quotas: Quotas::default(),
            sweeps: Sweeps::new(),
        }
    }

    /// Done by the first call and not by the builder, so that a subscriber can see it.
    pub(crate) fn report_misconfiguration(&self) {
        let Settings { misconfiguration, lost_broadcast, .. } = &self.settings;
        if (misconfiguration.is_some() || lost_broadcast.is_some())
            && !self.misconfiguration_reported.swap(true, Relaxed)
        {
            for (phase, cause) in
                [(Phase::Audit, misconfiguration), (Phase::Invalidate, lost_broadcast)]
            {
                if let Some(cause) = cause {
                    self.recorder.fault(None, phase, cause.clone());
                }
            }
        }
    }

    #[inline]
    pub(crate) fn has_store(&self) -> bool {
        self.tier.as_ref().is_some_and(|tier| tier.has_store())
    }

    pub(crate) fn flights(&self, hash: u64) -> &Flights {
        &self.flights[(hash >> 32) as usize & (self.flights.len() - 1)]
    }

    pub(crate) fn stats(&self) -> Stats {
        let held = self.memory.held();
        self.recorder.snapshot(|group| held.get(group).map_or((0, 0), |it| (it.entries, it.bytes)))
    }

    /// The most that one entry may weigh.
    pub(crate) fn entry_limit(&self) -> usize {
        self.settings.max_entry_bytes.min(self.settings.budget.bytes).min(u32::MAX as usize - 1)
    }

    /// Whether an answer in a scope, which all caches share, is this one's for `key`.
    #[inline(always)]
    pub(crate) fn is_for(&self, answer: &Answer, key: &KeyRef<'_>) -> bool {
        let meta = &answer.entry.meta;
        meta.is(*key) && Arc::ptr_eq(&meta.function.epochs, &self.epochs)
    }

    /// The coarse clock settles it, except near a deadline or on another clock.
    #[inline(always)]
    pub(crate) fn is_fresh(&self, meta: &Meta) -> bool {
        (meta.has(Flags::SYSTEM_CLOCK)
            && clock::is_well_before(meta.fresh_until().min(self.epochs.link_up_until.get())))
            || self.is_fresh_precisely(meta)
    }

    #[inline(never)]
    fn is_fresh_precisely(&self, meta: &Meta) -> bool {
        meta.is_fresh(&self.clock) && self.is_trusted(meta)
    }

    /// An invalidation from another process may be missed while the link to them is down.
    #[inline]
    pub(crate) fn is_trusted(&self, meta: &Meta) -> bool {
        let offline_ttl = self.tier.as_ref().and_then(|tier| tier.offline_ttl());
        offline_ttl.is_none_or(|ttl| meta.time(self.clock.now()).since(meta.loaded_at) < ttl)
    }

    /// Counts and drops what a write has pushed out of memory.
    pub(crate) fn retire(&self, displaced: &mut Displaced<Arc<Entry>>, now: Now) {
        if let Some(replaced) = displaced.replaced.take() {
            self.note_expiry(&replaced, now);
            self.discard(replaced.entry);
        }
        while let Some(entry) = displaced.take_evicted() {
            self.evict(entry);
        }
    }

    fn evict(&self, entry: Arc<Entry>) {
        entry.meta.function.stats.count(Counter::Evicted);
        if let Some(poll_state) = entry.meta.poll_state() {
            *poll_state.stored.lock() = None;
        }
        self.discard(entry);
    }

    /// Reports the lifetimes that had ended, unreported, when an entry left memory.
    fn note_expiry(&self, removed: &Removed<Arc<Entry>>, now: Now) {
        let meta = &removed.entry.meta;
        let time = meta.time(now);
        if !removed.was_fallback_only && time >= meta.stale_until().min(meta.idle_at()) {
            self.report_expiry(&removed.entry, false);
        }
        if meta.keep_until() > meta.stale_until() && time >= meta.keep_until() {
            self.report_expiry(&removed.entry, true);
        }
    }

    fn report_expiry(&self, entry: &Entry, fallback: bool) {
        let function = &entry.meta.function;
        function.stats.count(if fallback { Counter::FallbackExpired } else { Counter::Expired });
        self.recorder.emit(|| Event::Expired {
            function: function.name().into(),
            key: function.key(entry.meta.words()),
            fallback,
        });
    }

    /// Drops values, whose `Drop` must not break the call that happens to be the last to hold them.
    pub(crate) fn discard<T>(&self, values: T) {
        if let Err(cause) = catch_panic("a value's `Drop`", || drop(values)) {
            self.recorder.fault(None, Phase::Write, cause);
        }
    }

    /// Subscribes to other processes. `Some` ends with the first attempt, if that is under way.
    pub(crate) fn connect(&self) -> Option<BoxFuture<'static, ()>> {
        self.tier.as_deref()?.connect()
    }

    pub(crate) async fn connected(&self) {
        if let Some(connecting) = self.connect() {
            connecting.await;
        }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        let flushed = match self.tier.as_deref().and_then(Tier::flush) {
            Some(flush) => flush.await,
            None => Ok(()),
        };
        let released = OptionFuture::from(self.tier.as_deref().map(Tier::leases_released));
        // A task on a runtime that nobody is driving never gets to end.
        let limit = clock::sleep(Duration::from_secs(1));
        clock::timeout(limit, join(join_all(self.tasks.stop()), released)).await;
        self.epochs.invalidate(&crate::invalidation::Tag::all());
        self.memory.take_all().for_each(|entry| self.discard(entry));
        self.end_pauses();
        self.epochs.purge();
        self.export_metrics();
        flushed
    }
}

/// A reference to an engine. Those of users also keep its background work going.
#[derive(Clone)]
pub(crate) struct Handle {
    pub(crate) engine: Arc<Engine>,
    _owner: Option<Arc<Owner>>,
}

static GLOBAL: OnceCell<Handle> = OnceCell::new();

impl Handle {
    pub(crate) fn new(settings: Settings, clock: Clock, tier: Option<MakeTier>) -> Self {
        let engine = Arc::new(Engine::new(settings, clock, tier));
        Self { _owner: Some(Arc::new(Owner(Arc::clone(&engine)))), engine }
    }

    #[inline]
    pub(crate) fn global() -> &'static Self {
        GLOBAL.get_or_init(|| Self::new(Settings::default(), Clock::default(), None))
    }

    pub(crate) fn install(&self) -> Result<(), Error> {
        GLOBAL.set(self.clone()).map_err(|_| Error::GlobalInUse)
    }

    /// For background work, which must not keep itself alive.
    pub(crate) fn unowned(&self) -> Self {
        Self { engine: Arc::clone(&self.engine), _owner: None }
    }
}

struct Owner(Arc<Engine>);

impl Drop for Owner {
    fn drop(&mut self) {
        self.0.tasks.shut_down();
        if let Some(flush) = self.0.tier.as_deref().and_then(Tier::flush)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(flush);
        }
    }
}
