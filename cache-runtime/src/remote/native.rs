//! What a store of this crate tells its cache, beyond what the trait can say.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::sync::OnceCell;

use crate::base::error::Error;

/// A store that has one limits the time of its own operations, and skips a server that is down by
/// itself. It also takes operations without waiting for earlier ones, and applies those on one
/// key's slot in their order.
#[derive(Debug)]
pub struct Native {
    /// Whether one node may fail while the others work.
    pub(crate) is_sharded: bool,
    restarts: AtomicU64,
    warning: OnceCell<Error>,
    has_warned: AtomicBool,
}

#[cfg_attr(not(feature = "redis"), expect(dead_code))]
impl Native {
    pub(crate) fn new(is_sharded: bool) -> Self {
        let (restarts, warning, has_warned) = Default::default();
        Self { is_sharded, restarts, warning, has_warned }
    }

    /// For a server that may have lost writes which it had confirmed, before anything is read from it.
    pub(crate) fn note_restart(&self) {
        self.restarts.fetch_add(1, SeqCst);
    }

    pub(crate) fn warn_once(&self, warning: Error) {
        self.warning.get_or_init(|| warning);
    }
}

impl Native {
    #[inline]
    pub(super) fn restarts(&self) -> u64 {
        self.restarts.load(SeqCst)
    }

    #[inline]
    pub(super) fn take_warning(&self) -> Option<Error> {
        let is_new =
            |_: &&Error| !self.has_warned.load(SeqCst) && !self.has_warned.swap(true, SeqCst);
        self.warning.get().filter(is_new).cloned()
    }
}
