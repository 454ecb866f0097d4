//! For a connection whose task is on one runtime, and whose callers may be on others.

use std::time::Duration;

use tokio::runtime::{Handle, Id};

/// A task that does nothing for this long, as seen from another runtime, is on one that has stopped.
pub(crate) const STOPPED_AFTER: Duration = Duration::from_secs(1);

/// Whether the caller is on a runtime, and that is not `runtime`.
pub(crate) fn is_elsewhere(runtime: Id) -> bool {
    Handle::try_current().is_ok_and(|here| here.id() != runtime)
}
