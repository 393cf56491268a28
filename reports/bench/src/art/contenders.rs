//! The radix tree and its peers, behind one interface. Each is used in the quickest way that it offers.

use std::path::Path;

use anyhow::{Context, Result};
use heed::types::Bytes;
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use treefall_engine::art::{self, Art, Durability};
use treefall_engine::store::FileOptions;

/// More than any of them needs for the largest run, so that each read is warm.
pub const AMPLE_CACHE_BYTES: usize = 2 << 30;

const TABLE: TableDefinition<&[u8], &[u8]> = TableDefinition::new("paths");

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Engine {
    Art,

    Holt,
    Redb,
    Lmdb,
}

impl Engine {
    pub fn name(self) -> &'static str {
        match self {
            Self::Art => "art",
            Self::Holt => "holt",
            Self::Redb => "redb",
            Self::Lmdb => "LMDB",
        }
    }

    /// What a put survives when it is not synced. LMDB hands each to the operating system.
    pub fn unsynced(self) -> Durability {
        match self {
            Self::Lmdb => Durability::Written,
            _ => Durability::Buffered,
        }
    }

    pub fn open(
        self,
        directory: &Path,
        durability: Durability,
        cache_bytes: usize,
    ) -> Result<Box<dyn Contender>> {
        let sync = durability == Durability::Synced;
        Ok(match self {
            Self::Art => {
                let share = cache_bytes as u64 / 8;
                let file = FileOptions::new().cache_bytes(share.min(16 << 20));
                let options = art::Options::new().file(file).memory_budget(7 * share);
                Box::new(Art::open_with(directory, options.durability(durability))?)
            }
            Self::Holt => {
                let mut config = holt::TreeConfig::new(directory);
                config.durability = holt::Durability::Wal { sync };
                config.buffer_pool_size = cache_bytes / (512 << 10);
                Box::new(holt::Tree::open(config)?)
            }
            Self::Redb => {
                let mut builder = redb::Builder::new();
                let database = builder
                    .set_cache_size(cache_bytes)
                    .create(directory.join("redb"))?;
                Box::new(Redb { database, sync })
            }
            Self::Lmdb => {
                let mut options = heed::EnvOpenOptions::new();
                options.map_size(8 * AMPLE_CACHE_BYTES);
                // SAFETY: nothing else touches the directory, and no run has to outlive a crash.
                let env = unsafe {
                    if !sync {
                        options.flags(heed::EnvFlags::NO_SYNC);
                    }
                    options.open(directory)?
                };
                let mut transaction = env.write_txn()?;
                let database = env.create_database(&mut transaction, None)?;
                transaction.commit()?;
                Box::new(Lmdb { env, database })
            }
        })
    }
}

pub trait Contender: Sync {
    /// One put, committed by itself.
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()>;

    /// Makes all that has been put durable, in the main structure.
    fn settle(&self) -> Result<()>;

    /// The sum of the first bytes of the keys' values.
    fn get_all(&self, keys: &[Vec<u8>]) -> Result<u64>;

    /// The total length of the names under `prefix`, rolled up at `/`.
    fn list(&self, prefix: &[u8]) -> Result<usize>;
}

fn sum(keys: &[Vec<u8>], mut first_byte: impl FnMut(&[u8]) -> Result<Option<u8>>) -> Result<u64> {
    let byte = |key: &Vec<u8>| Ok(u64::from(first_byte(key)?.context("a key is lost")?));
    keys.iter().map(byte).sum()
}

/// Lists in a B-tree, by seeking past each common prefix. `seek` gives the first key from a bound.
fn list_by_seeking(
    prefix: &[u8],
    mut seek: impl FnMut(&mut Vec<u8>) -> Result<bool>,
) -> Result<usize> {
    let (mut key, mut total) = (prefix.to_vec(), 0);
    while seek(&mut key)? && key.starts_with(prefix) {
        match key[prefix.len()..].iter().position(|&byte| byte == b'/') {
            Some(place) => {
                key.truncate(prefix.len() + place);
                key.push(b'/' + 1);
                total += key.len();
            }
            None => {
                total += key.len();
                key.push(0);
            }
        }
    }
    Ok(total)
}

impl Contender for Art {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(Art::put(self, key, value).map(drop)?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.checkpoint()?)
    }

    fn get_all(&self, keys: &[Vec<u8>]) -> Result<u64> {
        sum(keys, |key| Ok(self.get(key)?.map(|value| value[0])))
    }

    fn list(&self, prefix: &[u8]) -> Result<usize> {
        let entries = self.range().prefix(prefix).delimiter(b'/').into_iter();
        entries.map(|entry| Ok(entry?.name().len())).sum()
    }
}

impl Contender for holt::Tree {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(holt::Tree::put(self, key, value)?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.checkpoint()?)
    }

    fn get_all(&self, keys: &[Vec<u8>]) -> Result<u64> {
        sum(keys, |key| Ok(self.get(key)?.map(|value| value[0])))
    }

    fn list(&self, prefix: &[u8]) -> Result<usize> {
        let length = |entry| match entry? {
            holt::KeyRangeEntry::Key { key: name, .. }
            | holt::KeyRangeEntry::CommonPrefix(name) => Ok(name.len()),
            _ => anyhow::bail!("holt listed an entry of an unknown kind"),
        };
        self.scan_keys(prefix)
            .delimiter(b'/')
            .into_iter()
            .map(length)
            .sum()
    }
}

struct Redb {
    database: redb::Database,
    sync: bool,
}

impl Contender for Redb {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut transaction = self.database.begin_write()?;
        if !self.sync {
            transaction.set_durability(redb::Durability::None)?;
        }
        transaction.open_table(TABLE)?.insert(key, value)?;
        Ok(transaction.commit()?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.database.begin_write()?.commit()?)
    }

    fn get_all(&self, keys: &[Vec<u8>]) -> Result<u64> {
        let table = self.database.begin_read()?.open_table(TABLE)?;
        sum(keys, |key| {
            Ok(table.get(key)?.map(|value| value.value()[0]))
        })
    }

    fn list(&self, prefix: &[u8]) -> Result<usize> {
        let table = self.database.begin_read()?.open_table(TABLE)?;
        list_by_seeking(prefix, |key| {
            let found = table.range(&key[..]..)?.next().transpose()?;
            Ok(found
                .map(|(found, _)| found.value().clone_into(key))
                .is_some())
        })
    }
}

struct Lmdb {
    env: heed::Env,
    database: heed::Database<Bytes, Bytes>,
}

impl Contender for Lmdb {
    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let mut transaction = self.env.write_txn()?;
        self.database.put(&mut transaction, key, value)?;
        Ok(transaction.commit()?)
    }

    fn settle(&self) -> Result<()> {
        Ok(self.env.force_sync()?)
    }

    fn get_all(&self, keys: &[Vec<u8>]) -> Result<u64> {
        let transaction = self.env.read_txn()?;
        sum(keys, |key| {
            Ok(self.database.get(&transaction, key)?.map(|value| value[0]))
        })
    }

    fn list(&self, prefix: &[u8]) -> Result<usize> {
        let transaction = self.env.read_txn()?;
        list_by_seeking(prefix, |key| {
            let found = self
                .database
                .get_greater_than_or_equal_to(&transaction, key)?;
            Ok(found.map(|(found, _)| found.clone_into(key)).is_some())
        })
    }
}
