//! Hit ratios on recorded accesses: files `*.trace.xz`, each a row of big-endian 32-bit keys.

use std::fs::File;
use std::io::BufReader;
use std::path::Path;

use cache_runtime::Cache;

use crate::charts;
use crate::measure::block_on;
use crate::misses::ours;

fn ratio(keys: &[u32], mut is_hit: impl FnMut(u32) -> bool) -> f64 {
    100.0 * keys.iter().filter(|&&key| is_hit(key)).count() as f64 / keys.len() as f64
}

pub fn run(folder: &Path) {
    let mut files: Vec<_> =
        folder.read_dir().expect("the folder of traces").map(|file| file.unwrap().path()).collect();
    files.retain(|file| file.to_string_lossy().ends_with(".trace.xz"));
    files.sort();
    println!(
        "\nHit ratio in percent\n  {:<22}{:>8}{:>16}{:>13}{:>8}",
        "trace", "entries", "#[cached_query]", "quick_cache", "LRU"
    );
    let mut panels = Vec::new();
    for file in files {
        let trace = file.file_name().unwrap().display().to_string().replace(".trace.xz", "");
        let mut lines = ["#[cached_query]", "quick_cache", "LRU"].map(|it| (it.into(), Vec::new()));
        let mut bytes = Vec::new();
        lzma_rs::xz_decompress(&mut BufReader::new(File::open(&file).unwrap()), &mut bytes)
            .unwrap();
        let keys: Vec<_> = bytes.as_chunks().0.iter().map(|key| u32::from_be_bytes(*key)).collect();
        for entries in [256, 512, 1024, 2048, 4096, 8192] {
            let cache = Cache::builder().max_entries(entries).build();
            block_on(async {
                for &key in &keys {
                    ours(&cache, key.into()).await;
                }
            });
            let quick = quick_cache::sync::Cache::new(entries);
            let mut lru = lru::LruCache::new(entries.try_into().unwrap());
            let ratios @ [ours, quick, lru] = [
                100.0 * cache.stats().total.hit_ratio().unwrap(),
                ratio(&keys, |key| quick.get(&key).ok_or_else(|| quick.insert(key, ())).is_ok()),
                ratio(&keys, |key| lru.put(key, ()).is_some()),
            ];
            println!("  {trace:<22}{entries:>8}{ours:>16.2}{quick:>13.2}{lru:>8.2}");
            for ((_, line), ratio) in lines.iter_mut().zip(ratios) {
                line.push((entries as f64, ratio));
            }
        }
        panels.push((trace, lines.into()));
    }
    charts::hit_ratios("hit-ratios.svg", &panels);
}
