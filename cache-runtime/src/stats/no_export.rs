//! Stands in for the export to `metrics` while that feature is off.

#![expect(clippy::unused_self, reason = "the signatures are those of the real export")]

use super::{Recorder, Tally};

#[derive(Default)]
pub(crate) struct Exporter {}

impl Exporter {
    pub(crate) fn export(&mut self, _: &Recorder, _: usize, _: usize) -> bool {
        false
    }
}

pub(crate) struct LoadTimer;

impl LoadTimer {
    pub(crate) fn start() -> Self {
        Self
    }

    pub(crate) fn stop(self, _: &Tally) {}
}
