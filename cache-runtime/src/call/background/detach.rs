//! `detach` and `soft_timeout`: a call that goes on without its caller.
//!
//! Such a call owns its inputs, so all of its future can move, be that asking the store, queueing
//! for a permit or running the body. Its caller polls it as any other. Only if it is dropped while
//! it leads a load does it get a task.

use std::future::{pending, poll_fn};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tracing::{Instrument, Span};

use super::{Reload, launch};
use crate::base::clock::sleep;
use crate::base::error::{Error, catch_panic};
use crate::call::search::{deliver, look_in_store};
use crate::call::{Call, Found, Shape, Values};
use crate::context::observe::{Observed, Source};
use crate::key::{KeyWords, KeyWriter, Parts};
use crate::singleflight::driver::DetachState;
use crate::stats::Counter;

/// Writes the parts of a key that a task-local could change.
pub type WriteKey = Box<dyn Fn(&mut KeyWriter) + Send>;

/// A call that may move, and has yet to be given its future.
pub struct Detachable<R> {
    /// Of a batch, that of any one id. `None` if it cannot move after all.
    call: Option<Arc<Call>>,
    /// The output after `soft_timeout`. It never ends if there is no fallback by then.
    early: Option<BoxFuture<'static, R>>,
}

impl<R: 'static> Detachable<R> {
    /// For a call that `lookup` could not answer.
    pub fn new<T: 'static, E: 'static>(call: &Arc<Call>, shape: &Shape<R, T, E>) -> Self {
        Self::with_fallback(Some(call), || {
            let (call, shape) = (Arc::clone(call), shape.clone());
            Some(async move {
                let found = in_hand(&call, &shape.values).await?;
                let value =
                    catch_panic("", || (shape.returns.copy)(&found.answer.entry)).ok()??;
                answer_early([(&*call, found)]).then(|| (shape.returns.join)(Ok(value)))
            })
        })
    }

    /// `fallback` makes the future that looks for one when the time has come.
    pub(in crate::call) fn with_fallback<F: Future<Output = Option<R>> + Send + 'static>(
        call: Option<&Arc<Call>>,
        fallback: impl FnOnce() -> Option<F>,
    ) -> Self {
        let call = call.filter(|call| call.driver.detach.is_some());
        let early = call.and_then(|call| {
            let (limit, fallback) = (call.rules.soft_limit()?, fallback()?);
            let mut observed = Observed::beside(&call.context);
            Some(Box::pin(async move {
                sleep(limit).await;
                if let Some(output) = fallback.await {
                    observed.note(Source::Fallback);
                    observed.report();
                    return output;
                }
                pending().await
            }) as BoxFuture<'static, R>)
        });
        Self { call: call.cloned(), early }
    }

    /// Polls `future`, which is the call's.
    pub fn run(
        self,
        write_key: Option<WriteKey>,
        future: BoxFuture<'static, R>,
    ) -> BoxFuture<'static, R> {
        let Self { call: Some(call), mut early } = self else { return future };
        let key = write_key.map(|write| (words(&write), write));
        let mut attached = Attached { call, key, span: Span::current(), future: Some(future) };
        Box::pin(poll_fn(move |task| {
            let polled = attached.future.as_mut().map_or(Poll::Pending, |it| it.poll_unpin(task));
            if polled.is_ready() {
                attached.future = None;
                return polled;
            }
            let polled = early.as_mut().map_or(Poll::Pending, |it| it.poll_unpin(task));
            if polled.is_ready() {
                attached.let_go();
            }
            polled
        }))
    }
}

fn words(write: &WriteKey) -> Option<KeyWords> {
    Parts::new(write).into_words()
}

/// A call's future, for as long as its caller has it.
struct Attached<R: 'static> {
    call: Arc<Call>,
    /// What was written in the caller's task, and how to write it again.
    key: Option<(Option<KeyWords>, WriteKey)>,
    span: Span,
    future: Option<BoxFuture<'static, R>>,
}

impl<R> Attached<R> {
    /// Moves the future to a task if it leads a load and there is room, and else drops it.
    fn let_go(&mut self) {
        let (Some(future), Some(state)) = (self.future.take(), &self.call.driver.detach) else {
            return;
        };
        if state.is_loading() {
            let future = Box::pin(future.map(drop).instrument(self.span.clone()));
            let (key, stepping_down) = (self.key.take(), Arc::clone(state));
            let reload = || Some(moved(Arc::clone(state), key, future));
            drop(launch(Arc::clone(&self.call), move || stepping_down.step_down(), reload));
        }
    }
}

impl<R> Drop for Attached<R> {
    fn drop(&mut self) {
        self.let_go();
    }
}

fn moved(
    state: Arc<DetachState>,
    key: Option<(Option<KeyWords>, WriteKey)>,
    future: BoxFuture<'static, ()>,
) -> Reload {
    state.set_moved();
    Box::pin(async move {
        if key.is_some_and(|(before, write)| before.is_none() || words(&write) != before) {
            return Err(Error::KeyChanged);
        }
        let mut future = AssertUnwindSafe(future).catch_unwind();
        poll_fn(|task| match future.poll_unpin(task) {
            Poll::Ready(Err(_)) => Poll::Ready(Err(Error::Panicked("the body"))),
            // A batch would go on to wait for the loads of others, with nobody to answer.
            Poll::Pending if state.is_loading() => Poll::Pending,
            _ if state.has_failed() => Poll::Ready(Err(Error::RefreshFailed)),
            _ => Poll::Ready(Ok(())),
        })
        .await
    })
}

/// What may answer `call` without a load.
pub(in crate::call) async fn in_hand(call: &Arc<Call>, values: &dyn Values) -> Option<Found> {
    let key = call.cached_key()?;
    let leads = call.driver.detach.as_ref().is_some_and(|it| it.is_loading());
    let how = if leads { Counter::Miss } else { Counter::FailedWait };
    let fallback = |remote| call.reader(key).fallback(&call.rules, remote, how);
    let answered = || {
        let reader = call.has_ended().then(|| call.reader(key))?;
        reader.in_scope().or_else(|| reader.in_memory(&call.rules, || true))
    };
    if let Some(found) = answered().or_else(|| fallback(None)) {
        return Some(found);
    }
    look_in_store(call, key, values, true).await.map_or_else(fallback, Some)
}

/// Ends calls whose time is up. `false` means that they have all ended already, and only something
/// that must not be cut short is left. An audit may be, unless it is a test's.
pub(in crate::call) fn answer_early<'a>(
    calls: impl IntoIterator<Item = (&'a Call, Found)>,
) -> bool {
    let mut is_any_late = false;
    for (call, found) in calls {
        is_any_late |= call.is_drawn && !call.engine.settings.audit.panics;
        if !call.has_ended() {
            is_any_late = true;
            call.function.stats.count(Counter::TimedOut);
            deliver(call, found);
        } else if let Some(key) = &call.key {
            call.reader(key).hand_over(found.answer, found.how);
        }
    }
    is_any_late
}
