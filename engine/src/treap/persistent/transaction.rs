//! A persistent map in a transaction.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::map::{State, Writing};
use super::persist::Persisting;
use super::range::Range;
use crate::hooks::Bug;
use crate::locks::{Locks, StdLocks};
use crate::treap::priority::{Priorities, StreamPosition};
use crate::treap::tree::Side;
use crate::treap::{Edit, Entry, Priority};
use crate::volume::{Commit, Member, Part, Prepared, TransactionId, Warrant};
use crate::{BlobId, Error, Persist, Result};

/// A [`PersistentTreapMap`] in a [transaction](crate::Volume::transaction).
///
/// Each method behaves as its namesake on the map does, and sees the transaction's own changes. One
/// that fails has changed nothing, so the transaction may go on.
pub struct MapTransaction<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks = StdLocks> {
    persisting: Persisting<'a, K, V, L>,
    /// Where the priorities stood at the start. The tree and the blobs keep their own way back.
    position: StreamPosition,
    transaction: TransactionId,
    is_committed: bool,
}

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    /// Lets `body` read and change the map, and then commits all of its changes or none. See
    /// [`Volume::transaction`](crate::Volume::transaction).
    ///
    /// ```
    /// use treefall_engine::{Error, store::MemoryStore, treap::PersistentTreapMap};
    ///
    /// let visits = PersistentTreapMap::<String, u64>::with_store(MemoryStore::new())?;
    /// visits.transaction(|visits| {
    ///     let count = visits.get("home")?.unwrap_or(0);
    ///     visits.insert("home".to_owned(), count + 1)
    /// })?;
    /// assert_eq!(visits.get("home")?, Some(1));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn transaction<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&mut MapTransaction<'_, K, V, L>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.volume().transaction(self, body)
    }
}

/// Reads.
impl<K, V, L: Locks> MapTransaction<'_, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    /// How many entries there are.
    pub fn len(&self) -> u64 {
        self.state().tree.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A key's payload.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.get_with(key, |entry| entry.payload().clone())
    }

    /// What `read` makes of a key's entry.
    pub fn get_with<Q: Ord + ?Sized, T>(
        &self,
        key: &Q,
        read: impl FnOnce(Entry<'_, K, V>) -> T,
    ) -> Result<Option<T>>
    where
        K: Borrow<Q>,
    {
        (self.map()).counted(|access| self.state().get_with(access, key, read))
    }

    /// Whether the map has a key.
    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        Ok(self.get_with(key, |_| ())?.is_some())
    }

    /// The entry with the lowest key.
    pub fn first(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        (self.map()).counted(|access| self.state().extreme(access, Side::Left))
    }

    /// The entry with the highest key.
    pub fn last(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
    {
        (self.map()).counted(|access| self.state().extreme(access, Side::Right))
    }

    /// Every entry, in order of key, from either end.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Result<(K, V)>>
    where
        K: Clone,
    {
        self.range::<K, _>(..)
    }

    /// The entries in `range`, in order of key, from either end. An inverted range is empty.
    pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = Result<(K, V)>>
    where
        K: Borrow<Q> + Clone,
    {
        Range::new(self.map(), Some(self.state()), range)
    }

    /// The contents of a blob of this map.
    pub fn read_blob(&self, blob: BlobId) -> Result<Vec<u8>> {
        self.state().blobs.read(self.map().volume().store(), blob)
    }

    fn map(&self) -> &PersistentTreapMap<K, V, L> {
        self.persisting.writing.map
    }

    fn state(&self) -> &State<K, V> {
        &self.persisting.writing.state
    }
}

/// Changes.
impl<'a, K, V, L: Locks> MapTransaction<'a, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    /// Sets a key's payload, and returns the one that it had.
    pub fn insert(&mut self, key: K, payload: V) -> Result<Option<V>> {
        self.change(|writing| writing.put(key, payload, None))
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(
        &mut self,
        key: K,
        payload: V,
        priority: Priority,
    ) -> Result<Option<V>> {
        self.change(|writing| writing.put(key, payload, Some(priority)))
    }

    /// Removes a key, and returns its payload.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.change(|writing| writing.edit(key, |_| Edit::remove()))
    }

    /// Replaces a key's payload with what `update` makes of it, and returns the old one. It does
    /// nothing to a key that is not there.
    pub fn update<Q: Ord + ?Sized>(
        &mut self,
        key: &Q,
        update: impl FnOnce(&V) -> V,
    ) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.change(|writing| writing.edit(key, |it| Edit::keep().payload(update(it.payload()))))
    }

    /// Makes a blob, for a payload to own by holding its id. After a rollback the id means nothing.
    pub fn create_blob(&mut self, contents: Vec<u8>) -> Result<BlobId> {
        self.change(|writing| writing.create_blob(contents))
    }

    /// Gives up a blob that no entry owns.
    pub fn trash_blob(&mut self, blob: BlobId) -> Result<()> {
        self.change(|writing| writing.trash_blob(blob))
    }

    /// Runs one operation, which has a stamp of its own and ends within the budget.
    pub(super) fn change<T>(
        &mut self,
        change: impl FnOnce(&mut Writing<'a, K, V, L>) -> Result<T>,
    ) -> Result<T> {
        let writing = &mut self.persisting.writing;
        writing.map.pager.check_order()?;
        writing.restamp();
        let result = change(writing);
        writing.state.keep_budget(&writing.access);
        result
    }
}

impl<'a, K, V, L: Locks> Member for &'a PersistentTreapMap<K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Clone + Serialize + DeserializeOwned,
{
    type Part = MapTransaction<'a, K, V, L>;

    fn structure(&self, _: &Warrant) -> &dyn Persist {
        *self
    }

    fn begin(&self, transaction: TransactionId) -> Result<Self::Part> {
        let mut writing = self.writing()?;
        writing.state.tree.begin_undo();
        writing.state.blobs.begin_undo();
        Ok(MapTransaction {
            position: writing.state.priorities.position(),
            persisting: Persisting::new(writing),
            transaction,
            is_committed: false,
        })
    }
}

impl<K, V, L: Locks> Part for MapTransaction<'_, K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn transaction(&self, _: &Warrant) -> TransactionId {
        self.transaction
    }
}

impl<K, V, L: Locks> Prepared for MapTransaction<'_, K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        let hooks = self.persisting.writing.access.hooks;
        self.is_committed = hooks.planted(Bug::KeepFailedTransaction);
        self.persisting.write(commit)
    }

    fn committed(&mut self) {
        self.is_committed = true;
        self.persisting.committed();
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Drop for MapTransaction<'_, K, V, L> {
    fn drop(&mut self) {
        self.persisting.writing.restamp();
        let Writing { map, state, access } = &mut self.persisting.writing;
        // It has keys and payloads, whose destructors may panic, so it goes when all else is done.
        let mut undo = state.tree.undo.take();
        match &mut undo {
            Some(undo) if !self.is_committed => {
                state.tree.roll_back(undo, &*access);
                state.priorities = Priorities::resume(self.position);
                let created = state.blobs.roll_back(access);
                if !created.is_empty() {
                    map.root.release(created.into_iter().map(BlobId::object));
                }
            }
            _ => {
                state.tree.end_undo();
                state.blobs.end_undo();
            }
        }
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> fmt::Debug
    for MapTransaction<'_, K, V, L>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Writing { map, state, .. } = &self.persisting.writing;
        f.debug_struct("MapTransaction")
            .field("root", &map.root.name)
            .field("len", &state.tree.len)
            .finish_non_exhaustive()
    }
}
