//! Treaps that have a file to themselves.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::map::SOLE_ROOT;
use super::{Options, PersistentTreapMap, PersistentTreapSet};
use crate::{Result, Volume};

impl<K, V> PersistentTreapMap<K, V>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Opens the map in the file at `path`, or creates it. See [`Volume::open`].
    ///
    /// ```
    /// use treefall_engine::treap::PersistentTreapMap;
    ///
    /// # let directory = tempfile::tempdir()?;
    /// # let path = directory.path().join("heights.treefall");
    /// let heights = PersistentTreapMap::open(&path)?;
    /// heights.insert("birch".to_owned(), 18u32)?;
    /// heights.persist()?;
    /// drop(heights);
    ///
    /// let heights = PersistentTreapMap::<String, u32>::open(&path)?;
    /// assert_eq!(heights.get("birch")?, Some(18));
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_in(&Volume::open(path)?, SOLE_ROOT, Options::new())
    }

    /// Opens the map in the file at `path` for reading. See [`Volume::open_read_only`].
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_in(&Volume::open_read_only(path)?, SOLE_ROOT, Options::new())
    }
}

impl<K: Ord + Serialize + DeserializeOwned> PersistentTreapSet<K> {
    /// Opens the set in the file at `path`, or creates it. See [`Volume::open`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_in(&Volume::open(path)?, SOLE_ROOT, Options::new())
    }

    /// Opens the set in the file at `path` for reading. See [`Volume::open_read_only`].
    pub fn open_read_only(path: impl AsRef<Path>) -> Result<Self> {
        Self::open_in(&Volume::open_read_only(path)?, SOLE_ROOT, Options::new())
    }
}
