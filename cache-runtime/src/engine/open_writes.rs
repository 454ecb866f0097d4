//! The invalidations that open transactions hold back.
//!
//! Between a write's commit and its end, the body of a read gives the new value while the cache
//! still has the old one. The audit looks here, so as not to take that for a mismatch.

use std::sync::{Arc, Weak};

use ahash::HashSet;

use super::Target;
use crate::base::sync::Mutex;
use crate::entry::Meta;

/// What one transaction will invalidate in one cache.
pub(crate) type Deferred = Mutex<HashSet<Target>>;

#[derive(Default)]
pub(crate) struct OpenWrites(Mutex<Vec<Weak<Deferred>>>);

impl OpenWrites {
    pub(crate) fn add(&self, deferred: &Arc<Deferred>) {
        let mut open = self.0.lock();
        open.retain(|deferred| deferred.strong_count() > 0);
        open.push(Arc::downgrade(deferred));
    }

    pub(crate) fn cover(&self, meta: &Meta) -> bool {
        // Under the lock, so that what moves to an outer transaction is seen in one of the two.
        let open = self.0.lock();
        let covers = |deferred: Arc<Deferred>| deferred.lock().iter().any(|it| it.covers(meta));
        open.iter().filter_map(Weak::upgrade).any(covers)
    }
}
