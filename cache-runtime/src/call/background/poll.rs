//! `bg_update`: rounds of polling over the keys that are being read.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use ahash::HashMap;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::Span;

use super::{Job, refresh};
use crate::base::clock::{Time, sleep, timeout};
use crate::base::error::Error;
use crate::call::{Call, Purpose};
use crate::entry::PollState;
use crate::invalidation::Epoch;
use crate::key::OwnedKey;
use crate::options::rules::BgUpdate;
use crate::stats::{Event, Phase};

/// A key that is ready to be polled.
pub(crate) struct PollJob {
    call: Arc<Call>,
    poll_state: Arc<PollState>,
    job: Job,
}

struct Polled {
    call: Arc<Call>,
    poll_state: Arc<PollState>,
    /// When it joined, which is its place in a round.
    number: u64,
    state: Mutex<State>,
}

struct State {
    job: Job,
    last_read: Time,
    /// The key itself had not been invalidated by then.
    current_at: Epoch,
}

impl Drop for Polled {
    /// The key's next hit then takes the full read path, which can register it again.
    fn drop(&mut self) {
        self.poll_state.is_polled.store(false, SeqCst);
    }
}

/// The keys of one function. Its task owns it, so whatever ends that task frees the jobs.
#[derive(Default)]
struct Poller(Mutex<Keys>);

#[derive(Default)]
struct Keys {
    polled: HashMap<OwnedKey, Arc<Polled>>,
    joined: u64,
    has_ended: bool,
}

impl PollJob {
    pub(super) fn new(call: &Call, poll_state: Arc<PollState>, job: Job) -> Self {
        Self { call: call.detached(), poll_state, job }
    }

    pub(crate) fn register(self) {
        let Self { call, poll_state, job } = self;
        let (Some(pace), Some(key)) = (call.rules.bg_update, call.key.clone()) else { return };
        if poll_state.stored.lock().is_none() || poll_state.is_polled.swap(true, SeqCst) {
            return;
        }
        let state = State {
            job,
            last_read: call.engine.clock.now().time,
            current_at: call.engine.epochs.last_key_at(),
        };
        let mut newcomer =
            Polled { call: Arc::clone(&call), poll_state, number: 0, state: Mutex::new(state) };
        loop {
            let (poller, is_new) = Poller::of(&call, pace);
            let mut keys = poller.0.lock();
            if keys.has_ended {
                continue;
            }
            if keys.polled.len() >= call.engine.settings.budget.entries
                && !keys.polled.contains_key(&key)
            {
                drop(keys);
                return call.fault(Phase::Revalidate, Error::Overloaded);
            }
            keys.joined += 1;
            newcomer.number = keys.joined;
            let replaced = keys.polled.insert(key, Arc::new(newcomer));
            drop(keys);
            call.engine.discard(replaced);
            if is_new {
                call.engine.tasks.spawn(poller.run(pace));
            }
            return;
        }
    }
}

impl Poller {
    /// The function's poller at this pace, and whether it has yet to be started.
    fn of(call: &Call, pace: BgUpdate) -> (Arc<Self>, bool) {
        let mut pollers = call.function.pollers.lock();
        pollers.retain(|(_, poller)| poller.strong_count() > 0);
        let mut running = pollers
            .iter()
            .filter(|(it, _)| *it == pace)
            .filter_map(|(_, it)| it.upgrade()?.downcast::<Self>().ok());
        if let Some(poller) = running.find(|poller| !poller.0.lock().has_ended) {
            return (poller, false);
        }
        let poller = Arc::new(Self::default());
        pollers.push((pace, Arc::downgrade(&poller) as _));
        (poller, true)
    }

    fn run(self: Arc<Self>, pace: BgUpdate) -> impl Future<Output = ()> {
        let first = sleep(pace.period);
        async move {
            first.await;
            while self.round(pace).await {
                sleep(pace.period).await;
            }
        }
    }

    /// Whether any key is left.
    async fn round(&self, pace: BgUpdate) -> bool {
        let mut round: Vec<_> = self.0.lock().polled.values().cloned().collect();
        round.sort_unstable_by_key(|polled| polled.number);
        let call = round.first().map(|polled| Arc::clone(&polled.call));

        let began = Instant::now();
        let (mut delay_time, mut update_time, mut updated) = (Duration::ZERO, Duration::ZERO, 0);
        let mut is_first = true;
        for polled in round {
            if polled.is_wanted(pace) && !std::mem::take(&mut is_first) {
                let paused = Instant::now();
                sleep(pace.delay).await;
                delay_time += paused.elapsed();
            }
            if polled.is_wanted(pace) {
                let started = Instant::now();
                updated += u64::from(polled.update(pace).await);
                update_time += started.elapsed();
            } else {
                self.break_off(&polled);
            }
        }
        if let Some(call) = call {
            let (function, cycle_time) = (call.function.name(), began.elapsed());
            call.engine.recorder.emit(|| Event::BgStats {
                function: function.into(),
                cycle_time,
                delay_time,
                update_time,
                updated,
            });
        }

        let mut keys = self.0.lock();
        keys.has_ended = keys.polled.is_empty();
        !keys.has_ended
    }

    fn break_off(&self, polled: &Arc<Polled>) {
        let Call { engine, function, key: Some(key), .. } = &*polled.call else { return };
        let mut keys = self.0.lock();
        if keys.polled.get(key).is_some_and(|current| Arc::ptr_eq(current, polled)) {
            keys.polled.remove(key);
            drop(keys);
            engine.recorder.emit(|| Event::BgBreakOff {
                function: function.name().into(),
                key: function.key(&key.words),
            });
        }
    }
}

impl Polled {
    /// Whether the key is neither idle, evicted nor invalidated. One that has merely expired is
    /// still wanted: its body may be failing.
    fn is_wanted(&self, pace: BgUpdate) -> bool {
        let Call { engine, function, key: Some(key), .. } = &*self.call else { return false };
        let now = engine.clock.now().time;
        let mut state = self.state.lock();
        if self.poll_state.was_read.swap(false, SeqCst) {
            state.last_read = now;
        }
        let current_at = engine.epochs.last_key_at();
        let holds = engine.epochs.key_holds(key.hash, state.current_at)
            && self
                .poll_state
                .stored
                .lock()
                .as_ref()
                .is_some_and(|(stamp, versions)| function.holds(*stamp, versions));
        if holds {
            state.current_at = current_at;
        }
        holds && now.since(state.last_read) < pace.idle
    }

    /// Whether the key got a new value. A body that hangs holds the round up for `max_wait`.
    async fn update(&self, pace: BgUpdate) -> bool {
        let Some(mut loading) = refresh::lead(&self.call, Purpose::Poll(pace.period)) else {
            return false;
        };
        loading.poll_state = Some(Arc::clone(&self.poll_state));
        let updated = refresh::spawn(loading, &mut self.state.lock().job, Span::none());
        matches!(timeout(sleep(self.call.rules.max_wait), updated).await, Some(Ok(())))
    }
}
