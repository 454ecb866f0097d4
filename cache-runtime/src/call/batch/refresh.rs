//! Refreshing the stale ids of a batch, in one run in the background.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::time::Instant;
use tracing::Span;

use super::loads::Loads;
use super::rows::{Positions, Sorted};
use super::{Layout, PerId, erased};
use crate::base::error::{Error, catch_panic};
use crate::call::background::{Detached, KeyCheck, Moving, Never, Reload, launch};
use crate::call::{Call, Loading};
use crate::engine::load::{EndedRun, Role};

/// A refresh that has its tickets, and lacks only its inputs.
pub struct Stale<I, C, V, By, R, E> {
    pub(super) call: Arc<Call>,
    pub(super) loads: Loads,
    pub(super) positions: Positions,
    pub(super) check: KeyCheck,
    pub(super) layout: Layout<I, C, V, By, R, E>,
    pub(super) shape: PerId<V, E>,
}

/// How inputs `P` get to the background, if they can.
pub trait Refresh<P, I, C, V, By, R, E> {
    const IS_POSSIBLE: bool = true;

    fn start(self, inputs: P, stale: Stale<I, C, V, By, R, E>);
}

impl<P, I, C, V, By, R, E> Refresh<P, I, C, V, By, R, E> for Never {
    const IS_POSSIBLE: bool = false;

    fn start(self, _: P, _: Stale<I, C, V, By, R, E>) {}
}

impl<P, O, I, C, V, By, R, E, Own, Body> Refresh<P, I, C, V, By, R, E> for Moving<Own, Body>
where
    O: Send + 'static,
    I: 'static,
    C: Send + 'static,
    V: Send + Sync + 'static,
    By: Send + 'static,
    R: 'static,
    E: 'static,
    Own: FnOnce(P) -> O,
    Body: FnOnce(O, KeyCheck) -> Detached<R> + Send + 'static,
{
    fn start(self, inputs: P, stale: Stale<I, C, V, By, R, E>) {
        let Self { own, body } = self;
        let loadings = stale.loads.0.iter().filter_map(|(_, loading)| loading.as_ref());
        let step_downs: Vec<_> = loadings.map(Loading::stepping_down).collect();
        let step_down = || step_downs.into_iter().for_each(|step_down| step_down());
        drop(launch(Arc::clone(&stale.call), step_down, || {
            let owned = catch_panic("", || own(inputs)).ok()?;
            Some(stale.reload(Box::new(move |check| body(owned, check))))
        }));
    }
}

impl<
    I: 'static,
    C: Send + 'static,
    V: Send + Sync + 'static,
    By: Send + 'static,
    R: 'static,
    E: 'static,
> Stale<I, C, V, By, R, E>
{
    fn reload(self, body: Box<dyn FnOnce(KeyCheck) -> Detached<R> + Send>) -> Reload {
        let (Self { call, mut loads, positions, check, layout, shape }, cause) =
            (self, Span::current());
        Box::pin(async move {
            let is_needed = loads.prepare(&shape.values).await;
            retain(&mut loads.0, &is_needed);
            if loads.0.is_empty() {
                return Ok(());
            }
            let mut frame = loads.frame(&call, Role::Background);
            frame.take_permit().await;
            let began = loads.start(&mut frame, Some(&cause));
            drop(cause);
            let body = AssertUnwindSafe(frame.enter(async { body(check).await })).catch_unwind();
            let Sorted { mut values, strays } = {
                let output = body.await.map(|output| output.map(layout.returns.split));
                frame.end();
                let load = Arc::clone(&frame.load);
                loads.end(&EndedRun { load, began, ended: Instant::now(), ids: is_needed.len() });
                match output {
                    Ok(Some(Ok(rows))) => layout.sort(rows, &positions),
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
            retain(&mut values, &is_needed);
            loads.succeed(&shape.values, erased(&values)).await;
            Ok(())
        })
    }
}

fn retain<T>(items: &mut Vec<T>, is_kept: &[bool]) {
    let mut is_kept = is_kept.iter();
    items.retain(|_| is_kept.next() == Some(&true));
}
