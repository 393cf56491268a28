//! The in-memory set: a map whose payloads are `()`.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;

use super::{Keys, TreapMap};
use crate::treap::{Comparison, Edit, Entry, Priority};

/// An ordered set in memory. Each method behaves as its namesake in [`TreapMap`] does.
///
/// ```
/// use treefall_engine::treap::TreapSet;
///
/// let primes = TreapSet::from_iter([7, 2, 5, 3]);
/// assert!(primes.range(3..).rev().eq(&[7, 5, 3]));
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct TreapSet<K>(TreapMap<K, ()>);

impl<K> TreapSet<K> {
    /// An empty set with the seed 0.
    pub fn new() -> Self {
        Self(TreapMap::new())
    }

    /// An empty set that draws its priorities from `seed`.
    pub fn with_seed(seed: u64) -> Self {
        Self(TreapMap::with_seed(seed))
    }

    /// How many keys there are.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The lowest key.
    pub fn first(&self) -> Option<&K> {
        self.0.first().map(|(key, ())| key)
    }

    /// The highest key.
    pub fn last(&self) -> Option<&K> {
        self.0.last().map(|(key, ())| key)
    }

    /// Every key, in order, from either end.
    pub fn iter(&self) -> Keys<'_, K> {
        Keys(self.0.iter())
    }

    /// Shows `visit` each key in order, until it returns an error.
    pub fn in_order_visit<E>(
        &self,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.in_order_visit(visit)
    }

    /// Shows `visit` each key, children before their parent, until it returns an error.
    pub fn post_order_visit<E>(
        &self,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.0.post_order_visit(visit)
    }

    /// Shows `decide` each key once, in order, and applies the edit that it returns.
    pub fn in_order_mutate<E>(
        &mut self,
        decide: impl FnMut(Entry<'_, K>) -> Result<Edit, E>,
    ) -> Result<(), E> {
        self.0.in_order_mutate(decide)
    }
}

impl<K: Ord> TreapSet<K> {
    /// Adds a key, and returns whether it is new.
    pub fn insert(&mut self, key: K) -> bool {
        self.0.insert(key, ()).is_none()
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(&mut self, key: K, priority: Priority) -> bool {
        self.0.insert_with_priority(key, (), priority).is_none()
    }

    /// Removes a key, and returns whether it was there.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.remove(key).is_some()
    }

    /// Whether the set has a key.
    pub fn contains<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.0.contains_key(key)
    }

    /// As [`contains`](Self::contains), showing `visit` each node from the root down.
    pub fn search<Q: Ord + ?Sized, E>(
        &self,
        key: &Q,
        visit: impl FnMut(Entry<'_, K>) -> Result<(), E>,
    ) -> Result<bool, E>
    where
        K: Borrow<Q>,
    {
        Ok(self.0.search(key, visit)?.is_some())
    }

    /// Changes a key's priority, and returns the one that it had.
    pub fn set_priority<Q: Ord + ?Sized>(&mut self, key: &Q, priority: Priority) -> Option<Priority>
    where
        K: Borrow<Q>,
    {
        self.0.set_priority(key, priority)
    }

    /// The keys in `range`, in order, from either end. An inverted range is empty.
    pub fn range<Q: Ord + ?Sized>(&self, range: impl RangeBounds<Q>) -> Keys<'_, K>
    where
        K: Borrow<Q>,
    {
        Keys(self.0.range(range))
    }

    /// Each key of either set, in order, with the set or sets that hold it.
    pub fn compare<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = Comparison<'a, K>> {
        self.0.compare(&other.0)
    }
}

impl<K> Default for TreapSet<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: fmt::Debug> fmt::Debug for TreapSet<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl<K: Ord> Extend<K> for TreapSet<K> {
    fn extend<I: IntoIterator<Item = K>>(&mut self, keys: I) {
        self.0.extend(keys.into_iter().map(|key| (key, ())));
    }
}

impl<K: Ord> FromIterator<K> for TreapSet<K> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        Self(keys.into_iter().map(|key| (key, ())).collect())
    }
}

impl<'a, K> IntoIterator for &'a TreapSet<K> {
    type Item = &'a K;
    type IntoIter = Keys<'a, K>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
