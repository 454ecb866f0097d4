//! Upkeep: freeing what has expired or been invalidated, and the periodic reports.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use parking_lot::Mutex;
use tokio::runtime::{self, Handle};
use tokio::sync::Notify;

use super::Engine;
use crate::base::clock::{Now, Time, sleep, timeout};
use crate::base::sync::ReadMostly;
use crate::base::tasks::TaskSlot;
use crate::entry::{Entry, Meta};
use crate::memory::{Applied, Cursor, Due, SweepAction};
use crate::stats::Exporter;

/// Invalidated entries can only be found by looking at all. This many are looked at per period,
/// on average.
const CHECKED_PER_PERIOD: usize = 100_000;
/// Chunks between two chances for other tasks to run.
const CHUNKS_PER_TURN: usize = 8;

pub(super) struct Sweeps {
    /// Each runtime that uses the cache sweeps it: any of them may stop, or run on a paused clock.
    runtimes: ReadMostly<Vec<runtime::Id>>,
    changed: Notify,
    /// The last invalidation of a tag whose entries have been freed.
    checked_until: AtomicU64,
    check_credit: AtomicUsize,
    /// Where there is no runtime, calls take turns to sweep.
    last_by_a_call: Mutex<Option<Time>>,
    reporter: TaskSlot,
    exporter: Mutex<Exporter>,
}

impl Sweeps {
    pub(super) fn new() -> Self {
        Self {
            runtimes: ReadMostly::new(Vec::new()),
            changed: Notify::new(),
            checked_until: AtomicU64::new(0),
            check_credit: AtomicUsize::new(0),
            last_by_a_call: Mutex::new(None),
            reporter: TaskSlot::default(),
            exporter: Mutex::default(),
        }
    }

    pub(super) fn wake(&self) {
        self.changed.notify_waiters();
    }
}

/// The sweeper of one runtime.
struct Sweeper(Arc<Engine>, runtime::Id);

impl Drop for Sweeper {
    fn drop(&mut self) {
        self.0.sweeps.runtimes.write().retain(|&runtime| runtime != self.1);
    }
}

/// One pass over memory.
struct Pass<'a> {
    engine: &'a Engine,
    cursor: Cursor,
    pause_cursor: Cursor,
    now: Now,
    /// Entries that are not due by then are not looked at.
    horizon: Time,
    keeps_until: fn(&Meta) -> Time,
    dropped: usize,
}

impl Engine {
    /// Starts the upkeep that is not running. Every call that is not a plain hit comes by here.
    pub(crate) fn keep_up(self: &Arc<Self>) {
        let Ok(runtime) = Handle::try_current().map(|runtime| runtime.id()) else {
            return self.sweep_without_runtime();
        };
        if !self.sweeps.runtimes.read().contains(&runtime) {
            let mut runtimes = self.sweeps.runtimes.write();
            if !runtimes.contains(&runtime) {
                runtimes.push(runtime);
                drop(runtimes);
                self.tasks.spawn(Sweeper(Arc::clone(self), runtime).run());
            }
        }
        if self.recorder.has_subscribers() {
            self.start_reporting();
        }
    }

    /// A sweeper on a paused clock sleeps until it has work, and must hear of new work.
    pub(crate) fn wake_sweepers(&self) {
        self.sweeps.wake();
    }

    fn sweep_without_runtime(&self) {
        let now = self.clock.now().time;
        let mut last = self.sweeps.last_by_a_call.lock();
        if last.is_none_or(|last| now.since(last) >= self.settings.check_period) {
            *last = Some(now);
            drop(last);
            let mut pass = self.periodic_pass();
            while pass.step() {}
            self.export_metrics();
        }
    }

