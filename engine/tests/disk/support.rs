//! The three engines behind one type.

use std::path::Path;

use treefall_engine::art::{self, Art, Durability};
use treefall_engine::store::{FileOptions, FileStore};
use treefall_engine::treap::{self, PersistentTreapMap};
use treefall_engine::xtree::{self, DurableXTree, Rect};
use treefall_engine::{Result, Volume};

use crate::small_disk::SmallDisk;

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Treap,
    XTree,
    Art(Durability),
}

pub const KINDS: [Kind; 5] = [
    Kind::Treap,
    Kind::XTree,
    Kind::Art(Durability::Synced),
    Kind::Art(Durability::Written),
    Kind::Art(Durability::Buffered),
];

pub const ENGINES: [Kind; 3] = [Kind::Treap, Kind::XTree, Kind::Art(Durability::Synced)];

/// A map from numbers to text.
#[allow(clippy::large_enum_variant, reason = "a test has one")]
pub enum Store {
    Treap(PersistentTreapMap<u32, String>),
    XTree(DurableXTree<(u32, String)>),
    Art(Art),
}

impl Kind {
    pub fn open(self, disk: &SmallDisk) -> Result<Store> {
        self.open_at(&disk.path("store"), disk.options())
    }

    /// Reads and checks all that is stored at `path`.
    pub fn verify(self, path: &Path) -> Result<()> {
        match self {
            Self::Art(_) => Art::verify(path, art::Options::new()).map(drop),
            _ => Volume::verify_file(&FileStore::new(path)).map(drop),
        }
    }

    pub fn open_at(self, path: &Path, file: FileOptions) -> Result<Store> {
        let volume = || Volume::with_store(FileStore::with_options(path, file.clone()));
        Ok(match self {
            Self::Treap => {
                let options = treap::Options::new().seed(1);
                Store::Treap(PersistentTreapMap::open_in(&volume()?, "main", options)?)
            }
            Self::XTree => Store::XTree(DurableXTree::open_in(
                &volume()?,
                "main",
                xtree::Options::new(2),
            )?),
            Self::Art(durability) => {
                let options = art::Options::new().durability(durability);
                Store::Art(Art::open_with(path, options.file(file))?)
            }
        })
    }
}

fn point(key: u32) -> [f64; 2] {
    [key / 64, key % 64].map(f64::from)
}

impl Store {
    /// Adds a key that it does not have.
    pub fn put(&self, key: u32, bytes: usize) -> Result<()> {
        let value = "v".repeat(bytes);
        match self {
            Self::Treap(map) => map.insert(key, value).map(drop),
            Self::XTree(index) => index.insert(Rect::point(&point(key)), (key, value)),
            Self::Art(art) => art.put(key.to_be_bytes(), value).map(drop),
        }
    }

    pub fn delete(&self, key: u32) -> Result<()> {
        match self {
            Self::Treap(map) => map.remove(&key).map(drop),
            Self::XTree(index) => index.remove(Rect::point(&point(key)), |_| true).map(drop),
            Self::Art(art) => art.delete(key.to_be_bytes()).map(drop),
        }
    }

    /// Adds the entries that have a size, deletes the others, and commits, all or nothing.
    pub fn transact(&self, changes: &[(u32, Option<usize>)]) -> Result<()> {
        let mut changes =
            (changes.iter()).map(|&(key, bytes)| (key, bytes.map(|it| "v".repeat(it))));
        match self {
            Self::Treap(map) => map.transaction(|map| {
                changes.try_for_each(|(key, value)| match value {
                    Some(value) => map.insert(key, value).map(drop),
                    None => map.remove(&key).map(drop),
                })
            }),
            Self::XTree(index) => index.transaction(|index| {
                changes.try_for_each(|(key, value)| match value {
                    Some(value) => index.insert(Rect::point(&point(key)), (key, value)),
                    None => index.remove(Rect::point(&point(key)), |_| true).map(drop),
                })
            }),
            Self::Art(art) => {
                art.transaction(|art| {
                    changes.try_for_each(|(key, value)| match value {
                        Some(value) => art.put(key.to_be_bytes(), value).map(drop),
                        None => art.delete(key.to_be_bytes()).map(drop),
                    })
                })?;
                art.sync()
            }
        }
    }

    pub fn commit(&self) -> Result<()> {
        match self {
            Self::Treap(map) => map.persist(),
            Self::XTree(index) => index.persist(),
            Self::Art(art) => art.sync(),
        }
    }

    pub fn compact(&self) -> Result<()> {
        match self {
            Self::Treap(map) => map.volume().compact(),
            Self::XTree(index) => index.volume().compact(),
            Self::Art(art) => art.compact(),
        }
    }

    /// Reads every entry.
    pub fn keys(&self) -> Result<Vec<u32>> {
        let mut keys: Vec<u32> = match self {
            Self::Treap(map) => map
                .iter()
                .map(|entry| Ok(entry?.0))
                .collect::<Result<_>>()?,
            Self::XTree(index) => (index.read()?.iter())
                .map(|entry| Ok(entry?.payload().0))
                .collect::<Result<_>>()?,
            Self::Art(art) => (art.range().into_iter())
                .map(|entry| Ok(u32::from_be_bytes(entry?.name().try_into().unwrap())))
                .collect::<Result<_>>()?,
        };
        keys.sort_unstable();
        Ok(keys)
    }
}
