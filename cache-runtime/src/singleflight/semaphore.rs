//! A fair semaphore that does not count on futures which have [stalled](super::activity).
//!
//! One that holds a permit is left out of the count until it is polled again, and one that is
//! queueing is passed over. While somebody has to wait, a task looks out for them.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures_util::future::{select, select_all};
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::activity::{Activity, FIRST_LOOK, GRACE};
use crate::base::clock::{sleep, timeout};
use crate::base::sync::Mutex;
use crate::base::tasks::{TaskGuard, TaskSlot};

pub(super) struct Semaphore {
    state: Mutex<State>,
    released: Notify,
    watchdog: TaskSlot,
}

/// Claims go by their number, which is their place in the queue.
struct State {
    size: usize,
    issued: u64,
    holders: BTreeMap<u64, Arc<Activity>>,
    queue: BTreeMap<u64, (Arc<Activity>, Waker)>,
}

/// A permit, or a place in the queue for one.
pub(super) struct Claim {
    semaphore: Arc<Semaphore>,
    number: u64,
}

impl State {
    /// Whether the holders that are going on, and `more`, are within the limit.
    fn has_room_for(&self, more: usize) -> bool {
        self.holders.len() + more <= self.size
            || self.holders.values().filter(|it| !it.is_stalled()).count() + more <= self.size
    }

    /// Gives out the permits that are free, and returns whom to wake after the lock is released.
    fn grant(&mut self) -> Vec<Waker> {
        let mut granted = Vec::new();
        while !self.queue.is_empty()
            && self.has_room_for(1)
            && let Some((number, (activity, waker))) =
                self.queue.extract_if(.., |_, (it, _)| !it.is_stalled()).next()
        {
            self.holders.insert(number, activity);
            granted.push(waker);
        }
        granted
    }
}

fn wake(wakers: Vec<Waker>) {
    wakers.into_iter().for_each(Waker::wake);
}

impl Semaphore {
    pub(super) fn new(size: usize) -> Arc<Self> {
        let state = State { size, issued: 0, holders: BTreeMap::new(), queue: BTreeMap::new() };
        Arc::new(Self {
            state: Mutex::new(state),
            released: Notify::new(),
            watchdog: TaskSlot::default(),
        })
    }

    fn claim(self: &Arc<Self>, state: &mut State) -> Claim {
        state.issued += 1;
        Claim { semaphore: Arc::clone(self), number: state.issued }
    }

    pub(super) fn try_acquire(self: &Arc<Self>, activity: &Arc<Activity>) -> Option<Claim> {
        let mut state = self.state.lock();
        let is_first = state.queue.values().all(|(queued, _)| queued.is_stalled());
        (is_first && state.has_room_for(1)).then(|| {
            let claim = self.claim(&mut state);
            state.holders.insert(claim.number, Arc::clone(activity));
            claim
        })
    }

    pub(super) async fn acquire(self: &Arc<Self>, activity: &Arc<Activity>) -> Claim {
        let claim = self.claim(&mut self.state.lock());
        let number = claim.number;
        let poll = |task: &mut Context<'_>| self.poll_claim(number, activity, task.waker());
        if timeout(sleep(FIRST_LOOK), poll_fn(poll)).await.is_none() {
            // At each poll, since one that queues again may find that the watchdog has left.
            poll_fn(|task| {
                let polled = poll(task);
                if polled.is_pending() {
                    self.start_watching();
                }
                polled
            })
            .await;
        }
        claim
    }

    fn poll_claim(&self, number: u64, activity: &Arc<Activity>, waker: &Waker) -> Poll<()> {
        let mut state = self.state.lock();
        // One that stalled before it could use its permit may find that this has gone to another.
        if state.holders.contains_key(&number) && state.has_room_for(0) {
            return Poll::Ready(());
        }
        state.holders.remove(&number);
        state.queue.insert(number, (Arc::clone(activity), waker.clone()));
        let granted = state.grant();
        drop(state);
        wake(granted);
        Poll::Pending
    }

    fn start_watching(self: &Arc<Self>) {
        if let Ok(runtime) = Handle::try_current()
            && let Some(on_duty) = self.watchdog.take()
        {
            runtime.spawn(Arc::clone(self).watch(on_duty));
        }
    }

    /// Runs until the queue is empty.
    async fn watch(self: Arc<Self>, on_duty: TaskGuard) {
        loop {
            let released = pin!(self.released.notified());
            let (holders, queued): (Vec<_>, Vec<_>) = {
                let state = self.state.lock();
                if state.queue.is_empty() {
                    // Under the lock, so that whoever queues next starts another.
                    return drop(on_duty);
                }
                let queued = state.queue.values().map(|(it, _)| Arc::clone(it));
                (state.holders.values().cloned().collect(), queued.collect())
            };
            let signals: Vec<_> = holders.iter().map(|it| Box::pin(it.next_wake())).collect();
            if !holders.is_empty() && holders.iter().all(|it| it.unpolled().is_none()) {
                select(released, select_all(signals)).await;
            }

            let seen: Vec<_> = holders.iter().chain(&queued).map(|it| it.unpolled()).collect();
            sleep(GRACE).await;
            let mut has_lost_holder = false;
            for (at, (activity, seen)) in holders.iter().chain(&queued).zip(seen).enumerate() {
                let has_stalled = seen.is_some_and(|seen| activity.stall_if_still(seen));
                has_lost_holder |= has_stalled && at < holders.len();
            }

            let mut state = self.state.lock();
            let mut wakers = state.grant();
            if has_lost_holder {
                // Its neighbours in the queue may have the same owner. Woken now, they all show
                // that in the next round, and not one by one as each is given a permit.
                wakers.extend(state.queue.values().map(|(_, waker)| waker.clone()));
            }
            drop(state);
            wake(wakers);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.semaphore.state.lock();
        let ours = (state.holders.remove(&self.number), state.queue.remove(&self.number));
        let granted = state.grant();
        drop((state, ours));
        wake(granted);
        self.semaphore.released.notify_waiters();
    }
}
