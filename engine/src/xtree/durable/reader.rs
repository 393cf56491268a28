//! Queries on a durable index.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use serde::de::DeserializeOwned;

use super::Durable;
use crate::Result;
use crate::locks::{Lock, Locks, ReadGuard, StdLocks};
use crate::xtree::tree::{Query, Tree};
use crate::xtree::{Entry, Rect};

/// A [`DurableXTree`](super::DurableXTree) under its read lock. Writers wait until it is dropped.
///
/// Each query means what its namesake on [`XTree`](crate::xtree::XTree) does. A node that cannot be
/// read is an error among the items, and the last of them.
pub struct Reader<'a, V, L: Locks = StdLocks> {
    tree: ReadGuard<'a, Tree<V, Durable>, L>,
    /// Dropped after the guard, as it must be.
    tidying: Tidying<'a, V, L>,
}

/// Makes room in a cache that has turned a query away, unless that would mean waiting.
struct Tidying<'a, V, L: Locks> {
    lock: &'a Lock<Tree<V, Durable>, L>,
    is_due: bool,
}

impl<'a, V, L: Locks> Reader<'a, V, L> {
    #[inline]
    pub(super) fn new(lock: &'a Lock<Tree<V, Durable>, L>) -> Result<Self> {
        let is_due = false;
        Ok(Self {
            tree: lock.read()?,
            tidying: Tidying { lock, is_due },
        })
    }

    /// How many coordinates a point has.
    pub fn dimensions(&self) -> usize {
        self.tree.shape.dimensions
    }

    /// How many entries there are.
    pub fn len(&self) -> u64 {
        self.tree.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<V: DeserializeOwned, L: Locks> Reader<'_, V, L> {
    /// Every entry.
    pub fn iter(&self) -> impl Iterator<Item = Result<Entry<'_, V, Durable>>> {
        self.tree.search(Query::All)
    }

    /// The entries that share at least one point with `window`.
    #[inline]
    pub fn intersecting(
        &self,
        window: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        window.check(self.dimensions())?;
        Ok(self.tree.search(Query::Intersecting(window)))
    }

    /// The entries that lie wholly inside `window`.
    #[inline]
    pub fn within(
        &self,
        window: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        window.check(self.dimensions())?;
        Ok(self.tree.search(Query::Within(window)))
    }

    /// The entries that hold all of `rect`.
    #[inline]
    pub fn containing(
        &self,
        rect: Rect<'_>,
    ) -> Result<impl Iterator<Item = Result<Entry<'_, V, Durable>>>> {
        rect.check(self.dimensions())?;
        Ok(self.tree.search(Query::Containing(rect)))
    }

    /// Every entry with its distance from `point`, nearest first.
    pub fn nearest(
        &self,
        point: &[f64],
    ) -> Result<impl Iterator<Item = Result<(f64, Entry<'_, V, Durable>)>>> {
        Rect::point(point).check(self.dimensions())?;
        Ok(self.tree.nearest(point))
    }
}

impl<V, L: Locks> Drop for Reader<'_, V, L> {
    #[inline]
    fn drop(&mut self) {
        self.tidying.is_due = self.tree.mode.is_crowded.load(Relaxed);
    }
}

impl<V, L: Locks> Drop for Tidying<'_, V, L> {
    #[inline]
    fn drop(&mut self) {
        if self.is_due
            && let Some(mut tree) = self.lock.try_write()
        {
            tree.keep_budget();
        }
    }
}

impl<V, L: Locks> fmt::Debug for Reader<'_, V, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader")
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
