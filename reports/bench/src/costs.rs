//! Timing, and what several rounds of it come to.

use std::collections::BTreeMap;
use std::time::Instant;

use anyhow::Result;

/// A figure for each of at least one round, and the least, the median and the most of them.
#[derive(Clone, Debug)]
pub struct Spread {
    rounds: Vec<f64>,
    pub least: f64,
    pub median: f64,
    pub most: f64,
}

impl Spread {
    fn new(rounds: Vec<f64>) -> Self {
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        Self {
            rounds,
            least: sorted[0],
            median: sorted[sorted.len() / 2],
            most: sorted[sorted.len() - 1],
        }
    }

    /// Divides round by round, so that a slow spell of the machine weighs on both alike.
    pub fn over(&self, other: &Self) -> Self {
        let pairs = self.rounds.iter().zip(&other.rounds);
        Self::new(pairs.map(|(this, other)| this / other).collect())
    }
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
        self.0.get(&what).cloned().map(Spread::new)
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
