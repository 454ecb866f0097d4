//! The future that drives a call's loads, as those who wait for them see it.

use std::sync::Arc;

use super::activity::Activity;

/// The ids of a batch share one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Driver {
    pub(crate) activity: Arc<Activity>,
}

impl Driver {
    /// Whether a call had better load for itself than wait for this one's load.
    #[inline]
    pub(crate) fn is_stuck(&self) -> bool {
        self.activity.is_stalled()
    }
}
