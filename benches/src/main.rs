//! `cargo run --release -p benches -- [NAME..] [--traces FOLDER] [--charts FOLDER]`
//!
//! Without a name it runs all but `soak`. Peers take turns within each measurement, so a ratio
//! holds even where the machine's speed drifts.

#![expect(clippy::cast_precision_loss, reason = "counts become ratios")]
#![expect(clippy::unused_async, reason = "the peers' attributes wrap bodies that do nothing")]

mod batches;
mod charts;
mod delivery;
mod heap;
mod hits;
mod http;
mod measure;
mod memory;
mod misses;
mod remote;
mod rows;
mod tags;
mod traces;

use std::process::ExitCode;

#[global_allocator]
static HEAP: heap::Counting = heap::Counting;

const BENCHMARKS: &[(&str, fn())] = &[
    ("hits", rows::hits),
    ("peers", hits::warm_keys),
    ("hot", hits::one_hot_key),
    ("request", rows::request),
    ("misses", rows::misses),
    ("batches", batches::run),
    ("scale", misses::at_ten_times_the_entries),
    ("tags", tags::run),
    ("bytes", memory::per_entry),
    ("expiry", memory::hits_during_expiry),
    ("remote", remote::run),
    ("delivery", delivery::run),
    ("http", http::run),
];

fn main() -> ExitCode {
    let mut names: Vec<_> = std::env::args().skip(1).collect();
    if let [role, url] = &names[..]
        && role == "--listen"
    {
        delivery::listen(url);
        return ExitCode::SUCCESS;
    }
    let mut option = |flag: &str| {
        let at = names.iter().position(|name| name == flag).filter(|at| at + 1 < names.len())?;
        names.drain(at..at + 2).next_back()
    };
    let folder = option("--traces");
    if let Some(charts) = option("--charts") {
        charts::FOLDER.get_or_init(|| charts.into());
    }
    let known: Vec<_> =
        BENCHMARKS.iter().map(|(name, _)| *name).chain(["traces", "soak"]).collect();
    if cfg!(debug_assertions) || names.iter().any(|name| !known.contains(&name.as_str())) {
        eprintln!(
            "usage: cargo run --release -p benches -- [{}].. [--traces FOLDER] [--charts FOLDER]",
            known.join("|")
        );
        return ExitCode::FAILURE;
    }

    let is_named = |name: &str| names.iter().any(|it| it == name);
    BENCHMARKS
        .iter()
        .filter(|(name, _)| names.is_empty() || is_named(name))
        .for_each(|(_, run)| run());
    match folder {
        Some(folder) if names.is_empty() || is_named("traces") => traces::run(folder.as_ref()),
        None if names.is_empty() || is_named("traces") => {
            println!("\nHit ratios need `--traces FOLDER`.");
        }
        _ => {}
    }
    if is_named("soak") {
        memory::soak();
    }
    ExitCode::SUCCESS
}
