//! Stands in for the export to `metrics` while that feature is off.

#![expect(clippy::unused_self, reason = "the signatures are those of the real export")]

use std::time::Duration;

use super::{FunctionStats, Stats};

#[derive(Default)]
pub(crate) struct Exporter {}

impl Exporter {
    pub(crate) fn export(&mut self, _: impl FnOnce() -> Stats) -> bool {
        false
    }
}

pub(super) fn record_load(_: &FunctionStats, _: Duration) {}
