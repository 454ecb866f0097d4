//! The counters as `metrics`. They are copied over by the sweep, so a hit pays nothing for them.

use std::sync::Arc;

use metrics::{counter, gauge, histogram};
use tokio::time::Instant;

use super::counters::NAMES;
use super::{Counters, Recorder, Stats, Tally};

/// Sends differences and not totals, so that several caches add up.
#[derive(Default)]
pub(crate) struct Exporter {
    sent: Stats,
    entries: usize,
    bytes: usize,
}

impl Exporter {
    /// Whether a counter has changed since the last time.
    pub(crate) fn export(&mut self, recorder: &Recorder, entries: usize, bytes: usize) -> bool {
        let stats = recorder.snapshot();
        let mut unattributed = stats.total.combine(&self.sent.total, u64::saturating_sub);
        for (function, counters) in &stats.functions {
            let sent = self.sent.functions.get(function);
            if sent != Some(counters) {
                let news =
                    counters.combine(sent.unwrap_or(&Counters::default()), u64::saturating_sub);
                unattributed = unattributed.combine(&news, u64::saturating_sub);
                for (name, value) in NAMES.iter().zip(news.values()) {
                    counter!(format!("cache_{name}_total"), "function" => function.clone())
                        .increment(value);
                }
            }
        }
        if unattributed.errors > 0 {
            counter!("cache_errors_total", "function" => "").increment(unattributed.errors);
        }
        self.resize(entries, bytes);
        std::mem::replace(&mut self.sent, stats).total != self.sent.total
    }

    #[expect(clippy::cast_precision_loss, reason = "a gauge is an `f64`")]
    fn resize(&mut self, entries: usize, bytes: usize) {
        gauge!("cache_entries").increment(entries as f64 - self.entries as f64);
        gauge!("cache_bytes").increment(bytes as f64 - self.bytes as f64);
        (self.entries, self.bytes) = (entries, bytes);
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        self.resize(0, 0);
    }
}

pub(crate) struct LoadTimer(Instant);

impl LoadTimer {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn stop(self, tally: &Tally) {
        if let Some(function) = &tally.name {
            histogram!("cache_load_seconds", "function" => Arc::clone(function))
                .record(self.0.elapsed());
        }
    }
}
