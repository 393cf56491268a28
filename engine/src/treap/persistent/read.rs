//! The persistent map's operations under the read lock.

use std::borrow::Borrow;
use std::ops::RangeBounds;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::map::State;
use super::pager::{Access, Link, Stored};
use super::range::Range;
use crate::locks::{self, Locks, take_together};
use crate::treap::tree::{Held, InOrder, Merge, PostOrder, Side};
use crate::treap::{Comparison, Entry};
use crate::{BlobId, Error, Result};

/// Searches. Each leaves the path that it took in memory, as far as the budget allows.
impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// A key's payload.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.get_with(key, |entry| entry.payload().clone())
    }

    /// What `read` makes of a key's entry. Unlike [`get`](Self::get), this clones nothing.
    pub fn get_with<Q: Ord + ?Sized, T>(
        &self,
        key: &Q,
        read: impl FnOnce(Entry<'_, K, V>) -> T,
    ) -> Result<Option<T>>
    where
        K: Borrow<Q>,
    {
        self.searching(|state, access| state.get_with(access, key, read))
    }

    /// Whether the map has a key.
    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> Result<bool>
    where
        K: Borrow<Q>,
    {
        Ok(self.get_with(key, |_| ())?.is_some())
    }

    /// As [`get`](Self::get), showing `visit` each node from the root down. An error stops it.
    pub fn search<Q: Ord + ?Sized, E: From<Error>>(
        &self,
        key: &Q,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<Option<V>, E>
    where
        K: Borrow<Q>,
        V: Clone,
    {
        self.searching(|state, access| {
            let found = state.tree.trace(access, key, |node| visit(node.entry()))?;
            Ok(found.map(|found| found.map(|node| node.payload.clone())))
        })?
    }

    /// The entry with the lowest key.
    pub fn first(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
        V: Clone,
    {
        self.searching(|state, access| state.extreme(access, Side::Left))
    }

    /// The entry with the highest key.
    pub fn last(&self) -> Result<Option<(K, V)>>
    where
        K: Clone,
        V: Clone,
    {
        self.searching(|state, access| state.extreme(access, Side::Right))
    }

    fn searching<T>(
        &self,
        search: impl FnOnce(&State<K, V>, &Access<'_>) -> Result<T>,
    ) -> Result<T> {
        let _afterwards = Searching(self);
        let state = self.state.read()?;
        self.counted(|access| search(&state, access))
    }
}

impl<K: Ord + DeserializeOwned, V: DeserializeOwned> State<K, V> {
    #[inline]
    pub(super) fn get_with<Q: Ord + ?Sized, T>(
        &self,
        access: &Access<'_>,
        key: &Q,
        read: impl FnOnce(Entry<'_, K, V>) -> T,
    ) -> Result<Option<T>>
    where
        K: Borrow<Q>,
    {
        let found = self.tree.find(access, key)?;
        Ok(found.map(|node| read(node.entry())))
    }

    pub(super) fn extreme(&self, access: &Access<'_>, side: Side) -> Result<Option<(K, V)>>
    where
        K: Clone,
        V: Clone,
    {
        Ok(self.tree.extreme(access, side)?.map(owned))
    }
}

/// Outlives a search's read lock. However the search ends, in a panic too, it keeps the budget.
struct Searching<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks>(
    &'a PersistentTreapMap<K, V, L>,
);

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Drop for Searching<'_, K, V, L> {
    fn drop(&mut self) {
        let Self(map) = self;
        // A reader never waits for other readers. If any are at work the tree stays over budget by
        // this path, and searches hydrate nothing more until one of them finds the lock free.
        if map.pager.is_over_budget()
            && let Some(mut state) = map.state.try_write()
        {
            state.keep_budget(&map.access());
        }
    }
}

/// Walks. Each leaves what is resident as it was, and holds one path of evicted nodes at a time.
impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Shows `visit` each entry in order of key, until it returns an error. Writers wait meanwhile.
    pub fn in_order_visit<E: From<Error>>(
        &self,
        visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.visit(|root| InOrder::hybrid(root, Side::Left), visit)
    }

    /// As [`in_order_visit`](Self::in_order_visit), for the resident entries alone. It does no I/O.
    pub fn in_memory_visit<E: From<Error>>(
        &self,
        visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        self.visit(|root| InOrder::resident(root), visit)
    }

    /// Shows `visit` each resident entry, children before their parent. It does no I/O.
    pub fn post_order_visit<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let state = self.state.read()?;
        PostOrder::resident(&state.tree.root).try_for_each(|node| visit(node.entry()))
    }

    /// Shows `visit` each key of either map, in order, with the map or maps that hold it.
    pub fn compare<E: From<Error>>(
        &self,
        other: &Self,
        mut visit: impl FnMut(Comparison<'_, K, V, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut locks = vec![self.state.raw(), other.state.raw()];
        locks.dedup_by_key(|lock| lock.id());
        let _group = take_together(&locks, locks::Access::Read)?;
        let this_state = self.state.read()?;
        let other_state = (locks.len() > 1).then(|| other.state.read()).transpose()?;
        let other_state = other_state.as_ref().unwrap_or(&this_state);
        let (this_access, other_access) = (self.access(), other.access());
        let mut merge = Merge::new(&this_state.tree.root, &other_state.tree.root);
        self.pager.check_order().and(other.pager.check_order())?;
        let mut nodes = (None, None);
        loop {
            nodes = merge.next(&this_access, &other_access, nodes)?;
            let this = nodes.0.as_ref().map(|node| node.entry());
            let other = nodes.1.as_ref().map(|node| node.entry());
            match Comparison::of(this, other) {
                Some(comparison) => visit(comparison)?,
                None => return Ok(()),
            }
        }
    }

    /// Every entry, in order of key, from either end. See [`range`](Self::range).
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Result<(K, V)>>
    where
        K: Clone,
        V: Clone,
    {
        self.range::<K, _>(..)
    }

    /// The entries in `range`, in order of key, from either end. An inverted range is empty.
    ///
    /// The iterator holds no lock between items, so the map can be changed while it is in use. It
    /// then gives each key at most once, and each key that was there throughout. For a fixed state,
    /// iterate over a [`snapshot`](Self::snapshot). It ends after giving an error.
    pub fn range<Q: Ord + ?Sized, R: RangeBounds<Q>>(
        &self,
        range: R,
    ) -> impl DoubleEndedIterator<Item = Result<(K, V)>>
    where
        K: Borrow<Q> + Clone,
        V: Clone,
    {
        Range::new(self, None, range)
    }

    /// The contents of a blob of this map. An id that was kept after its blob was freed is
    /// [`Error::NoSuchObject`]; one that came from another store means nothing here.
    pub fn read_blob(&self, blob: BlobId) -> Result<Vec<u8>> {
        (self.state.read()?.blobs).read(self.root.volume.store(), blob)
    }

    fn visit<E: From<Error>>(
        &self,
        start: impl FnOnce(&Link<K, V>) -> InOrder<'_, K, V, Stored>,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let state = self.state.read()?;
        let access = self.access();
        self.pager.check_order()?;
        let (mut walk, mut last) = (start(&state.tree.root), None::<Held<'_, K, V, Stored>>);
        while let Some(node) = walk.next(&access, last.as_ref().map(|last| &last.key))? {
            visit(last.insert(node).entry())?;
        }
        Ok(())
    }
}

pub(super) fn owned<K: Clone, V: Clone>(held: Held<'_, K, V, Stored>) -> (K, V) {
    match held {
        Held::Resident(node) => (node.key.clone(), node.payload.clone()),
        Held::Transient(_, node) => node.into_inner().into_entry(),
    }
}
