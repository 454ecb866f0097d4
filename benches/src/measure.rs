//! Timing contenders in turns, and printing the ratios.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

const ROUNDS: usize = 15;
pub const KEYS: usize = 4096;

pub fn block_on<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(future)
}

/// `0..keys`, `count` times at random.
pub fn random_order(keys: usize, count: usize, seed: u64) -> Vec<usize> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..count).map(|_| random.usize(..keys)).collect()
}

/// Nanoseconds per call of `operation` on each of `threads` threads, over random keys.
pub fn time<T>(
    threads: usize,
    keys: usize,
    count: usize,
    operation: impl AsyncFn(usize) -> T + Sync,
) -> f64 {
    let start = Barrier::new(threads);
    let work = |seed| {
        // Short and narrow, so that the order itself does not push the cache out of the CPU's.
        let order = random_order(keys, count.min(4 * keys), seed);
        let order: Vec<u32> = order.into_iter().map(|key| key.try_into().unwrap()).collect();
        block_on(async {
            start.wait();
            let began = Instant::now();
            for &key in order.iter().cycle().take(count) {
                black_box(operation(black_box(key as usize)).await);
            }
            began.elapsed().as_nanos() as f64 / count as f64
        })
    };
    std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|_| fastrand::u64(..))
            .map(|seed| scope.spawn(move || work(seed)))
            .collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).sum::<f64>() / threads as f64
    })
}

pub fn percentile(values: &mut [f64], percent: f64) -> f64 {
    values.sort_unstable_by(f64::total_cmp);
    #[expect(clippy::cast_possible_truncation, clippy::cast_sign_loss, reason = "it is an index")]
    values[((values.len() - 1) as f64 * percent / 100.0).round() as usize]
}

/// Runs each contender once per round, after a round to warm up. Prints the median of each, and
/// the median over the rounds of the first's figure divided by that one's. Returns the medians.
pub fn compare(
    title: &str,
    unit: &str,
    contenders: &[(&str, &dyn Fn() -> f64)],
) -> Vec<(String, f64)> {
    let round = |_| contenders.iter().map(|(_, run)| run()).collect::<Vec<_>>();
    let rounds: Vec<_> = (0..=ROUNDS).map(round).collect();
    let median = |of: &dyn Fn(&Vec<f64>) -> f64| {
        percentile(&mut rounds[1..].iter().map(of).collect::<Vec<_>>(), 50.0)
    };
    println!("\n{title}");
    let mut medians = Vec::new();
    for (position, &(name, _)) in contenders.iter().enumerate() {
        let figure = median(&|round| round[position]);
        medians.push((name.into(), figure));
        print!("  {name:<42}{figure:>10.1} {unit}");
        if position > 0 {
            print!("   ratio {:.2}", median(&|round| round[0] / round[position]));
        }
        println!();
    }
    medians
}
