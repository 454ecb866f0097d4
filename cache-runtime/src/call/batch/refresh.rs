//! Refreshing the stale ids of a batch, in one run in the background. Under `wait`, that run is for
//! the stale ids of other calls too.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::Span;

use super::loads::Loads;
use super::rows::{Positions, Sorted};
use super::{Layout, PerId, erased};
use crate::base::error::{Error, catch_panic};
use crate::call::background::{Detached, KeyCheck, Moving, Never, Reload, launch};
use crate::call::{Call, Loading};
use crate::engine::load::{EndedRun, Role};
use crate::key::OwnedKey;

/// A refresh that has its tickets, and lacks only its inputs.
pub struct Stale<I, C, V, By, R, E> {
    pub(super) call: Arc<Call>,
    pub(super) loads: Loads,
    pub(super) ids: Vec<I>,
    /// The key without an id.
    pub(super) base: Option<OwnedKey>,
    pub(super) layout: Layout<I, C, V, By, R, E>,
    pub(super) shape: PerId<V, E>,
}

/// How inputs `P` get to the background, if they can. Their list is filled only there.
pub trait Refresh<P, I, C, V, By, R, E> {
    const IS_POSSIBLE: bool = true;

    fn start(self, inputs: P, stale: Stale<I, C, V, By, R, E>);
}

impl<P, I, C, V, By, R, E> Refresh<P, I, C, V, By, R, E> for Never {
    const IS_POSSIBLE: bool = false;

    fn start(self, _: P, _: Stale<I, C, V, By, R, E>) {}
}

/// What lets other loads begin beside those of a run that hangs.
type StepDowns = Arc<Mutex<Vec<Box<dyn FnOnce() + Send>>>>;

impl<P, O, I, C, V, By, R, E, Own, Body> Refresh<P, I, C, V, By, R, E> for Moving<Own, Body>
where
    O: Send + 'static,
    I: Send + 'static,
    C: Send + 'static,
    V: Send + Sync + 'static,
    By: Send + 'static,
    R: 'static,
    E: 'static,
    Own: FnOnce(P) -> O,
    Body: FnOnce(O, KeyCheck, Vec<I>) -> Detached<R> + Send + 'static,
{
    fn start(self, inputs: P, stale: Stale<I, C, V, By, R, E>) {
        let (Self { own, body }, step_downs) = (self, StepDowns::default());
        let due = Arc::clone(&step_downs);
        let step_down = move || {
            let due = std::mem::take(&mut *due.lock());
            for step_down in due {
                step_down();
            }
        };
        drop(launch(Arc::clone(&stale.call), step_down, || {
            let owned = catch_panic("", || own(inputs)).ok()?;
            Some(stale.reload(Box::new(move |check, ids| body(owned, check, ids)), step_downs))
        }));
    }
}

type Start<I, R> = Box<dyn FnOnce(KeyCheck, Vec<I>) -> Detached<R> + Send>;

impl<
    I: Send + 'static,
    C: Send + 'static,
    V: Send + Sync + 'static,
    By: Send + 'static,
    R: 'static,
    E: 'static,
> Stale<I, C, V, By, R, E>
{
    /// Under `wait`, takes on the ids of other refreshes or hands its own to one. Returns whether it
    /// has taken any.
    async fn pool(&mut self) -> bool {
        let (Some(merge), Some(base)) = (self.layout.merge, &self.base) else { return false };
        let own = (std::mem::take(&mut self.loads), std::mem::take(&mut self.ids));
        let all = merge.pool(&self.call.engine, base, own).await;
        let (is_merged, mut known) = (all.len() > 1, Positions::default());
        for (loads, ids) in all {
            // An id has two loads if it was invalidated between them.
            if known.add(self.layout.ids.encode_all(&ids)) {
                self.loads.0.extend(loads.0);
                self.ids.extend(ids);
            }
        }
        is_merged
    }

    fn reload(mut self, body: Start<I, R>, step_downs: StepDowns) -> Reload {
        let cause = Span::current();
        Box::pin(async move {
            let is_merged = self.pool().await;
            let Self { call, mut loads, mut ids, base, layout, shape } = self;
            let is_needed = loads.prepare(&shape.values).await;
            retain(&mut loads.0, &is_needed);
            retain(&mut ids, &is_needed);
            if ids.is_empty() {
                return Ok(());
            }
            let loadings = loads.0.iter().filter_map(|(_, loading)| loading.as_ref());
            *step_downs.lock() =
                loadings.map(|it| Box::new(Loading::stepping_down(it)) as _).collect();

            let (positions, len) = (layout.positions(&ids), ids.len());
            let mut frame = loads.frame(&call, Role::Background);
            frame.take_permit().await;
            let began = loads.start(&mut frame, Some(&cause));
            drop(cause);
            let check = KeyCheck(base.map(|base| base.words));
            let body =
                AssertUnwindSafe(frame.enter(async { body(check, ids).await })).catch_unwind();
            let Sorted { values, strays } = {
                let output = body.await.map(|output| output.map(layout.returns.split));
                frame.end();
                let load = Arc::clone(&frame.load);
                loads.end(&EndedRun { load, began, ended: Instant::now(), ids: len });
                match output {
                    Ok(Some(Ok(rows))) => layout.sort(rows, &positions),
                    // Another call's id may have caused it, so it is kept for nobody.
                    Ok(Some(Err(_))) if is_merged => {
                        return Err(loads.abandon(Error::RefreshFailed));
                    }
                    Ok(Some(Err(error))) => {
                        loads.fail(&shape, &call, &error);
                        return Err(Error::RefreshFailed);
                    }
                    Ok(None) => return Err(loads.abandon(Error::KeyChanged)),
                    Err(_) => return Err(loads.abandon(Error::Panicked("the body"))),
                }
            };
            if strays.is_some() {
                loads.keep_private(Error::UnexpectedId);
            }
            loads.succeed(&shape.values, erased(&values)).await;
            Ok(())
        })
    }
}

fn retain<T>(items: &mut Vec<T>, is_kept: &[bool]) {
    let mut is_kept = is_kept.iter();
    items.retain(|_| is_kept.next() == Some(&true));
}
