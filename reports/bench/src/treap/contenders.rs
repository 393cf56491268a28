//! The persistent treap and its peers, behind one interface. Each commit is durable.

use std::ops::Bound;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use heed::types::Bytes;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use serde_bytes::ByteArray;
use treefall_engine::Volume;
use treefall_engine::store::{FileOptions, FileStore};
use treefall_engine::treap::{Options, PersistentTreapMap};

pub type Key = [u8; 16];
pub type Value = [u8; 100];

/// More than any of them needs, so that each read is warm.
pub const AMPLE_CACHE_BYTES: usize = 2 << 30;
const SORTED_LOAD_BUDGET: u64 = 16 << 20;
const TABLE: TableDefinition<&Key, &Value> = TableDefinition::new("entries");

/// A value is its key, over and over.
pub fn value(key: &Key) -> Value {
    std::array::from_fn(|at| key[at % key.len()])
}

pub trait Contender: Sized {
    fn open(directory: &Path, cache_bytes: usize) -> Result<Self>;

    /// Puts each key, and commits.
    fn commit(&self, keys: &[Key]) -> Result<()>;

    /// Loads keys that ascend into an empty map, and commits.
    fn append(&self, keys: &[Key]) -> Result<()>;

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
    fn open(directory: &Path, cache_bytes: usize) -> Result<Self> {
        let third = cache_bytes as u64 / 3;
        let file = FileOptions::new().cache_bytes(third);
        let volume = Volume::with_store(FileStore::with_options(directory.join("treap"), file))?;
        let options = Options::new().memory_budget(2 * third);
        Ok(Self::open_in(&volume, "main", options)?)
    }

    fn append(&self, keys: &[Key]) -> Result<()> {
        self.set_memory_budget(SORTED_LOAD_BUDGET)?;
        let entry = |key: &Key| (ByteArray::new(*key), ByteArray::new(value(key)));
        Ok(self.append_sorted(keys.iter().map(entry))?)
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
    fn open(directory: &Path, cache_bytes: usize) -> Result<Self> {
        let mut builder = redb::Builder::new();
        Ok(builder
            .set_cache_size(cache_bytes)
            .create(directory.join("redb"))?)
    }

    fn append(&self, keys: &[Key]) -> Result<()> {
        let transaction = self.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        let mut cursor = table.upper_bound_mut(Bound::<&Key>::Unbounded)?;
        for key in keys {
            cursor.insert_before(key, &value(key))?;
        }
        cursor.close()?;
        drop(table);
        Ok(transaction.commit()?)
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
        self.compact(redb::CompactionMode::Maximum)?;
        Ok(directory.join("redb"))
    }
}

pub struct Lmdb(heed::Env, heed::Database<Bytes, Bytes>);

impl Contender for Lmdb {
    /// Its cache is the kernel's.
    fn open(directory: &Path, _: usize) -> Result<Self> {
        let mut options = heed::EnvOpenOptions::new();
        // SAFETY: nothing else touches the directory.
        let env = unsafe { options.map_size(8 * AMPLE_CACHE_BYTES).open(directory)? };
        let mut transaction = env.write_txn()?;
        let database = env.create_database(&mut transaction, None)?;
        transaction.commit()?;
        Ok(Self(env, database))
    }

    fn append(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        for key in keys {
            (self.1).put_with_flags(&mut transaction, heed::PutFlags::APPEND, key, &value(key))?;
        }
        Ok(transaction.commit()?)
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
