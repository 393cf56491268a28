//! The persistent set: a map whose payloads are `()`.

use std::any::Any;
use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::map::SOLE_ROOT;
use super::{Options, PersistentTreapMap, Stats};
use crate::locks::{LockId, Locks, StdLocks};
use crate::store::ObjectStore;
use crate::treap::{Comparison, Edit, Entry, Priority};
use crate::volume::{Participant, Prepared, Warrant};
use crate::{Counters, Error, Persist, Result, RootKind, Volume};

/// An ordered set on a store. It keeps the promises of [`PersistentTreapMap`], and each method
/// behaves as its namesake there does.
///
/// ```
/// use treefall_engine::{store::MemoryStore, treap::PersistentTreapSet};
///
/// let seen = PersistentTreapSet::with_store(MemoryStore::new())?;
/// assert!(seen.insert(42u64)?);
/// seen.persist()?;
/// seen.evict_all()?;
/// assert!(seen.contains(&42)?);
/// # Ok::<(), treefall_engine::Error>(())
/// ```
pub struct PersistentTreapSet<K, L: Locks = StdLocks>(pub(super) PersistentTreapMap<K, (), L>);

impl<K: Ord + Serialize + DeserializeOwned> PersistentTreapSet<K> {
    /// Opens the set that has `store` to itself, under the root `"main"`.
    pub fn with_store(store: impl ObjectStore) -> Result<Self> {
        Self::open_in(&Volume::with_store(store)?, SOLE_ROOT, Options::new())
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Opens the set called `name` in `volume`. In a writable volume a new name is an empty set.
    pub fn open_in(volume: &Volume<L>, name: &str, options: Options) -> Result<Self> {
        PersistentTreapMap::open_as(volume, name, RootKind::TreapSet, options).map(Self)
    }

    /// A read-only set that stays as this one was at its last commit.
    pub fn snapshot(&self) -> Result<Self> {
        self.0.snapshot().map(Self)
    }

    /// The volume that the set lives in.
    pub fn volume(&self) -> &Volume<L> {
        self.0.volume()
    }

    /// Commits every change since the last commit, atomically and durably.
    pub fn persist(&self) -> Result<()> {
        self.0.persist()
    }

    /// How many keys there are.
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a key, and returns whether it is new. Adding one that is there leaves nothing to write.
    pub fn insert(&self, key: K) -> Result<bool> {
        self.0.writing()?.add_key(key, None)
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(&self, key: K, priority: Priority) -> Result<bool> {
        self.0.writing()?.add_key(key, Some(priority))
    }

    /// Removes a key, and returns whether it was there.
    pub fn remove<Q: Ord + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        Ok(self.0.remove(key)?.is_some())
    }

    /// Changes a key's priority, and returns the one that it had.
    pub fn set_priority<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        priority: Priority,
    ) -> Result<Option<Priority>>
    where
        K: Borrow<Q>,
    {
        self.0.set_priority(key, priority)
    }

    /// Whether the set has a key.
    pub fn contains<Q: Ord + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(key)
    }

    /// As [`contains`](Self::contains), showing `visit` each node from the root down.
    pub fn search<Q: Ord + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<bool, E>
    where
        K: Borrow<Q>,
    {
        Ok(self.0.search(key, visit)?.is_some())
    }

    /// The lowest key.
    pub fn first(&self) -> Result<Option<K>>
    where
        K: Clone,
    {
        Ok(self.0.first()?.map(|(key, ())| key))
    }

    /// The highest key.
    pub fn last(&self) -> Result<Option<K>>
    where
        K: Clone,
    {
        Ok(self.0.last()?.map(|(key, ())| key))
    }

    /// Every key, in order, from either end.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Result<K>>
    where
        K: Clone,
    {
        self.range::<K, _>(..)
    }

    /// The keys in `range`, in order, from either end. An inverted range is empty.
    pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = Result<K>>
    where
        K: Borrow<Q> + Clone,
    {
        self.0.range(range).map(|entry| Ok(entry?.0))
    }

    /// Shows `visit` each key in order, until it returns an error.
    pub fn in_order_visit<E: From<Error>>(
        &self,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.in_order_visit(visit)
    }

    /// Shows `visit` each resident key in order.
    pub fn in_memory_visit<E: From<Error>>(
        &self,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.in_memory_visit(visit)
    }

    /// Shows `visit` each resident key, children before their parent.
    pub fn post_order_visit<E: From<Error>>(
        &self,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.post_order_visit(visit)
    }

    /// Shows `decide` each key once, in order, and applies the edit that it returns.
    pub fn in_order_mutate<E: From<Error>>(
        &self,
        decide: impl FnMut(Entry<'_, K>) -> Result<Edit, E>,
    ) -> Result<(), E> {
        self.0.in_order_mutate(decide)
    }

    /// Shows `visit` each key of either set, in order, with the set or sets that hold it.
    pub fn compare<E: From<Error>>(
        &self,
        other: &Self,
        visit: impl FnMut(Comparison<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.compare(&other.0, visit)
    }

    /// Evicts the node of `key` and the nodes below it.
    pub fn evict_subtree<Q: Ord + ?Sized>(&self, key: &Q) -> Result<u64>
    where
        K: Borrow<Q>,
    {
        self.0.evict_subtree(key)
    }

    /// Evicts every clean node.
    pub fn evict_all(&self) -> Result<u64> {
        self.0.evict_all()
    }

    /// Evicts the clean nodes that have not been used for longer than `age`.
    pub fn evict_older_than(&self, age: Duration) -> Result<u64> {
        self.0.evict_older_than(age)
    }

    /// Evicts the least recently used `percent` (0 to 100) of the clean nodes.
    pub fn evict_oldest(&self, percent: u8) -> Result<u64> {
        self.0.evict_oldest(percent)
    }

    /// Sets the most that the set keeps in memory.
    pub fn set_memory_budget(&self, bytes: u64) -> Result<()> {
        self.0.set_memory_budget(bytes)
    }

    /// What the set holds in memory.
    pub fn stats(&self) -> Result<Stats> {
        self.0.stats()
    }

    /// The set's memory and its cache's hits. It takes no lock, and reads nothing from the store.
    pub fn counters(&self) -> Counters {
        self.0.counters()
    }
}

impl<K: Serialize + DeserializeOwned, L: Locks> Persist for PersistentTreapSet<K, L> {}

impl<K: Serialize + DeserializeOwned, L: Locks> Participant for PersistentTreapSet<K, L> {
    fn locks(&self, warrant: &Warrant) -> (LockId, Option<&dyn Any>) {
        self.0.locks(warrant)
    }

    fn prepare(&self, warrant: &Warrant) -> Result<Box<dyn Prepared + '_>> {
        self.0.prepare(warrant)
    }
}

impl<K, L: Locks> fmt::Debug for PersistentTreapSet<K, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PersistentTreapSet").field(&self.0).finish()
    }
}
