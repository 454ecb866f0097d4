//! A reading of all counters, and its table.

use std::collections::BTreeMap;
use std::fmt;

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
/// Columns that are zero throughout are left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// All functions together, and the faults that belong to none of them.
    pub total: Counters,
    /// Each function, by its `name`.
    pub functions: BTreeMap<String, Counters>,
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let totals = self.total.values();
        let shown = || (0..NAMES.len()).filter(|&counter| totals[counter] > 0);

        let heading = ["function", "calls", "hit ratio"]
            .into_iter()
            .chain(shown().map(|counter| NAMES[counter]));
        let mut rows = vec![heading.map(String::from).collect::<Vec<_>>()];
        let functions = self.functions.iter().map(|(name, counters)| (name.as_str(), counters));
        for (name, counters) in functions.chain([("total", &self.total)]) {
            let ratio =
                counters.hit_ratio().map_or("-".into(), |ratio| format!("{:.1}%", 100.0 * ratio));
            let values = shown().map(|counter| counters.values()[counter].to_string());
            rows.push(
                [name.into(), counters.calls().to_string(), ratio]
                    .into_iter()
                    .chain(values)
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