    fn pass(&self, sees_all: bool, keeps_until: fn(&Meta) -> Time) -> Pass<'_> {
        let now = self.clock.now();
        let horizon = if sees_all { Time::NEVER } else { now.time };
        let (cursor, pause_cursor) = Default::default();
        Pass { engine: self, cursor, pause_cursor, now, horizon, keeps_until, dropped: 0 }
    }

    fn periodic_pass(&self) -> Pass<'_> {
        let (sweeps, invalidated_at) = (&self.sweeps, self.epochs.last_tag_at());
        let sees_all = sweeps.checked_until.load(Relaxed) < invalidated_at
            && sweeps.check_credit.fetch_add(CHECKED_PER_PERIOD, Relaxed) + CHECKED_PER_PERIOD
                >= self.memory.len();
        if sees_all {
            sweeps.checked_until.store(invalidated_at, Relaxed);
            sweeps.check_credit.store(0, Relaxed);
        }
        self.pass(sees_all, Meta::keep_until)
    }

    pub(crate) fn clear_stale(&self) -> usize {
        let mut pass = self.pass(true, Meta::fresh_until);
        while pass.step() {}
        pass.dropped
    }

    /// Whether a counter has changed since the last time.
    pub(super) fn export_metrics(&self) -> bool {
        let exporter = self.sweeps.exporter.try_lock();
        exporter.is_some_and(|mut it| it.export(|| self.stats()))
    }

    fn start_reporting(self: &Arc<Self>) {
        let Some(running) = self.sweeps.reporter.take() else { return };
        let engine = Arc::clone(self);
        let mut earlier = engine.stats().total;
        let first = sleep(engine.settings.stats_interval);
        self.tasks.spawn(async move {
            let _on_duty = running;
            first.await;
            while engine.recorder.has_subscribers() {
                engine.recorder.end_interval(&mut earlier);
                sleep(engine.settings.stats_interval).await;
            }
        });
    }
}

impl Sweeper {
    async fn run(self) {
        let engine = &*self.0;
        let period = engine.settings.check_period;
        let mut idle = period;
        loop {
            let changed = pin!(engine.sweeps.changed.notified());
            let next_period = sleep(period);
            engine.tier.as_deref().inspect(|tier| tier.resume());
            let mut pass = engine.periodic_pass();
            while (0..CHUNKS_PER_TURN).all(|_| pass.step()) {
                tokio::task::yield_now().await;
            }
            let (now, dropped) = (pass.now.time, pass.dropped);
            if dropped > 0 && engine.memory.len() == 0 {
                engine.epochs.purge();
            }
            let is_behind = engine.sweeps.checked_until.load(Relaxed) < engine.epochs.last_tag_at();
            idle =
                if engine.export_metrics() || is_behind { period } else { idle.saturating_mul(2) };

            // A paused clock jumps from timer to timer. With one every period, a test that sleeps
            // for a year would have to wait for thirty million sweeps.
            if engine.clock.is_paused() {
                let rest = sleep(engine.memory.next_due(now).since(now).min(idle));
                if timeout(rest, changed).await.is_some() {
                    idle = period;
                }
            }
            next_period.await;
        }
    }
}

impl Pass<'_> {
    /// Does a little of the work. `false` means that it is all done.
    fn step(&mut self) -> bool {
        let (engine, now, keeps_until) = (self.engine, self.now, self.keeps_until);
        let judge = |due: &Due<Arc<Entry>>| {
            let (meta, time) = (&due.entry.meta, due.entry.meta.time(now));
            let idle_at = meta.idle_at();
            if time >= keeps_until(meta).min(idle_at) || !meta.holds() {
                // A poll may be under way, and must not take its own value for a read.
                if let Some((poll_state, (_, last_read))) = meta.poll_state().zip(meta.idle()) {
                    *poll_state.last_read.lock() = Some(last_read.get());
                }
                SweepAction::Drop
            } else if due.is_fallback_only {
                SweepAction::Keep(meta.keep_until().min(idle_at))
            } else if time < meta.stale_until() {
                SweepAction::Keep(meta.stale_until().min(idle_at))
            } else {
                SweepAction::FallbackOnly(meta.keep_until().min(idle_at))
            }
        };
        let applied = |entry: Arc<Entry>, change| {
            match change {
                Some(Applied::Removed(removed)) => {
                    engine.note_expiry(&removed, now);
                    let (meta, time) = (&entry.meta, entry.meta.time(now));
                    if let Some(poll_state) = meta.poll_state().filter(|_| time >= meta.idle_at()) {
                        *poll_state.stored.lock() = None;
                    }
                    self.dropped += 1;
                }
                Some(Applied::MadeFallbackOnly) => engine.report_expiry(&entry, false),
                None => {}
            }
            engine.discard(entry);
        };
        let more = engine.memory.sweep_chunk(&mut self.cursor, self.horizon, judge, applied);
        while let Some(excess) = engine.memory.take_excess_fallback() {
            engine.evict(excess.entry);
        }
        more || engine.sweep_pauses(&mut self.pause_cursor, now, self.horizon)
    }
}
