//! Loading entries that come in order, with no search, and in memory that does not grow with them.

use std::iter::Peekable;
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::map::{State, Writing};
use super::{PersistentTreapMap, PersistentTreapSet};
use crate::locks::Locks;
use crate::treap::tree::Cursor;
use crate::{Error, Result};

/// A commit of this much spreads the cost of its sync, and still fits in a processor's cache.
const COMMIT_BYTES_MAX: u64 = 8 << 20;

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Adds `entries`, whose keys ascend from above the map's last, and persists them.
    ///
    /// ```
    /// use treefall_engine::{store::MemoryStore, treap::PersistentTreapMap};
    ///
    /// let squares = PersistentTreapMap::with_store(MemoryStore::new())?;
    /// squares.append_sorted((0..1000u32).map(|number| (number, number * number)))?;
    /// assert_eq!(squares.last()?, Some((999, 998_001)));
    /// assert!(squares.append_sorted([(5, 25)]).is_err());
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    ///
    /// It builds the tree that inserting them would, several times as fast. **It commits as it
    /// goes,** each time that 8 MiB or half of the memory budget is dirty, and then evicts every
    /// node. Earlier changes are committed too. After an error or a crash the map has the entries up
    /// to some point, so a load can go on from [`last`](Self::last).
    ///
    /// A key that is out of order is [`Error::InvalidInput`]. The iterator runs under the map's
    /// lock, as a callback does.
    pub fn append_sorted(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<()> {
        let mut entries = entries.into_iter().peekable();
        loop {
            self.writing()?.append_some(&mut entries)?;
            self.persist()?;
            if entries.peek().is_none() {
                return Ok(());
            }
            self.evict_all()?;
        }
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Adds `keys`, which ascend from above the set's last, and persists them. See
    /// [`PersistentTreapMap::append_sorted`].
    pub fn append_sorted(&self, keys: impl IntoIterator<Item = K>) -> Result<()> {
        self.0.append_sorted(keys.into_iter().map(|key| (key, ())))
    }
}

impl<K, V, L: Locks> Writing<'_, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Appends one entry, and more until a commit is due.
    fn append_some(&mut self, entries: &mut Peekable<impl Iterator<Item = (K, V)>>) -> Result<()> {
        let Self { state, access, .. } = self;
        let State {
            tree,
            priorities,
            blobs,
            encoder,
            ..
        } = &mut **state;
        let due_bytes = COMMIT_BYTES_MAX.min(access.pager.budget.load(Relaxed) / 2);
        let mut cursor = Cursor::past_the_end(tree, access)?;
        for (key, payload) in entries {
            if cursor.parent().is_some_and(|last| last.key >= key) {
                let cause = "a key that is appended must be above every key in the map";
                return Err(Error::InvalidInput(cause.to_owned()));
            }
            let entry = encoder.admit(&access.pager.schema, &key, payload)?;
            let transfer = blobs.plan(&[], &entry.blobs, &[])?;
            cursor.append(entry.key, entry.payload, priorities.draw());
            blobs.apply(access, transfer);
            if access.pager.dirty.bytes.load(Relaxed) >= due_bytes {
                break;
            }
        }
        Ok(())
    }
}
