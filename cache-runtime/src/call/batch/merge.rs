//! `wait`: finding other calls with which to share a run.

use std::any::Any;
use std::hash::Hash;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::future::{OptionFuture, maybe_done};
use tokio::sync::oneshot;

use super::loads::Loads;
use crate::base::clock::{timeout, try_sleep};
use crate::call::Frame;
use crate::call::wait::patience;
use crate::engine::Engine;
use crate::engine::load::{Awaiting, EndedRun, Follower};
use crate::key::OwnedKey;
use crate::singleflight::merges::{Leader, Role};

pub(crate) const DEFAULT_MAX: usize = 1000;

type Erased = Box<dyn Any + Send>;

/// The settings `wait` and `max`, and the way for ids to reach another call.
pub struct Merge<I> {
    wait: Duration,
    max: usize,
    erase: fn(Vec<I>) -> Erased,
    pub(super) restore: fn(Erased) -> Option<Vec<I>>,
}

impl<I: Send + 'static> Merge<I> {
    pub(crate) fn new(wait: Duration, max: usize) -> Self {
        Self { wait, max, erase: |ids| Box::new(ids), restore: |ids| Some(*ids.downcast().ok()?) }
    }
}

impl<I> Clone for Merge<I> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<I> Copy for Merge<I> {}

pub(super) enum Merged {
    /// This call runs the body, for these others too.
    Lead(Vec<Follower>),
    /// Another has run it. These are the values of this call's ids.
    Served(Erased, EndedRun),
    /// The leader has gone without a word.
    Again,
}

impl<I> Merge<I> {
    /// `frame` is what this call's body would run in.
    pub(super) fn join<'a>(
        self,
        frame: &'a Frame,
        base: &OwnedKey,
        ids: Vec<I>,
    ) -> impl Future<Output = Merged> + use<'a, I> {
        let call = &frame.call;
        let scope = call.request_flights.as_ref().map_or(0, |it| Arc::as_ptr(it).addr());
        let key = (base.clone(), call.context.refresh, scope);
        let (len, ids, Self { wait, max, .. }) = (ids.len(), (self.erase)(ids), self);
        async move {
            if len >= max {
                return Merged::Lead(Vec::new());
            }
            let (reply, replied) = oneshot::channel();
            match call.engine.merges.join(&key, &frame.load, (len, max), Follower { ids, reply }) {
                Role::Lead(leader, _) => Merged::Lead(followers(leader, wait).await),
                Role::Follow(run) => {
                    // Noted, so that a body which calls into an enclosing load sees the circle.
                    let _awaiting = Awaiting::new(&frame.load, &run);
                    match timeout(patience(call, &run), replied).await {
                        Some(Ok(Some((values, run)))) => Merged::Served(values, run),
                        Some(Ok(None)) | None => Merged::Lead(Vec::new()),
                        Some(Err(_)) => Merged::Again,
                    }
                }
            }
        }
    }

    /// For a refresh, which has nobody to answer, and so hands its loads to the first in the window.
    /// That one gets its own back, followed by those of the others.
    pub(super) async fn pool(
        self,
        engine: &Engine,
        base: &OwnedKey,
        own: (Loads, Vec<I>),
    ) -> Vec<(Loads, Vec<I>)>
    where
        I: Send + 'static,
    {
        let (len, window) = (own.1.len(), Arc::new(()));
        if len >= self.max {
            return vec![own];
        }
        let Role::Lead(leader, own) =
            engine.refreshes.join(base, &window, (len, self.max), Box::new(own))
        else {
            return Vec::new();
        };
        let all = [own].into_iter().chain(followers(leader, self.wait).await);
        all.filter_map(|it| Some(*it.downcast().ok()?)).collect()
    }
}

async fn followers<K: Eq + Hash, L, F>(mut leader: Leader<'_, K, L, F>, wait: Duration) -> Vec<F> {
    let timer = OptionFuture::from(try_sleep(wait).filter(|_| !wait.is_zero()));
    let early = timeout(pause(timer), leader.full()).await;
    early.unwrap_or_else(|| leader.close())
}

/// Waits for `timer`, and lets the tasks that are ready run at least once. A thread that is
/// preempted can find a short timer over at its first poll, before any other call could join.
async fn pause(timer: impl Future) {
    let (mut timer, mut has_yielded) = (pin!(maybe_done(timer)), false);
    std::future::poll_fn(|task| {
        let is_first = !std::mem::replace(&mut has_yielded, true);
        ready!(timer.as_mut().poll(task));
        if !is_first {
            return Poll::Ready(());
        }
        task.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_timer_that_is_over_at_once_still_gives_other_calls_a_turn() {
        let mut pause = pin!(pause(std::future::ready(())));
        assert_eq!([(); 2].map(|()| pause.as_mut().now_or_never()), [None, Some(())]);
    }
}
