//! Timing, and what several rounds of it come to.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;

/// The least, the median and the most of a cost's rounds.
#[derive(Clone, Copy, Debug)]
pub struct Spread {
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

/// Each round's cost, for each thing that is measured.
pub struct Costs<K>(BTreeMap<K, Vec<f64>>);

impl<K: Ord> Costs<K> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn add(&mut self, what: K, cost: f64) {
        self.0.entry(what).or_default().push(cost);
    }

    /// `None` if no round finished.
    pub fn of(&self, what: K) -> Option<Spread> {
        let mut costs = self.0.get(&what)?.clone();
        costs.sort_by(f64::total_cmp);
        Some(Spread {
            least: costs[0],
            median: costs[costs.len() / 2],
            most: costs[costs.len() - 1],
        })
    }
}

/// The nanoseconds since `start`, for each of `count` operations.
pub fn each(start: Instant, count: usize) -> f64 {
    start.elapsed().as_nanos() as f64 / count as f64
}

/// The nanoseconds for each of the `count` operations that `run` makes.
pub fn timed(count: usize, run: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    run().map(|()| each(start, count))
}

/// As [`timed`]: the median of three runs, after one that warms the caches.
pub fn warm(count: usize, mut run: impl FnMut() -> Result<()>) -> Result<f64> {
    run()?;
    let times = (0..3).map(|_| timed(count, &mut run));
    let mut times = times.collect::<Result<Vec<_>>>()?;
    times.sort_by(f64::total_cmp);
    Ok(times[1])
}
