//! What surrounds a call: its cache, request, enclosing load and modes.
//!
//! It is one thread-local that [`Within`] fills while its future is polled, so a hit learns all of
//! it at once, on any executor.

pub(crate) mod modes;
pub(crate) mod observe;
mod request;
mod scope;
pub(crate) mod transaction;

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{self, Poll};

use once_cell::sync::OnceCell;
use pin_project_lite::pin_project;

use self::observe::Observer;
pub(crate) use self::request::Request;
use crate::base::sync::thread_local;
use crate::context::transaction::Transaction;
use crate::engine::load::Load;
use crate::engine::{Engine, Handle, PendingInvalidations, Target};

thread_local! {
    static CURRENT: RefCell<Context> = const { RefCell::new(Context::NONE) };
    /// Whether `CURRENT` may hold anything. This one has no destructor, and is cheaper to read.
    static IS_ENTERED: Cell<bool> = const { Cell::new(false) };
}

static HAS_HAD_SCOPE: AtomicBool = AtomicBool::new(false);

#[derive(Clone)]
pub(crate) struct Context {
    pub(crate) cache: Option<Handle>,
    pub(crate) request: Option<Arc<Request>>,
    pub(crate) load: Option<Arc<Load>>,
    pub(crate) probe: Option<Arc<Probe>>,
    pub(crate) observer: Option<Arc<Observer>>,
    pub(crate) transaction: Option<Arc<Transaction>>,
    /// Zero outside `refresh`. Inside, only what was loaded under this number or a later one counts.
    pub(crate) refresh: u64,
    pub(crate) bypass: bool,
}

impl Context {
    pub(crate) const NONE: Self = Self {
        cache: None,
        request: None,
        load: None,
        probe: None,
        observer: None,
        transaction: None,
        refresh: 0,
        bypass: false,
    };

    #[inline]
    pub(crate) fn with<R>(read: impl FnOnce(&Self) -> R) -> Option<R> {
        CURRENT.try_with(|current| read(&current.borrow())).ok()
    }

    #[inline(always)]
    pub(crate) fn is_entered() -> bool {
        IS_ENTERED.with(Cell::get)
    }

    #[inline]
    pub(crate) fn current() -> Self {
        Self::is_entered().then(|| Self::with(Self::clone)).flatten().unwrap_or(Self::NONE)
    }

    /// The current context, with this one's cache and request where it has them.
    pub(crate) fn over_current(self) -> Self {
        let current = Self::current();
        Self {
            cache: self.cache.or(current.cache),
            request: self.request.or(current.request),
            ..current
        }
    }

    #[inline]
    pub(crate) fn cache<'a>(&'a self, chosen: Option<&'a Handle>) -> &'a Handle {
        chosen.or(self.cache.as_ref()).unwrap_or_else(|| Handle::global())
    }

    #[inline(always)]
    pub(crate) fn is_bypassed(&self) -> bool {
        self.bypass || self.request.as_deref().is_some_and(Request::has_written)
    }

    /// Whether a mode needs the full read path, even for a fresh value.
    #[inline(always)]
    pub(crate) fn refuses_hits(&self) -> bool {
        self.is_bypassed()
            || self.probe.as_ref().is_some_and(|probe| probe.stops_at_hits)
            || self.observer.as_deref().is_some_and(Observer::is_waiting)
    }

    /// Invalidates now, or when its transaction ends. After an uncommitted write, once more at the end
    /// of the scope.
    pub(crate) fn invalidate(
        &self,
        engine: &Arc<Engine>,
        targets: Vec<Target>,
    ) -> PendingInvalidations {
        if let Some(again) = self.request.as_deref().and_then(Request::awaited_commit) {
            drop(transaction::invalidate(Some(again), engine, targets.clone()));
        }
        transaction::invalidate(self.transaction.as_deref(), engine, targets)
    }

    /// Tells scopes apart. Zero outside one.
    pub(crate) fn scope_address(&self) -> usize {
        self.request.as_ref().map_or(0, |request| Arc::as_ptr(request).addr())
    }

    /// The request scope, unless an enclosing load has moved away from it.
    #[inline(always)]
    pub(crate) fn writable_scope(&self) -> Option<&Request> {
        let has_left = |load: &Load| load.has_left(self.scope_address());
        self.request.as_deref().filter(|_| !self.load.as_deref().is_some_and(has_left))
    }

