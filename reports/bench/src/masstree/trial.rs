//! A set of keys, and the timing of each operation on a map of them.

use anyhow::{Result, ensure};
use xxhash_rust::xxh3::{xxh3_64_with_seed, xxh3_128};

use super::contenders::Contender;
use crate::costs::timed;

const SHARED_PREFIX: &[u8; 48] = b"tenants/000042/buckets/photographs/objects/2026/";
const SCAN_ENTRIES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Eight,
    Sixteen,
    SharedPrefix,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Insert,
    Get,
    /// Nine gets, and an insert of a new key.
    Mix,
    /// Timed for one entry.
    Scan,
}

/// Keys of one length, end to end, so that fetching the next costs little.
struct Keys(Vec<u8>, usize);

impl Keys {
    fn new(shape: Shape, numbers: impl ExactSizeIterator<Item = usize>) -> Self {
        let (prefix, random): (&[u8], _) = match shape {
            Shape::Eight => (b"", 8),
            Shape::Sixteen => (b"", 16),
            Shape::SharedPrefix => (SHARED_PREFIX, 16),
        };
        let key = |number: usize| {
            let hash = xxh3_128(&number.to_le_bytes()).to_be_bytes();
            prefix.iter().copied().chain(hash.into_iter().take(random))
        };
        Self(numbers.flat_map(key).collect(), prefix.len() + random)
    }

    fn len(&self) -> usize {
        self.0.len() / self.1
    }

    /// The share of thread `number` of `threads`.
    fn share(&self, number: usize, threads: usize) -> impl Iterator<Item = &[u8]> {
        let count = self.len() / threads;
        self.0.chunks_exact(self.1).skip(number * count).take(count)
    }
}

fn value(key: &[u8]) -> u64 {
    u64::from_be_bytes(*key.last_chunk().expect("a key has eight bytes"))
}

pub struct Workload {
    loaded: Keys,
    /// Drawn at random from those loaded.
    sought: Keys,
    /// A ninth as many, which are not loaded.
    fresh: Keys,
    /// Where scans start, and what the values that they meet add up to. These are not loaded, since
    /// the `masstree` crate passes over an included start that has a suffix in an inner layer.
    starts: Keys,
    scanned_sum: u64,
}

impl Workload {
    pub fn new(shape: Shape, count: usize) -> Self {
        let drawn = |number: usize| xxh3_64_with_seed(&number.to_le_bytes(), 1) as usize % count;
        let (gets, loaded) = (count * 9 / 50, Keys::new(shape, 0..count));
        let starts = Keys::new(shape, 2 * count..2 * count + count / 250);
        let mut sorted = Vec::from_iter(loaded.share(0, 1));
        sorted.sort_unstable();
        let scanned = starts.share(0, 1).flat_map(|start| {
            sorted[sorted.partition_point(|key| *key < start)..]
                .iter()
                .take(SCAN_ENTRIES)
        });
        Self {
            scanned_sum: scanned.map(|key| value(key)).fold(0, u64::wrapping_add),
            sought: Keys::new(shape, (0..gets).map(drawn)),
            fresh: Keys::new(shape, count..count + gets / 9),
            starts,
            loaded,
        }
    }
}

/// A map of any kind, so that several can take turns.
pub trait Timed {
    /// The nanoseconds that pass, over the operations of all threads. An insert loads the map, and
    /// so comes first. The mix adds keys, and so comes last.
    fn time(&self, operation: Operation, workload: &Workload, threads: usize) -> Result<f64>;
}

impl<C: Contender> Timed for C {
    fn time(&self, operation: Operation, workload: &Workload, threads: usize) -> Result<f64> {
        let Workload {
            loaded,
            sought,
            fresh,
            starts,
            scanned_sum,
        } = workload;
        let load = |number| {
            let keys = loaded.share(number, threads);
            keys.for_each(|key| self.insert(key, value(key)));
            0
        };
        let is_wrong = |key: &[u8]| u64::from(self.get(key) != Some(value(key)));
        let get = |number| sought.share(number, threads).map(is_wrong).sum();
        let scan = |number| {
            let mut sum = 0u64;
            for start in starts.share(number, threads) {
                let mut left = SCAN_ENTRIES;
                self.scan(start, |key, _| {
                    (sum, left) = (sum.wrapping_add(value(key)), left - 1);
                    left > 0
                });
            }
            sum
        };
        let mix = |number| {
            let mut sought = sought.share(number, threads);
            let ten = |key| {
                self.insert(key, value(key));
                sought.by_ref().take(9).map(is_wrong).sum::<u64>()
            };
            fresh.share(number, threads).map(ten).sum()
        };
        let time = |count, expected, work: &(dyn Fn(usize) -> u64 + Sync)| {
            timed(count, || {
                ensure!(on_threads(threads, work) == expected, "a result is wrong");
                Ok(())
            })
        };
        match operation {
            Operation::Insert => time(loaded.len(), 0, &load),
            Operation::Get => time(sought.len(), 0, &get),
            Operation::Scan => time(starts.len() * SCAN_ENTRIES, *scanned_sum, &scan),
            Operation::Mix => time(fresh.len() * 10, 0, &mix),
        }
    }
}

/// The sum of what `work` gives on each thread.
fn on_threads(threads: usize, work: &(dyn Fn(usize) -> u64 + Sync)) -> u64 {
    std::thread::scope(|scope| {
        let others = Vec::from_iter((1..threads).map(|number| scope.spawn(move || work(number))));
        let joined = others
            .into_iter()
            .map(|it| it.join().expect("no map panics"));
        joined.fold(work(0), u64::wrapping_add)
    })
}
