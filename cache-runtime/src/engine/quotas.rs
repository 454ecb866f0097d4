//! The quotas of `max_entries` in one cache, and keeping to them.

use std::sync::{Arc, Weak};
use std::time::Duration;

use ahash::HashMap;

use super::Engine;
use crate::base::sync::Mutex;
use crate::entry::Entry;
use crate::entry::function::Function;
use crate::memory::{Displaced, Member, Quota};

/// A quota lives as long as its entries and calls. It goes by the function's name and site, by the
/// closure if it is a memoized one, and by its size.
#[derive(Default)]
pub(super) struct Quotas(Mutex<HashMap<QuotaKey, Weak<Quota<Entry>>>>);

type QuotaKey = (usize, usize, u64, usize);

impl Engine {
    pub(crate) fn quota(
        &self,
        function: &Function,
        closure: u64,
        limit: usize,
    ) -> Arc<Quota<Entry>> {
        let key = (function.stats.number, function.site, closure, limit);
        let mut quotas = self.quotas.0.lock();
        quotas.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            if quotas.len() == quotas.capacity() {
                quotas.retain(|_, quota| quota.strong_count() > 0);
            }
            let quota = Arc::new(Quota::new(limit));
            quotas.insert(key, Arc::downgrade(&quota));
            quota
        })
    }

    /// Evicts what no longer fits into the quota of an entry that has just been stored.
    pub(crate) fn keep_to_quota(&self, entry: &Arc<Entry>, cost: Duration, has_replaced: bool) {
        let Some(membership) = entry.membership() else { return };
        let admission = membership.quota.admit(entry, entry.meta.key().hash, cost, has_replaced);
        for victim in &admission.victims {
            let (mut displaced, hash) = (Displaced::default(), victim.meta.key().hash);
            self.memory.replace(hash, |it| Arc::ptr_eq(it, victim), || None, &mut displaced);
            if let Some(removed) = displaced.replaced {
                self.evict(removed.entry);
            }
        }
        self.discard(admission);
    }
}
