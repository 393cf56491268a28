//! holt: an atomic batch, with its log synced before that returns.
//!
//! It ends each key with a zero byte, and is meant for paths. So its keys here are hexadecimal text.

use std::ops::Bound::{self, Excluded, Unbounded};
use std::ops::RangeBounds;
use std::path::Path;
use std::time::Duration;

use holt::{CheckpointConfig, Durability, RangeEntry, Tree, TreeBuilder};
use treefall::{Entries, EntryIterator, Isolation, Promises, Settings};

use crate::batched::{Ascending, Batch, Bounds, LARGE_KEYS, Read, Result, Store};

pub struct Holt(Tree);

fn text(key: &[u8]) -> Vec<u8> {
    let digits = key
        .iter()
        .flat_map(|byte| [b'a' + (byte >> 4), b'a' + (byte & 15)]);
    digits.collect()
}

fn bytes(text: &[u8]) -> Vec<u8> {
    let digit = |letter: u8| letter.wrapping_sub(b'a');
    let pairs = text.as_chunks().0.iter();
    pairs
        .map(|&[high, low]| digit(high) << 4 | digit(low))
        .collect()
}

/// The entries within `bounds`, of `all` that it has.
fn within(
    all: impl Iterator<Item = holt::Result<RangeEntry>> + 'static,
    (from, to): Bounds<'_>,
) -> EntryIterator {
    let (from, to) = (
        (from.map(Vec::from), Unbounded),
        (Unbounded, to.map(Vec::from)),
    );
    let entries = all.map(|entry| match entry? {
        RangeEntry::Key { key, value, .. } => Ok((bytes(&key), value)),
        _ => Err("it listed something that is no key".into()),
    });
    let fits = |entry: &Result<(Vec<u8>, _)>, bounds: &(Bound<Vec<u8>>, Bound<Vec<u8>>)| {
        entry.iter().all(|it| bounds.contains(&it.0))
    };
    Box::new(Ascending(
        entries
            .skip_while(move |it| !fits(it, &from))
            .take_while(move |it| fits(it, &to)),
    ))
}

impl Read for holt::Snapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.view().get(&text(key))?)
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        within(self.view().range().into_iter(), bounds).collect()
    }
}

impl Read for Holt {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&text(key))?)
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        self.iterator(bounds)?.collect()
    }
}

impl Store for Holt {
    const NAME: &'static str = "holt";

    fn promises(base: Promises) -> Promises {
        let limited = base.key_lengths(1..=255).value_lengths(0..=8 << 10);
        let readers = limited.snapshots(true).iterators(Isolation::Live);
        readers
            .commit_retries(false)
            .large_states(LARGE_KEYS)
            .maintenance(&["checkpoint", "compact"])
    }

    fn open(folder: &Path, _: &Settings) -> Result<Self> {
        let checkpoint = CheckpointConfig {
            idle_interval: Duration::from_millis(10),
            eviction_interval: Duration::from_millis(10),
            ..CheckpointConfig::default()
        };
        let builder = TreeBuilder::new(folder)
            .buffer_pool_size(16)
            .checkpoint(checkpoint);
        Ok(Self(
            builder.durability(Durability::Wal { sync: true }).open()?,
        ))
    }

    fn apply(&self, writes: Batch) -> Result<()> {
        let is_applied = self.0.atomic(|batch| {
            for (key, value) in &writes {
                match value {
                    Some(value) => batch.put(&text(key), value),
                    None => batch.delete(&text(key)),
                }
            }
        })?;
        is_applied
            .then_some(())
            .ok_or("the batch was refused".into())
    }

    fn snapshot(&self) -> Result<Box<dyn Read>> {
        Ok(Box::new(self.0.snapshot(b"")?))
    }

    fn iterator(&self, bounds: Bounds<'_>) -> Result<EntryIterator> {
        let range = match bounds.0 {
            Excluded(key) => self.0.range().start_after(&text(key)),
            _ => self.0.range(),
        };
        Ok(within(range.into_iter(), bounds))
    }

    fn maintain(&self, task: &str) -> Result<()> {
        match task {
            "checkpoint" => Ok(self.0.checkpoint()?),
            _ => Ok(self.0.compact()?),
        }
    }
}
