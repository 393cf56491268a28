//! fjall 2 and 3: a write batch, and then `persist(SyncAll)`.

use std::path::Path;

use fjall3::Readable;
use treefall::{Ends, Entries, EntryIterator, Isolation, Promises, Settings};

use crate::batched::{Batch, Bounds, CLIENTS, LARGE_KEYS, Read, Result, Store};

const MEMTABLE_BYTES: u32 = 4 << 10;

fn promises(base: Promises) -> Promises {
    base.key_lengths(1..=65_535).durable_recovery(true)
}

pub struct V2(fjall2::PartitionHandle, fjall2::Keyspace);

impl Read for V2 {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn range(&self, (from, to): Bounds<'_>) -> Result<Entries> {
        let entries = self.0.range((from.map(Vec::from), to.map(Vec::from)));
        entries
            .map(|entry| Ok(entry.map(|(key, value)| (key.to_vec(), value.to_vec()))?))
            .collect()
    }
}

impl Store for V2 {
    const NAME: &'static str = "fjall-2";

    fn promises(base: Promises) -> Promises {
        promises(base)
    }

    fn open(folder: &Path, _: &Settings) -> Result<Self> {
        let config = fjall2::Config::new(folder).flush_workers(1);
        let keyspace = config.compaction_workers(1).open()?;
        let options = fjall2::PartitionCreateOptions::default().max_memtable_size(MEMTABLE_BYTES);
        Ok(Self(keyspace.open_partition("entries", options)?, keyspace))
    }

    fn apply(&self, writes: Batch) -> Result<()> {
        let mut batch = self.1.batch();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(&self.0, key, value),
                None => batch.remove(&self.0, key),
            }
        }
        batch.commit()?;
        Ok(self.1.persist(fjall2::PersistMode::SyncAll)?)
    }
}

pub struct V3(fjall3::Keyspace, fjall3::Database);

struct Frozen(fjall3::Snapshot, fjall3::Keyspace);

fn entries(guards: fjall3::Iter) -> EntryIterator {
    let owned = |(key, value): fjall3::KvPair| (key.to_vec(), value.to_vec());
    Box::new(guards.map(move |guard| Ok(guard.into_inner().map(owned)?)))
}

impl Read for Frozen {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(&self.1, key)?.map(|value| value.to_vec()))
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        entries(self.0.range::<&[u8], _>(&self.1, bounds)).collect()
    }
}

impl Read for V3 {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        self.iterator(bounds)?.collect()
    }
}

impl Store for V3 {
    const NAME: &'static str = "fjall-3";

    fn promises(base: Promises) -> Promises {
        promises(base)
            .snapshots(true)
            // `Keyspace::range` shows later writes, and nothing says where its two ends then meet.
            .iterators(Isolation::Live)
            .iterator_ends(Ends::Either)
            .large_states(LARGE_KEYS)
            .clients(CLIENTS)
            .setting("compresses_journal", [false, true])
            .setting("separates_values", [false, true])
    }

    fn open(folder: &Path, settings: &Settings) -> Result<Self> {
        let compression = match settings.get("compresses_journal")? {
            true => fjall3::CompressionType::Lz4,
            false => fjall3::CompressionType::None,
        };
        let builder = fjall3::Database::builder(folder).journal_compression(compression);
        let database = builder.worker_threads(1).open()?;
        let options = fjall3::KeyspaceCreateOptions::default()
            .max_memtable_size(MEMTABLE_BYTES.into())
            .with_kv_separation(
                settings
                    .get::<bool>("separates_values")?
                    .then(Default::default),
            );
        Ok(Self(database.keyspace("entries", || options)?, database))
    }

    fn apply(&self, writes: Batch) -> Result<()> {
        let mut batch = self.1.batch();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(&self.0, key, value),
                None => batch.remove(&self.0, key),
            }
        }
        batch.commit()?;
        Ok(self.1.persist(fjall3::PersistMode::SyncAll)?)
    }

    fn snapshot(&self) -> Result<Box<dyn Read>> {
        Ok(Box::new(Frozen(self.1.snapshot(), self.0.clone())))
    }

    fn iterator(&self, bounds: Bounds<'_>) -> Result<EntryIterator> {
        Ok(entries(self.0.range::<&[u8], _>(bounds)))
    }
}
