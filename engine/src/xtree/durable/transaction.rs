//! A durable index in a transaction.

use std::fmt;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::commit::Persisting;
use super::undo::Undo;
use super::{Durable, DurableXTree};
use crate::locks::{Locks, StdLocks};
use crate::volume::{Commit, Member, Part, Prepared, TransactionId, Warrant};
use crate::xtree::tree::{Query, Tree};
use crate::xtree::{Entry, Rect};
use crate::{Error, Persist, Result};

/// A [`DurableXTree`] in a [transaction](crate::Volume::transaction).
///
/// Each method behaves as its namesake on the index or on a [`Reader`](super::Reader) does, and sees
/// the transaction's own changes. One that fails has changed nothing, so the transaction may go on.
pub struct Transaction<'a, V, L: Locks = StdLocks> {
    persisting: Persisting<'a, V, L>,
    /// From the first write on.
    undo: Option<Undo<V>>,
    transaction: TransactionId,
    is_committed: bool,
}

impl<V: Clone + Serialize + DeserializeOwned, L: Locks> DurableXTree<V, L> {
    /// Lets `body` query and change the index, and then commits all of its changes or none. See
    /// [`Volume::transaction`](crate::Volume::transaction).
    pub fn transaction<T, E: From<Error>>(
        &self,
        body: impl FnOnce(&mut Transaction<'_, V, L>) -> Result<T, E>,
    ) -> Result<T, E> {
        self.volume().transaction(self, body)
    }
}

impl<V: Clone + Serialize + DeserializeOwned, L: Locks> Transaction<'_, V, L> {
    /// How many coordinates a point has.
    pub fn dimensions(&self) -> usize {
        self.tree().shape.dimensions
    }

    /// How many entries there are.
    pub fn len(&self) -> u64 {
        self.tree().len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Every entry.
    pub fn iter(&self) -> impl Iterator<Item = Result<Entry<'_, V, Durable>>> {
        self.tree().search(Query::All)
    }

    /// The entries that share at least one point with `window`.
    pub fn intersecting(
        &self,
        window: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        window.check(self.dimensions())?;
        Ok(self.tree().search(Query::Intersecting(window)))
    }

    /// The entries that lie wholly inside `window`.
    pub fn within(
        &self,
        window: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        window.check(self.dimensions())?;
        Ok(self.tree().search(Query::Within(window)))
    }

    /// The entries that hold all of `rect`.
    pub fn containing(
        &self,
        rect: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        rect.check(self.dimensions())?;
        Ok(self.tree().search(Query::Containing(rect)))
    }

    /// Every entry with its distance from `point`, nearest first.
    pub fn nearest(
        &self,
        point: &[f64],
    ) -> Result<impl Iterator<Item = Result<(f64, Entry<'_, V, Durable>)>>> {
        Rect::point(point).check(self.dimensions())?;
        Ok(self.tree().nearest(point))
    }

    /// Adds an entry.
    pub fn insert(&mut self, rect: Rect<'_>, payload: V) -> Result<()> {
        self.change(|tree| tree.insert_checked(rect, payload))
    }

    /// As [`XTree::remove`](crate::xtree::XTree::remove).
    pub fn remove(&mut self, rect: Rect<'_>, is_it: impl FnMut(&V) -> bool) -> Result<Option<V>> {
        self.change(|tree| tree.remove_checked(rect, is_it))
    }

    /// As [`XTree::update`](crate::xtree::XTree::update).
    pub fn update(
        &mut self,
        from: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
        to: Rect<'_>,
        payload: V,
    ) -> Result<Option<V>> {
        self.change(|tree| tree.update_checked(from, is_it, to, payload))
    }

    fn tree(&self) -> &Tree<V, Durable> {
        &self.persisting.tree.0
    }

    /// Runs one operation, which ends within the budget.
    fn change<T>(&mut self, change: impl FnOnce(&mut Tree<V, Durable>) -> T) -> T {
        let tree = &mut *self.persisting.tree.0;
        self.undo.get_or_insert_with(|| tree.begin_undo());
        let result = change(tree);
        tree.keep_budget();
        result
    }
}

impl<'a, V: Clone + Serialize + DeserializeOwned, L: Locks> Member for &'a DurableXTree<V, L> {
    type Part = Transaction<'a, V, L>;

    fn structure(&self, _: &Warrant) -> &dyn Persist {
        *self
    }

    fn begin(&self, transaction: TransactionId) -> Result<Self::Part> {
        Ok(Transaction {
            persisting: Persisting::new(self)?,
            undo: None,
            transaction,
            is_committed: false,
        })
    }
}

impl<V: Serialize + DeserializeOwned, L: Locks> Part for Transaction<'_, V, L> {
    fn transaction(&self, _: &Warrant) -> TransactionId {
        self.transaction
    }
}

impl<V: Serialize + DeserializeOwned, L: Locks> Prepared for Transaction<'_, V, L> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        self.persisting.write(commit)
    }

    fn committed(&mut self) {
        self.is_committed = true;
        self.persisting.committed();
    }
}

impl<V, L: Locks> Drop for Transaction<'_, V, L> {
    fn drop(&mut self) {
        let tree = &mut *self.persisting.tree.0;
        match self.undo.take() {
            Some(undo) if !self.is_committed => tree.roll_back(undo),
            _ => tree.mode.edited = None,
        }
    }
}

impl<V, L: Locks> fmt::Debug for Transaction<'_, V, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("root", &self.persisting.name)
            .field("len", &self.persisting.tree.0.len)
            .finish_non_exhaustive()
    }
}
