//! A persistent set in a transaction.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{MapTransaction, PersistentTreapSet};
use crate::locks::{Locks, StdLocks};
use crate::treap::Priority;
use crate::volume::{Commit, Member, Part, Prepared, TransactionId, Warrant};
use crate::{Error, Persist, Result};

/// A [`PersistentTreapSet`] in a [transaction](crate::Volume::transaction).
///
/// Each method behaves as its namesake on the set does, and sees the transaction's own changes. One
/// that fails has changed nothing, so the transaction may go on.
pub struct SetTransaction<'a, K: DeserializeOwned, L: Locks = StdLocks>(
    MapTransaction<'a, K, (), L>,
);

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Lets `body` read and change the set, and then commits all of its changes or none. See
    /// [`Volume::transaction`](crate::Volume::transaction).
    pub fn transaction<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&mut SetTransaction<'_, K, L>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.volume().transaction(self, body)
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> SetTransaction<'_, K, L> {
    /// How many keys there are.
    pub fn len(&self) -> u64 {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether the set has a key.
    pub fn contains<Q: Ord + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(key)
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

    /// Adds a key, and returns whether it is new.
    pub fn insert(&mut self, key: K) -> Result<bool> {
        self.0.change(|writing| writing.add_key(key, None))
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(&mut self, key: K, priority: Priority) -> Result<bool> {
        (self.0).change(|writing| writing.add_key(key, Some(priority)))
    }

    /// Removes a key, and returns whether it was there.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        Ok(self.0.remove(key)?.is_some())
    }
}

impl<'a, K: Serialize + DeserializeOwned, L: Locks> Member for &'a PersistentTreapSet<K, L> {
    type Part = SetTransaction<'a, K, L>;

    fn structure(&self, _: &Warrant) -> &dyn Persist {
        *self
    }

    fn begin(&self, transaction: TransactionId) -> Result<Self::Part> {
        (&self.0).begin(transaction).map(SetTransaction)
    }
}

impl<K: Serialize + DeserializeOwned, L: Locks> Part for SetTransaction<'_, K, L> {
    fn transaction(&self, warrant: &Warrant) -> TransactionId {
        self.0.transaction(warrant)
    }
}

impl<K: Serialize + DeserializeOwned, L: Locks> Prepared for SetTransaction<'_, K, L> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        self.0.write(commit)
    }

    fn committed(&mut self) {
        self.0.committed();
    }
}

impl<K: DeserializeOwned, L: Locks> fmt::Debug for SetTransaction<'_, K, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SetTransaction").field(&self.0).finish()
    }
}
