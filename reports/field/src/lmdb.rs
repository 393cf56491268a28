//! LMDB, through heed, with its default flags but for one that lets a thread have several readers.

use std::ops::Bound::{Included, Unbounded};
use std::path::Path;

use heed::types::Bytes;
use heed::{Database, Env, EnvOpenOptions, RoTxn, WithoutTls};
use treefall::{Entries, Promises, Settings};

use crate::batched::{Batch, Bounds, CLIENTS, LARGE_KEYS, Read, Result, Store};

pub struct Lmdb(Env<WithoutTls>, Database<Bytes, Bytes>);

struct Reader(RoTxn<'static, WithoutTls>, Database<Bytes, Bytes>);

impl Read for Reader {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.1.get(&self.0, key)?.map(Vec::from))
    }

    fn range(&self, (from, to): Bounds<'_>) -> Result<Entries> {
        // It refuses an empty key, even as a bound.
        let from = if from == Included(&[][..]) {
            Unbounded
        } else {
            from
        };
        let entries = self.1.range(&self.0, &(from, to))?;
        entries
            .map(|entry| Ok(entry.map(|(key, value)| (key.into(), value.into()))?))
            .collect()
    }
}

impl Read for Lmdb {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.snapshot()?.get(key)
    }

    fn range(&self, bounds: Bounds<'_>) -> Result<Entries> {
        self.snapshot()?.range(bounds)
    }
}

impl Store for Lmdb {
    const NAME: &'static str = "lmdb";

    fn promises(base: Promises) -> Promises {
        let readers = base.snapshots(true).inverted_bounds(true);
        let limited = readers.key_lengths(1..=511).large_states(LARGE_KEYS);
        limited.commit_retries(false).clients(CLIENTS)
    }

    fn open(folder: &Path, _: &Settings) -> Result<Self> {
        let mut options = EnvOpenOptions::new().read_txn_without_tls();
        // SAFETY: nothing else has the files open.
        let environment = unsafe { options.map_size(1 << 30).open(folder)? };
        let transaction = environment.read_txn()?;
        let database = environment.open_database(&transaction, None)?;
        transaction.commit()?;
        Ok(Self(
            environment,
            database.ok_or("it has no main database")?,
        ))
    }

    fn apply(&self, batch: Batch) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        for (key, value) in &batch {
            match value {
                Some(value) => self.1.put(&mut transaction, key, value)?,
                None => drop(self.1.delete(&mut transaction, key)?),
            }
        }
        Ok(transaction.commit()?)
    }

    fn snapshot(&self) -> Result<Box<dyn Read>> {
        Ok(Box::new(Reader(self.0.clone().static_read_txn()?, self.1)))
    }
}
