//! Waiting for another caller's load.

use std::sync::Arc;

use futures_util::future::{Either, select_all};

use super::loading::Wait;
use crate::base::blocking;
use crate::base::clock::{sleep, timeout};
use crate::call::{Call, Found, Joined, Loading, Purpose};
use crate::engine::load::{Awaiting, Failure, Load, LoadResult};
use crate::invalidation::Epoch;
use crate::key::OwnedKey;
use crate::singleflight::limit::Limit;
use crate::stats::Counter;

/// After this many setbacks a caller stops waiting for others: two errors, or four panics.
const PATIENCE: u8 = 4;

/// What is left to do once the cache has been searched.
pub(super) enum Step {
    Answer(Found),
    /// That of another caller's load.
    Error(Failure),
    Load(Loading),
    Uncached,
}

/// What one caller has been through.
pub(super) struct Waiter {
    began: Epoch,
    setbacks: u8,
    given_up_on: Option<Arc<Load>>,
    /// Whether it would rather take the lead than wait for any load.
    pub(super) never_waits: bool,
}

impl Waiter {
    #[inline]
    pub(super) fn new(call: &Call) -> Self {
        Self {
            began: call.engine.epochs.epoch(),
            setbacks: 0,
            given_up_on: None,
            never_waits: false,
        }
    }

    #[inline]
    pub(super) fn join(&self, call: &Arc<Call>, key: &OwnedKey) -> Joined {
        if self.setbacks >= PATIENCE {
            return Joined::Lead(Loading::alone(call, key, Purpose::Call));
        }
        let mut is_patient = self.given_up_on.is_none();
        // A thread is blocked for one `max_wait`, and not for another behind each new leader.
        let never_waits = self.never_waits || (call.rules.sync && !is_patient);
        let will_do = |leader: &Arc<Load>| {
            let is_stuck = leader.driver.is_stuck();
            is_patient &= !is_stuck;
            !(is_stuck || never_waits || self.has_given_up_on(leader))
        };
        let mut joined = Loading::join(call, key, Purpose::Call, will_do);
        if let Joined::Lead(loading) = &mut joined {
            loading.is_patient = is_patient;
        }
        joined
    }

    fn has_given_up_on(&self, leader: &Arc<Load>) -> bool {
        self.given_up_on.as_ref().is_some_and(|it| Arc::ptr_eq(it, leader))
    }

    pub(super) fn give_up_on(&mut self, leader: Arc<Load>) {
        self.given_up_on = Some(leader);
    }

    /// `None` means that the caller must start over.
    pub(super) async fn wait(
        &mut self,
        call: &Call,
        Wait { leader, mut waiting }: Wait,
    ) -> Option<Step> {
        let key = call.key.as_ref()?;
        let awaiting = call.context.load.as_ref().map(|parent| Awaiting::new(parent, &leader));
        if awaiting.as_ref().is_some_and(Awaiting::is_circular) {
            // The load is itself waiting for one of the bodies around this call.
            return Some(Step::Uncached);
        }
        let Some(outcome) = timeout(patience(call, &leader), waiting.outcome()).await else {
            self.give_up_on(Arc::clone(&leader));
            return None;
        };
        let (load, result) = outcome?;
        if load.refresh < call.context.refresh {
            return None;
        }
        // Tags can turn up during a load, so its result is checked again here. One that began
        // after this call did is recent enough whatever has happened since, so that a stream of
        // invalidations cannot starve the call.
        let began_later = load.stamp() >= self.began;
        match result {
            LoadResult::Value(answer) => (began_later || (load.holds() && answer.holds(key.hash)))
                .then(|| Step::Answer(Found::new(answer, Counter::Wait))),
            LoadResult::Failed { error, coverable, remote_fallback } => {
                if !began_later && !load.holds() {
                    return None;
                }
                self.setbacks += PATIENCE / 2;
                if let Some(parent) = &call.context.load {
                    parent.inherit_from(&load);
                }
                let fallback =
                    || call.reader(key).fallback(&call.rules, remote_fallback, Counter::FailedWait);
                coverable.then(fallback).flatten().map(Step::Answer).or(error.map(Step::Error))
            }
            LoadResult::Private => {
                self.setbacks = PATIENCE;
                None
            }
            LoadResult::Panicked => {
                self.setbacks += 1;
                None
            }
        }
    }
}

/// Ends when `call` should stop waiting for `leader`.
pub(super) async fn patience(call: &Call, leader: &Load) {
    let is_stuck = timeout(leader.driver.activity.stalled(), blocks_on_our_permit(call, leader));
    if call.rules.sync {
        max_wait(call).await;
    } else {
        timeout(max_wait(call), is_stuck).await;
    }
}

pub(super) fn max_wait(call: &Call) -> impl Future<Output = ()> + use<> {
    if call.rules.sync {
        Either::Left(blocking::sleep(call.rules.max_wait))
    } else {
        Either::Right(sleep(call.rules.max_wait))
    }
}

/// Ends if `leader` may be waiting for a semaphore whose permit the bodies around `call` hold. They
/// would wait for each other, so the call had better load for itself.
async fn blocks_on_our_permit(call: &Call, leader: &Load) {
    let contested = || -> Vec<Arc<Limit>> {
        let ours = call.context.load.iter().flat_map(|load| load.permits());
        ours.filter(|ours| {
            leader.permit_of(&ours.limit).is_none_or(|theirs| ours.is_borrowed_from(&theirs))
        })
        .map(|ours| Arc::clone(&ours.limit))
        .collect()
    };
    let limits = contested();
    if !limits.is_empty() {
        select_all(limits.iter().map(|limit| Box::pin(limit.has_queue()))).await;
        if !contested().is_empty() {
            return;
        }
    }
    std::future::pending::<()>().await;
}
