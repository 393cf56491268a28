//! The persistent treap and its peers, behind one interface. Each commit is durable.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use heed::types::Bytes;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use serde_bytes::ByteArray;
use treefall_engine::treap::PersistentTreapMap;

pub type Key = [u8; 16];
pub type Value = [u8; 100];

/// More than any of them needs, so that each read is warm.
const CACHE_BYTES: usize = 2 << 30;
const TABLE: TableDefinition<&Key, &Value> = TableDefinition::new("entries");

/// A value is its key, over and over.
pub fn value(key: &Key) -> Value {
    std::array::from_fn(|at| key[at % key.len()])
}

pub trait Contender: Sized {
    fn open(directory: &Path) -> Result<Self>;

    /// Puts each key, and commits.
    fn commit(&self, keys: &[Key]) -> Result<()>;

    /// The sum of the last bytes of the keys' values.
    fn get_all(&self, keys: &[Key]) -> Result<u64>;

    /// The sum of the last bytes of all values.
    fn scan(&self) -> Result<u64>;

    /// Compacts the file as far as it can, and says where that is.
    fn compact(&mut self, directory: &Path) -> Result<PathBuf>;
}

fn sum(keys: &[Key], mut last_byte: impl FnMut(&Key) -> Result<Option<u8>>) -> Result<u64> {
    let byte = |key| Ok(u64::from(last_byte(key)?.context("a key is lost")?));
    keys.iter().map(byte).sum()
}

pub type Treap = PersistentTreapMap<ByteArray<16>, ByteArray<100>>;

impl Contender for Treap {
    fn open(directory: &Path) -> Result<Self> {
        let map = Self::open(directory.join("treap"))?;
        map.set_memory_budget(CACHE_BYTES as u64)?;
        Ok(map)
    }

    fn commit(&self, keys: &[Key]) -> Result<()> {
        for key in keys {
            self.insert(ByteArray::new(*key), ByteArray::new(value(key)))?;
        }
        Ok(self.persist()?)
    }

    fn get_all(&self, keys: &[Key]) -> Result<u64> {
        sum(keys, |key| {
            Ok(self.get_with(&ByteArray::new(*key), |entry| entry.payload()[99])?)
        })
    }

    fn scan(&self) -> Result<u64> {
        let mut sum = 0;
        self.in_order_visit(|entry| {
            sum += u64::from(entry.payload()[99]);
            anyhow::Ok(())
        })?;
        Ok(sum)
    }

    fn compact(&mut self, directory: &Path) -> Result<PathBuf> {
        self.volume().compact()?;
        Ok(directory.join("treap"))
    }
}

impl Contender for redb::Database {
    fn open(directory: &Path) -> Result<Self> {
        let mut builder = redb::Builder::new();
        Ok(builder
            .set_cache_size(CACHE_BYTES)
            .create(directory.join("redb"))?)
    }

    fn commit(&self, keys: &[Key]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        for key in keys {
            table.insert(key, &value(key))?;
        }
        drop(table);
        Ok(transaction.commit()?)
    }

    fn get_all(&self, keys: &[Key]) -> Result<u64> {
        let table = self.begin_read()?.open_table(TABLE)?;
        sum(keys, |key| {
            Ok(table.get(key)?.map(|value| value.value()[99]))
        })
    }

    fn scan(&self) -> Result<u64> {
        let table = self.begin_read()?.open_table(TABLE)?;
        let entries = table.iter()?;
        entries
            .map(|entry| Ok(u64::from(entry?.1.value()[99])))
            .sum()
    }

    fn compact(&mut self, directory: &Path) -> Result<PathBuf> {
        self.compact(redb::CompactionMode::Balanced)?;
        Ok(directory.join("redb"))
    }
}

pub struct Lmdb(heed::Env, heed::Database<Bytes, Bytes>);

impl Contender for Lmdb {
    fn open(directory: &Path) -> Result<Self> {
        let mut options = heed::EnvOpenOptions::new();
        // SAFETY: nothing else touches the directory.
        let env = unsafe { options.map_size(8 * CACHE_BYTES).open(directory)? };
        let mut transaction = env.write_txn()?;
        let database = env.create_database(&mut transaction, None)?;
        transaction.commit()?;
        Ok(Self(env, database))
    }

    fn commit(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        for key in keys {
            self.1.put(&mut transaction, key, &value(key))?;
        }
        Ok(transaction.commit()?)
    }

    fn get_all(&self, keys: &[Key]) -> Result<u64> {
        let transaction = self.0.read_txn()?;
        sum(keys, |key| {
            Ok(self.1.get(&transaction, key)?.map(|value| value[99]))
        })
    }

    fn scan(&self) -> Result<u64> {
        let transaction = self.0.read_txn()?;
        let entries = self.1.iter(&transaction)?;
        entries.map(|entry| Ok(u64::from(entry?.1[99]))).sum()
    }

    /// It does not compact in place.
    fn compact(&mut self, directory: &Path) -> Result<PathBuf> {
        Ok(directory.join("data.mdb"))
    }
}
