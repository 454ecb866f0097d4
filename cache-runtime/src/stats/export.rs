//! The counters as `metrics`. They are copied over by the sweep, so a hit pays nothing for them.

use std::sync::Arc;
use std::time::Duration;

use metrics::{counter, gauge, histogram};

use super::counters::NAMES;
use super::{Counters, FunctionStats, Stats, Usage};

/// Sends differences and not totals, so that several caches add up.
#[derive(Default)]
pub(crate) struct Exporter {
    sent: Stats,
}

impl Exporter {
    /// Whether a counter has changed since the last time.
    pub(crate) fn export(&mut self, stats: impl FnOnce() -> Stats) -> bool {
        let stats = stats();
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
        self.move_gauges(&stats);
        std::mem::replace(&mut self.sent, stats).total != self.sent.total
    }

    #[expect(clippy::cast_precision_loss, reason = "a gauge is an `f64`")]
    fn move_gauges(&self, to: &Stats) {
        let change = |from: usize, to: usize| to as f64 - from as f64;
        let (from, all) = (self.sent.total_usage(), to.total_usage());
        gauge!("cache_entries").increment(change(from.entries, all.entries));
        gauge!("cache_bytes").increment(change(from.bytes, all.bytes));
        for (function, to) in &to.usage {
            let from = self.sent.usage.get(function).copied().unwrap_or_default();
            let seconds =
                |of: fn(&Usage) -> Duration| of(to).as_secs_f64() - of(&from).as_secs_f64();
            let changes = [
                ("cache_usage_entries", change(from.entries, to.entries)),
                ("cache_usage_bytes", change(from.bytes, to.bytes)),
                ("cache_usage_load_time_seconds", seconds(|it| it.load_time)),
                ("cache_usage_time_saved_seconds", seconds(|it| it.time_saved)),
            ];
            for (name, change) in changes.into_iter().filter(|_| from != *to) {
                gauge!(name, "function" => function.clone()).increment(change);
            }
        }
    }
}

impl Drop for Exporter {
    fn drop(&mut self) {
        let mut emptied = self.sent.clone();
        emptied.usage.values_mut().for_each(|usage| (usage.entries, usage.bytes) = (0, 0));
        self.move_gauges(&emptied);
    }
}

pub(super) fn record_load(stats: &FunctionStats, time: Duration) {
    if let Some(function) = &stats.name {
        histogram!("cache_load_seconds", "function" => Arc::clone(function)).record(time);
    }
}