    /// How many of the enclosing loads have moved to a task of their own.
    pub(crate) fn moves(&self) -> usize {
        self.load.iter().flat_map(|it| it.ancestry()).filter(|it| it.driver.has_moved()).count()
    }

    /// Whether this process has ever had a request scope.
    pub(crate) fn has_had_scope() -> bool {
        HAS_HAD_SCOPE.load(Relaxed)
    }

    pub(crate) fn begin_scope(&mut self) {
        if !Self::has_had_scope() {
            HAS_HAD_SCOPE.store(true, Relaxed);
        }
        self.request = Some(Arc::new(Request::inside(self.request.as_ref())));
    }

    pub(crate) fn begin_refresh(&mut self) {
        static LAST: AtomicU64 = AtomicU64::new(0);
        self.refresh = LAST.fetch_add(1, SeqCst) + 1;
    }

    /// Makes this the current context while `code` runs.
    pub(crate) fn enter<R>(&mut self, code: impl FnOnce() -> R) -> R {
        struct Restore<'a>(&'a mut Context, bool);
        impl Drop for Restore<'_> {
            fn drop(&mut self) {
                self.0.swap();
                IS_ENTERED.with(|is_entered| is_entered.set(self.1));
            }
        }
        self.swap();
        let _restore = Restore(self, IS_ENTERED.with(|is_entered| is_entered.replace(true)));
        code()
    }

    fn swap(&mut self) {
        // Fails only while the thread is ending, and then for the swap back as well.
        let _ = CURRENT.try_with(|current| std::mem::swap(&mut *current.borrow_mut(), self));
    }
}

/// Stops a future at a cached call: for `peek` at one that would load, for `invalidate` at any.
pub(crate) struct Probe {
    pub(crate) stops_at_hits: bool,
    /// Set by the first call that stops. A write sets it to `None`.
    pub(crate) stopped_at: OnceCell<Option<(Arc<Engine>, Vec<Target>)>>,
}

impl Probe {
    pub(crate) async fn stop<T>(&self, at: Option<(Arc<Engine>, Vec<Target>)>) -> T {
        self.stopped_at.get_or_init(|| at);
        std::future::pending().await
    }
}

pin_project! {
    /// Polls a future in a context of its own.
    #[must_use = "futures do nothing unless they are awaited"]
    pub(crate) struct Within<F> {
        #[pin]
        future: F,
        // After the future, so that what that holds is dropped before its scope ends.
        context: Own,
        // Applied at the first poll: that is where a future learns what surrounds it.
        change: Option<fn(&mut Context)>,
    }
}

/// A future's context, and whether the future is the one that its scope was made for.
struct Own(Context, bool);

impl Own {
    #[inline]
    fn end(&mut self) {
        if let Some(request) = self.0.request.as_ref().filter(|_| std::mem::take(&mut self.1)) {
            request.end();
        }
    }
}

impl Drop for Own {
    #[inline]
    fn drop(&mut self) {
        self.end();
    }
}

impl<F> Within<F> {
    pub(crate) fn new(context: Context, future: F) -> Self {
        Self { future, context: Own(context, false), change: None }
    }

    pub(crate) fn ending_its_scope(mut self) -> Self {
        self.context.1 = true;
        self
    }

    /// In the context of whoever polls it, after `change`.
    pub(crate) fn changed(change: fn(&mut Context), future: F) -> Self {
        Self { future, context: Own(Context::NONE, false), change: Some(change) }
    }

    /// In the context of whoever polls it, with the cache and the request that `chosen` has.
    pub(crate) fn overlaid(chosen: Context, future: F) -> Self {
        Self { future, context: Own(chosen, false), change: Some(|_| {}) }
    }
}

impl<F: Future> Future for Within<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, task: &mut task::Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        if let Some(change) = this.change.take() {
            let context = &mut this.context.0;
            *context = std::mem::replace(context, Context::NONE).over_current();
            change(context);
        }
        let polled = this.context.0.enter(|| this.future.poll(task));
        if polled.is_ready() {
            this.context.end();
        }
        polled
    }
}
