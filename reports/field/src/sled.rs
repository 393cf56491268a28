//! sled: an atomic batch, and then `flush`.

use std::path::Path;

use treefall::{Ends, Entries, EntryIterator, Isolation, Promises, Settings};

use crate::batched::{Batch, Bounds, LARGE_KEYS, Read, Result, Store};

pub struct Sled(sled::Db);

impl Read for Sled {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key)?.map(|value| value.to_vec()))
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        self.iterator(bounds)?.collect()
    }
}

impl Store for Sled {
    const NAME: &'static str = "sled";

    fn promises(base: Promises) -> Promises {
        let iterates = base.iterators(Isolation::Live).iterator_ends(Ends::Both);
        iterates.large_states(LARGE_KEYS)
    }

    fn open(folder: &Path, _: &Settings) -> Result<Self> {
        let config = sled::Config::new().path(folder).cache_capacity(256 << 10);
        Ok(Self(
            config
                .segment_size(16 << 10)
                .flush_every_ms(Some(5))
                .open()?,
        ))
    }

    fn apply(&self, writes: Batch) -> Result<()> {
        let mut batch = sled::Batch::default();
        for (key, value) in writes {
            match value {
                Some(value) => batch.insert(key, value),
                None => batch.remove(key),
            }
        }
        self.0.apply_batch(batch)?;
        self.0.flush()?;
        Ok(())
    }

    fn iterator(&self, bounds: Bounds<'_>) -> Result<EntryIterator> {
        let entries = self.0.range::<&[u8], _>(bounds);
        Ok(Box::new(entries.map(|entry| {
            Ok(entry.map(|(key, value)| (key.to_vec(), value.to_vec()))?)
        })))
    }
}
