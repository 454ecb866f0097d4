//! Who runs a body: one load for each key, and a limit on how many run at once.

pub(crate) mod activity;
pub(crate) mod driver;
pub(crate) mod flights;
pub(crate) mod limit;
pub(crate) mod merges;
mod semaphore;
