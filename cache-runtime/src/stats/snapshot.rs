//! A reading of all counters, and its table.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use super::Counters;
use super::counters::NAMES;

/// The counters of a cache at one moment. It prints as a table:
///
/// ```text
/// function        calls  hit ratio  scope  local  miss  update
/// shop::by_email    200      95.0%     40    150    10      10
/// total             200      95.0%     40    150    10      10
/// ```
///
/// Columns that are zero throughout are left out. Those of [`Usage`] follow once a body has taken
/// any time.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// All functions together, and the faults that belong to none of them.
    pub total: Counters,
    /// Each function, by its `name`.
    pub functions: BTreeMap<String, Counters>,
    /// What each function holds and saves, by its `name`.
    pub usage: BTreeMap<String, Usage>,
}

/// What one function takes in memory, and what that saves its backend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Its entries in memory, with those that have expired or been invalidated and are not yet freed.
    pub entries: usize,
    /// What they weigh.
    pub bytes: usize,
    /// The time of all bodies that ran to fill the cache.
    pub load_time: Duration,
    /// Its [hits](Counters::hits) times the mean time of a body.
    pub time_saved: Duration,
}

impl Usage {
    const NAMES: [&str; 4] = ["entries", "bytes", "load_time", "time_saved"];

    fn plus(self, other: &Self) -> Self {
        Self {
            entries: self.entries + other.entries,
            bytes: self.bytes + other.bytes,
            load_time: self.load_time.saturating_add(other.load_time),
            time_saved: self.time_saved.saturating_add(other.time_saved),
        }
    }

    fn cells(self) -> [String; 4] {
        let Self { entries, bytes, load_time, time_saved } = self;
        [
            entries.to_string(),
            bytes.to_string(),
            format!("{load_time:.1?}"),
            format!("{time_saved:.1?}"),
        ]
    }
}

impl Stats {
    pub(super) fn total_usage(&self) -> Usage {
        self.usage.values().fold(Usage::default(), Usage::plus)
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = self.total.values();
        let shown = || (0..NAMES.len()).filter(|&counter| totals[counter] > 0);
        let total_usage = self.total_usage();
        let usage_columns = if total_usage.load_time.is_zero() { 0 } else { Usage::NAMES.len() };

        let heading = ["function", "calls", "hit ratio"]
            .into_iter()
            .chain(shown().map(|counter| NAMES[counter]))
            .chain(Usage::NAMES.into_iter().take(usage_columns));
        let mut rows = vec![heading.map(String::from).collect::<Vec<_>>()];
        let functions = self.functions.iter().map(|(name, counters)| {
            (name.as_str(), counters, self.usage.get(name).copied().unwrap_or_default())
        });
        for (name, counters, usage) in functions.chain([("total", &self.total, total_usage)]) {
            let ratio =
                counters.hit_ratio().map_or("-".into(), |ratio| format!("{:.1}%", 100.0 * ratio));
            let values = shown().map(|counter| counters.values()[counter].to_string());
            rows.push(
                [name.into(), counters.calls().to_string(), ratio]
                    .into_iter()
                    .chain(values)
                    .chain(usage.cells().into_iter().take(usage_columns))
                    .collect(),
            );
        }

        let width =
            |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
        for (number, row) in rows.iter().enumerate() {
            write!(f, "{}{:<2$}", if number == 0 { "" } else { "\n" }, row[0], widths[0])?;
            for (cell, width) in row.iter().zip(&widths).skip(1) {
                write!(f, "  {cell:>width$}")?;
            }
        }
        Ok(())
    }
}
