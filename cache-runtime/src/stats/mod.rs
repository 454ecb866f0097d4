//! Counters, events and the reporting of faults.

mod counters;
mod event;
#[cfg_attr(feature = "metrics", path = "export.rs")]
#[cfg_attr(not(feature = "metrics"), path = "no_export.rs")]
mod export;
mod snapshot;
mod thread_index;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use ahash::HashMap;
use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use tokio::sync::broadcast;
use tokio::time::Instant;

pub(crate) use self::counters::Counter;
pub use self::counters::Counters;
use self::counters::Striped;
pub use self::event::{Event, Phase};
pub(crate) use self::export::Exporter;
pub use self::snapshot::{Stats, Usage};
use crate::base::error::Error;
use crate::key::Key;

/// Events that a subscriber may fall behind by before it loses the oldest.
const EVENT_BACKLOG: usize = 1024;
/// The least time between two warnings for one function and phase.
const WARNING_GAP: Duration = Duration::from_secs(10);

/// The counters under one name.
pub(crate) struct FunctionStats {
    /// `None` for what belongs to no function.
    name: Option<Arc<str>>,
    /// Its position among the names of its cache.
    pub(crate) number: usize,
    counters: Striped,
    /// The last warning and the number left out since: for faults by phase, and for mismatches.
    warned: Mutex<HashMap<Option<Phase>, (Instant, u64)>>,
    /// Set once the audit has reported that it cannot compare the values.
    pub(crate) is_incomparable: AtomicBool,
    /// Set once it has been reported that the values cannot be weighed.
    pub(crate) is_unweighable: AtomicBool,
    /// Set once it has run without a `ttl` in a process without scopes.
    pub(crate) is_unscoped: AtomicBool,
}

impl FunctionStats {
    fn new(name: Option<Arc<str>>, number: usize) -> Self {
        Self {
            name,
            number,
            is_unweighable: AtomicBool::new(false),
            counters: Striped::new(),
            warned: Mutex::default(),
            is_incomparable: AtomicBool::new(false),
            is_unscoped: AtomicBool::new(false),
        }
    }

    pub(crate) fn name(&self) -> &str {
        self.name.as_deref().unwrap_or_default()
    }

    #[inline]
    pub(crate) fn count(&self, counter: Counter) {
        self.counters.count(counter);
    }

    /// Counts the time of a body that has ended.
    pub(crate) fn count_load(&self, time: Duration) {
        self.counters.count_load(time);
        export::record_load(self, time);
    }

    /// The number of faults that got no warning, if it is time for one.
    fn may_warn(&self, phase: Option<Phase>) -> Option<u64> {
        let mut warned = self.warned.lock();
        if let Some((last, suppressed)) = warned.get_mut(&phase)
            && last.elapsed() < WARNING_GAP
        {
            *suppressed += 1;
            return None;
        }
        Some(warned.insert(phase, (Instant::now(), 0)).map_or(0, |(_, suppressed)| suppressed))
    }
}

/// All that one cache counts and reports.
pub(crate) struct Recorder {
    functions: Mutex<BTreeMap<Arc<str>, Arc<FunctionStats>>>,
    unattributed: FunctionStats,
    events: OnceCell<broadcast::Sender<Event>>,
}

impl Recorder {
    pub(crate) fn new() -> Self {
        Self {
            functions: Mutex::default(),
            unattributed: FunctionStats::new(None, 0),
            events: OnceCell::new(),
        }
    }

    pub(crate) fn stats(&self, name: &str) -> Arc<FunctionStats> {
        let name: Arc<str> = name.into();
        let mut functions = self.functions.lock();
        let number = functions.len();
        let stats = functions
            .entry(Arc::clone(&name))
            .or_insert_with(|| Arc::new(FunctionStats::new(Some(name), number)));
        Arc::clone(stats)
    }

    /// `held` gives the entries and the bytes in memory, by the number of a name.
    pub(crate) fn snapshot(&self, held: impl Fn(usize) -> (usize, usize)) -> Stats {
        let (mut functions, mut usage) = (BTreeMap::new(), BTreeMap::new());
        for (name, stats) in &*self.functions.lock() {
            let (counters, (loads, load_time)) = (stats.counters.read(), stats.counters.loads());
            let (entries, bytes) = held(stats.number);
            let saved = load_time.as_nanos().saturating_mul(counters.hits().into());
            let saved = saved.checked_div(loads.into()).unwrap_or(0);
            let time_saved = Duration::from_nanos_u128(saved.min(Duration::MAX.as_nanos()));
            functions.insert(name.to_string(), counters);
            usage.insert(name.to_string(), Usage { entries, bytes, load_time, time_saved });
        }
        let add = |total: Counters, counters| total.combine(counters, u64::saturating_add);
        let total = functions.values().fold(self.unattributed.counters.read(), add);
        Stats { total, functions, usage }
    }

    /// The event for the interval that began when the totals were `earlier`, which it updates.
    pub(crate) fn end_interval(&self, earlier: &mut Counters) {
        let Stats { total, functions, .. } = self.snapshot(|_| (0, 0));
        let current = total.combine(&std::mem::replace(earlier, total), u64::saturating_sub);
        self.emit(|| Event::Stats { current, total, functions });
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.events.get_or_init(|| broadcast::Sender::new(EVENT_BACKLOG)).subscribe()
    }

    pub(crate) fn has_subscribers(&self) -> bool {
        self.events.get().is_some_and(|events| events.receiver_count() > 0)
    }

    pub(crate) fn emit(&self, event: impl FnOnce() -> Event) {
        if let Some(events) = self.events.get().filter(|_| self.has_subscribers()) {
            // Fails only if the last subscriber has just left.
            let _ = events.send(event());
        }
    }

    pub(crate) fn mismatch(&self, stats: &FunctionStats, key: Key, age: Duration, message: &str) {
        let function = stats.name();
        stats.count(Counter::Mismatched);
        if let Some(suppressed) = stats.may_warn(None) {
            tracing::warn!(target: "cache_runtime", function, %key, ?age, suppressed, "{message}");
        }
        self.emit(|| Event::Mismatch { function: function.into(), key, age });
    }

    #[cold]
    pub(crate) fn fault(&self, function: Option<&FunctionStats>, phase: Phase, cause: Error) {
        let stats = function.unwrap_or(&self.unattributed);
        stats.count(Counter::Errors);
        if let Some(suppressed) = stats.may_warn(Some(phase)) {
            let function = stats.name.as_deref();
            tracing::warn!(target: "cache_runtime", function, %phase, %cause, suppressed, "cache fault");
        }
        self.emit(|| Event::Error {
            function: stats.name.as_deref().map(String::from),
            phase,
            cause,
        });
    }
}
