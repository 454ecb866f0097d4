//! Futures inside which cached calls behave differently.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use once_cell::sync::OnceCell;
use tokio::task::JoinHandle;

use crate::base::error::Error;
use crate::context::transaction::{Commit, Open};
use crate::context::{Context, Probe, Within};

/// Runs `future` in a fresh request scope: a small cache that lives for one request.
///
/// Within it, repeating a call returns the first result, even past its `ttl`, until that result is
/// invalidated. Functions with `ttl = "request"` are cached only in a scope. The scope lasts as
/// long as `future` and the tasks that it starts with [`spawn`]. In a server, a layer from
/// [`web`](crate::web) makes the scopes.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// #[cache_runtime::cached_query]
/// async fn request_id() -> std::time::Instant {
///     std::time::Instant::now()
/// }
///
/// cache_runtime::scope(async { assert_eq!(request_id().await, request_id().await) }).await;
/// # }
/// ```
pub fn scope<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    Within::changed(Context::begin_scope, future.into_future()).ending_its_scope()
}

/// Runs `future`, wherever it is polled, with the cache, scope, [`bypass`], [`refresh`] and
/// [`transaction`] that are current here. If this is called in the body of a cached function, that
/// function also inherits the tags of the cached calls in `future`.
///
/// This is [`spawn`] for a `JoinSet` and the like.
pub fn propagate<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    // A probe could not tell that another task has stopped.
    Within::new(Context { probe: None, ..Context::current() }, future.into_future())
}

/// Like `tokio::spawn`, but the task keeps the current cache, request scope and modes, as with
/// [`propagate`]. A plain `tokio::spawn` runs outside the scope, on the global cache.
///
/// # Panics
///
/// Outside a tokio runtime, as `tokio::spawn` does.
#[track_caller]
pub fn spawn<F>(future: F) -> JoinHandle<F::Output>
where
    F: Future<Output: Send + 'static> + Send + 'static,
{
    tokio::spawn(propagate(future))
}

/// Runs `future` so that its cached calls reload. They use no value that was loaded before it
/// began, not even as a fallback. Their results replace the old values in request scopes, memory
/// and the remote store.
pub fn refresh<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    Within::changed(Context::begin_refresh, future.into_future())
}

/// Runs `future` so that its cached calls neither read nor write the cache. This takes precedence
/// over [`refresh`].
pub fn bypass<F: IntoFuture>(future: F) -> impl Future<Output = F::Output> {
    Within::changed(|context| context.bypass = true, future.into_future())
}

/// Runs `future` under [`bypass`], and holds its invalidations back until the outermost transaction
/// ends, whether it returns, panics or is dropped.
///
/// Wrap it around a database transaction, through the commit. Uncommitted rows then stay out of
/// the cache, and nobody can cache the old rows again between an invalidation and the commit.
///
/// A failure to reach the remote store is an [`Event::Error`](crate::Event::Error), and is retried.
/// The output is held while the invalidations are sent to the store, so this future is `Send` only
/// if the output is.
pub async fn transaction<F: IntoFuture>(future: F) -> F::Output {
    let mut context = Context::current();
    let open = begin_transaction(&mut context, Commit::Inside);
    let output = Within::new(context, future.into_future()).await;
    let _reported = open.end().sent().await;
    output
}

pub(crate) fn begin_transaction(context: &mut Context, commit: Commit) -> Open {
    let open = Open::begin(context.transaction.take(), commit);
    context.transaction = Some(Arc::clone(&open.0));
    context.bypass = true;
    open
}

fn probed<F: IntoFuture>(stops_at_hits: bool, future: F) -> (Arc<Probe>, Within<F::IntoFuture>) {
    let probe = Arc::new(Probe { stops_at_hits, stopped_at: OnceCell::new() });
    let context = Context { probe: Some(Arc::clone(&probe)), ..Context::current() };
    (probe, Within::new(context, future.into_future()))
}

/// Runs `future` using only cached values. Returns `None` at the first cached call that would have
/// to run its body.
///
/// A stale value is returned without starting a refresh. A `#[cache_invalidate]` function does not
/// start, and also gives `None`. **Other code in `future` does run**, up to that point.
pub async fn peek<F: IntoFuture>(future: F) -> Option<F::Output> {
    let (probe, future) = probed(false, future);
    let mut future = pin!(future);
    poll_fn(|task| match future.as_mut().poll(task) {
        _ if probe.stopped_at.get().is_some() => Poll::Ready(None),
        polled => polled.map(Some),
    })
    .await
}

/// Drops one call's entry from request scopes, memory and the remote store, without running its
/// body.
///
/// `call` is the future of a cached function, not yet awaited. It is polled once, and the first
/// cached call that it reaches is the target. **Uncached code before that call does run**, except
/// for a `#[cache_invalidate]` function. Entries that were built from the target stay: use a tag
/// to reach those.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() -> Result<(), cache_runtime::Error> {
/// #[cache_runtime::cached_query(ttl = "1m")]
/// async fn find(id: u64) -> u64 { id }
///
/// find(7).await;
/// cache_runtime::invalidate(find(7)).await?;
/// assert_eq!(cache_runtime::peek(find(7)).await, None);
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// [`Error::NotCached`] if no cached call is reached, and else as for
/// [`Cache::invalidate_tag`](crate::Cache::invalidate_tag).
pub async fn invalidate(call: impl IntoFuture) -> Result<(), Error> {
    let pending = {
        let (probe, call) = probed(true, call);
        // Out of budget, tokio would have even a free lock return `Pending`.
        let call = pin!(tokio::task::unconstrained(call));
        drop(call.poll(&mut std::task::Context::from_waker(std::task::Waker::noop())));
        let Some(Some((engine, targets))) = probe.stopped_at.get() else {
            return Err(Error::NotCached);
        };
        Context::current().invalidate(engine, targets.clone())
    };
    pending.sent().await
}
