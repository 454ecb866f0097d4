//! The future that drives a call's loads, as others see it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::activity::Activity;

/// The ids of a batch share one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Driver {
    pub(crate) activity: Arc<Activity>,
    pub(crate) detach: Option<Arc<DetachState>>,
}

/// What a future under `detach` shares with the loads inside it.
#[derive(Debug, Default)]
pub(crate) struct DetachState {
    /// The address of its caller's request scope, or zero.
    scope: usize,
    loads: AtomicUsize,
    has_moved: AtomicBool,
    has_failed: AtomicBool,
    has_stepped_down: AtomicBool,
}

impl Driver {
    /// Whether a call had better load for itself than wait for this one's load.
    #[inline]
    pub(crate) fn is_stuck(&self) -> bool {
        self.activity.is_stalled()
            || self.detach.as_ref().is_some_and(|it| it.has_stepped_down.load(SeqCst))
    }

    /// Whether it has left its caller for a task of its own.
    #[inline]
    pub(crate) fn has_moved(&self) -> bool {
        self.detach.as_ref().is_some_and(|it| it.has_moved.load(SeqCst))
    }

    pub(crate) fn has_left(&self, scope: usize) -> bool {
        self.has_moved() && self.detach.as_ref().is_some_and(|it| it.scope == scope)
    }
}

impl DetachState {
    pub(crate) fn new(scope: usize) -> Self {
        Self { scope, ..Self::default() }
    }

    pub(crate) fn begin_load(&self) {
        self.loads.fetch_add(1, SeqCst);
    }

    pub(crate) fn end_load(&self) {
        self.loads.fetch_sub(1, SeqCst);
    }

    /// Whether it leads a load, and does not just wait for one.
    pub(crate) fn is_loading(&self) -> bool {
        self.loads.load(SeqCst) > 0
    }

    pub(crate) fn set_moved(&self) {
        self.has_moved.store(true, SeqCst);
    }

    pub(crate) fn set_failed(&self) {
        self.has_failed.store(true, SeqCst);
    }

    pub(crate) fn has_failed(&self) -> bool {
        self.has_failed.load(SeqCst)
    }

    /// Lets its loads go on, but lets others begin too.
    pub(crate) fn step_down(&self) {
        self.has_stepped_down.store(true, SeqCst);
    }
}
