//! One engine, loaded with one set of keys and then timed at each operation.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use treefall_engine::art::Durability;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::contenders::{AMPLE_CACHE_BYTES, Contender, Engine};
use crate::costs::{each, warm};

const BUCKETS: u64 = 16;
const DIRECTORIES: u64 = 1000;
const VALUE_BYTES: usize = 32;
const GETS_MAX: usize = 300_000;
const SYNCED_PUTS: u64 = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operation {
    Get,
    /// Timed for one get of two threads' many.
    GetOnTwoThreads,
    /// With a cache of a tenth of the data.
    CrampedGet,
    /// With the checkpoints that come by themselves, and one at the end.
    Put,
    SyncedPut,
    /// Timed for one name.
    List,
}

fn key(number: u64) -> Vec<u8> {
    let hash = xxh3_64_with_seed(&number.to_le_bytes(), 0);
    let (bucket, directory) = (hash % BUCKETS, hash / BUCKETS % DIRECTORIES);
    format!("bucket{bucket:02}/dir{directory:03}/file{number:08x}").into()
}

fn value(key: &[u8]) -> [u8; VALUE_BYTES] {
    [key[key.len() - 1]; VALUE_BYTES]
}

/// Keys like `bucket07/dir123/file0001e240`.
pub struct Workload {
    /// In a random order.
    puts: Vec<Vec<u8>>,
    /// Some of them, in another.
    gets: Vec<Vec<u8>>,
    directories: usize,
}

impl Workload {
    pub fn new(count: u64) -> Self {
        let shuffled = |seed| {
            let mut numbers = Vec::from_iter(0..count);
            numbers.sort_by_cached_key(|number| xxh3_64_with_seed(&number.to_le_bytes(), seed));
            numbers.into_iter().map(key)
        };
        let puts = Vec::from_iter(shuffled(1));
        let directories = puts.iter().map(|key| &key[..DIRECTORY_BYTES]);
        Self {
            directories: BTreeSet::from_iter(directories).len(),
            gets: shuffled(2).take(GETS_MAX).collect(),
            puts,
        }
    }

    /// The nanoseconds for each operation, or `None` if loading takes longer than `patience`.
    pub fn time(
        &self,
        engine: Engine,
        durability: Durability,
        parent: &Path,
        patience: Duration,
    ) -> Result<Option<Vec<(Operation, f64)>>> {
        let directory = tempfile::tempdir_in(parent)?;
        let contender = engine.open(directory.path(), durability, AMPLE_CACHE_BYTES)?;
        let start = Instant::now();
        for keys in self.puts.chunks(1000) {
            keys.iter()
                .try_for_each(|key| contender.put(key, &value(key)))?;
            if start.elapsed() > patience {
                return Ok(None);
            }
        }
        contender.settle()?;
        let mut times = vec![(Operation::Put, each(start, self.puts.len()))];
        times.extend(self.time_reads(&*contender)?);
        drop(contender);

        let contender = engine.open(directory.path(), Durability::Synced, AMPLE_CACHE_BYTES)?;
        get_all(&*contender, &self.gets)?;
        let fresh =
            Vec::from_iter((0..SYNCED_PUTS).map(|number| key(self.puts.len() as u64 + number)));
        let start = Instant::now();
        fresh
            .iter()
            .try_for_each(|key| contender.put(key, &value(key)))?;
        times.push((Operation::SyncedPut, each(start, fresh.len())));
        contender.get_all(&fresh)?;
        contender.settle()?;
        drop(contender);

        if engine != Engine::Holt && durability == Durability::Buffered {
            let tenth = self.puts.len() * (self.puts[0].len() + VALUE_BYTES) / 10;
            let contender = engine.open(directory.path(), durability, tenth)?;
            let gets = &self.gets[..self.gets.len() / 10];
            let get = warm(gets.len(), || get_all(&*contender, gets))?;
            times.push((Operation::CrampedGet, get));
        }
        Ok(Some(times))
    }

    fn time_reads(&self, contender: &dyn Contender) -> Result<[(Operation, f64); 3]> {
        let on_two_threads = || {
            let (first, second) = self.gets.split_at(self.gets.len() / 2);
            std::thread::scope(|scope| {
                let other = scope.spawn(|| contender.get_all(first));
                contender.get_all(second)?;
                other.join().expect("a get does not panic").map(drop)
            })
        };
        Ok([
            (
                Operation::Get,
                warm(self.gets.len(), || get_all(contender, &self.gets))?,
            ),
            (
                Operation::GetOnTwoThreads,
                warm(self.gets.len(), on_two_threads)?,
            ),
            (
                Operation::List,
                warm(self.directories, || self.list_all(contender))?,
            ),
        ])
    }

    fn list_all(&self, contender: &dyn Contender) -> Result<()> {
        let list = |bucket| contender.list(format!("bucket{bucket:02}/").as_bytes());
        let bytes = (0..BUCKETS).map(list).sum::<Result<usize>>()?;
        ensure!(
            bytes == self.directories * DIRECTORY_BYTES,
            "a listing is wrong"
        );
        Ok(())
    }
}

const DIRECTORY_BYTES: usize = "bucket07/dir123/".len();

fn get_all(contender: &dyn Contender, keys: &[Vec<u8>]) -> Result<()> {
    let expected: u64 = keys.iter().map(|key| u64::from(value(key)[0])).sum();
    ensure!(contender.get_all(keys)? == expected, "a value is wrong");
    Ok(())
}
