//! What a layer has learnt from the `Vary` of its responses.

use std::collections::VecDeque;

use http::HeaderName;
use parking_lot::RwLock;

/// An application has few. Beyond these, the oldest is forgotten until it is seen again.
const MAX_LISTS: usize = 16;

/// The lists of names that a layer's responses have had in `Vary`.
#[derive(Default)]
pub(super) struct KnownVary(RwLock<VecDeque<Vec<HeaderName>>>);

impl KnownVary {
    pub(super) fn lists(&self) -> VecDeque<Vec<HeaderName>> {
        self.0.read().clone()
    }

    pub(super) fn learn(&self, names: &Vec<HeaderName>) {
        if !self.0.read().contains(names) {
            let mut lists = self.0.write();
            lists.retain(|known| known != names);
            lists.truncate(MAX_LISTS - 1);
            lists.push_front(names.clone());
        }
    }
}
