//! Telling a caller how its call was answered.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use once_cell::sync::OnceCell;

use super::{Context, Within};

/// How a cached call was answered. See [`observe`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Source {
    /// By its request scope.
    Scope,
    /// By a fresh entry in memory.
    Local,
    /// By a stale entry in memory, under `swr` or `fallback_first`.
    Stale,
    /// By the remote store.
    Remote,
    /// By another call's load, with its value or its error.
    Wait,
    /// By the last good value, because a load has failed or is past its `soft_timeout`.
    Fallback,
    /// By its own body, or in a batch by a run that it was merged into.
    Miss,
    /// By its own body, without the cache.
    Bypassed,
}

impl Source {
    /// Whether the call was answered without running a body, and without a fallback for a failed one.
    pub fn is_hit(self) -> bool {
        self < Self::Fallback
    }
}

/// Runs `call`, and tells how the first cached call to begin in it was answered. That is `None` if
/// it has no cached call, drops the first one unfinished, or that is a batch of no ids.
///
/// A batch gives the last [`Source`] that applies to any of its ids, so it is a hit if they all are.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")] async fn main() {
/// use cache_runtime::{Source, cached_query, observe};
///
/// #[cached_query(ttl = "1m")]
/// async fn double(n: u64) -> u64 { 2 * n }
///
/// assert_eq!(observe(double(4)).await, (8, Some(Source::Miss)));
/// assert_eq!(observe(double(4)).await, (8, Some(Source::Local)));
/// # }
/// ```
pub async fn observe<F: IntoFuture>(call: F) -> (F::Output, Option<Source>) {
    let mut context = Context::current();
    let observer = Arc::new(Observer {
        is_claimed: AtomicBool::new(false),
        source: OnceCell::new(),
        outer: context.observer.take(),
    });
    context.observer = Some(Arc::clone(&observer));
    let output = Within::new(context, call.into_future()).await;
    (output, observer.source.get().copied())
}

pub(crate) struct Observer {
    is_claimed: AtomicBool,
    source: OnceCell<Source>,
    outer: Option<Arc<Observer>>,
}

impl Observer {
    /// Whether it has yet to see its first call.
    pub(super) fn is_waiting(&self) -> bool {
        !self.is_claimed.load(SeqCst)
    }
}

/// The observers whose first call this one is.
pub(crate) struct Observed {
    observers: Vec<Arc<Observer>>,
    source: Option<Source>,
}

impl Observed {
    #[inline]
    pub(crate) fn claim(context: &Context) -> Self {
        Self::of(context, |it| !it.is_claimed.swap(true, SeqCst))
    }

    /// A second way to report, for a call that is about to [`claim`](Self::claim) them.
    pub(crate) fn beside(context: &Context) -> Self {
        Self::of(context, Observer::is_waiting)
    }

    #[inline]
    fn of(context: &Context, is_ours: impl Fn(&Observer) -> bool) -> Self {
        let around = std::iter::successors(context.observer.as_ref(), |it| it.outer.as_ref());
        Self { observers: around.take_while(|it| is_ours(it)).cloned().collect(), source: None }
    }

    /// Keeps the last in the order of [`Source`].
    #[inline]
    pub(crate) fn note(&mut self, source: Source) {
        self.source = self.source.max(Some(source));
    }

    /// For a call that has its output. The first report stands.
    #[inline]
    pub(crate) fn report(&self) {
        for (observer, source) in self.observers.iter().filter_map(|it| Some((it, self.source?))) {
            observer.source.get_or_init(|| source);
        }
    }
}
