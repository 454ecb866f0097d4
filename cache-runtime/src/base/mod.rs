//! What every layer uses: time, errors, locks and background tasks.

pub(crate) mod blocking;
pub(crate) mod clock;
pub(crate) mod error;
#[cfg(any(feature = "redis", feature = "postgres"))]
pub(crate) mod runtimes;
pub(crate) mod sync;
pub(crate) mod tasks;
