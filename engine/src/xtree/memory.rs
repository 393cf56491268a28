//! The index in memory.

use std::convert::Infallible;
use std::fmt;

use super::tree::{Mode, Node, Query, Resolve, Tree};
use super::{Entry, Options, Rect};
use crate::{Encoding, Result};

/// The mode of an [`XTree`]: a parent holds its children themselves.
#[derive(Debug)]
#[non_exhaustive]
pub struct InMemory;

impl Mode for InMemory {
    type Slot<V> = Node<V, Self>;
    type Ref<'a, V: 'a> = &'a Node<V, Self>;
    type Error = Infallible;

    fn slot<V>(node: Node<V, Self>) -> Self::Slot<V> {
        node
    }

    fn resident<V>(slot: &Self::Slot<V>) -> Option<&Node<V, Self>> {
        Some(slot)
    }

    #[inline]
    fn borrowed<V>(node: &Node<V, Self>) -> &Node<V, Self> {
        node
    }

    fn edit<'a, V>(&mut self, slot: &'a mut Self::Slot<V>) -> &'a mut Node<V, Self> {
        slot
    }
}

impl<V> Resolve<V> for InMemory {
    #[inline]
    fn resolve<'a>(&self, slot: &'a Node<V, Self>) -> Result<&'a Node<V, Self>, Infallible> {
        Ok(slot)
    }

    #[inline]
    fn child<'a>(
        &self,
        parent: &Self::Ref<'a, V>,
        index: usize,
    ) -> Result<Self::Ref<'a, V>, Infallible> {
        Ok(&parent.children()[index].slot)
    }

    #[inline]
    fn hold<'a>(&self, slot: &'a Node<V, Self>) -> Result<&'a Node<V, Self>, Infallible> {
        Ok(slot)
    }
}

/// An index of points and boxes in memory, each with a payload. The same box may be in it any
/// number of times.
///
/// A method fails only if its [`Rect`] or point has a NaN, is inverted or has the wrong number of
/// dimensions, and it has then changed nothing. Queries other than [`nearest`](Self::nearest) give
/// their entries in no particular order.
pub struct XTree<V> {
    pub(super) tree: Tree<V, InMemory>,
    /// For the durable index that this may become.
    pub(super) memory_budget: u64,
    pub(super) encoding: Option<Encoding>,
}

impl<V> XTree<V> {
    /// An empty index with the default [`Options`].
    pub fn new(dimensions: usize) -> Result<Self> {
        Self::with_options(Options::new(dimensions))
    }

    /// An empty index, unless an option is out of range.
    pub fn with_options(options: Options) -> Result<Self> {
        Ok(Self {
            tree: Tree::new(options.shape.checked()?, InMemory),
            memory_budget: options.memory_budget,
            encoding: options.encoding,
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

    /// Adds an entry.
    pub fn insert(&mut self, rect: Rect<'_>, payload: V) -> Result<()> {
        rect.check(self.dimensions())?;
        certain(self.tree.insert(rect, payload));
        Ok(())
    }

    /// Removes one entry that has exactly this box and a payload that `is_it` accepts, and returns
    /// the payload.
    pub fn remove(&mut self, rect: Rect<'_>, is_it: impl FnMut(&V) -> bool) -> Result<Option<V>> {
        rect.check(self.dimensions())?;
        Ok(certain(self.tree.remove(rect, is_it)))
    }

    /// Gives a new box and payload to the entry that [`remove`](Self::remove) would take, and
    /// returns its old payload. If there is no such entry, nothing is added.
    pub fn update(
        &mut self,
        from: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
        to: Rect<'_>,
        payload: V,
    ) -> Result<Option<V>> {
        from.check(self.dimensions())?;
        to.check(self.dimensions())?;
        Ok(certain(self.tree.update(from, is_it, to, payload)))
    }

    /// Fills an empty index. That is faster than inserting, and packs the nodes tighter.
    ///
    /// An index that has entries refuses with [`InvalidInput`](crate::Error::InvalidInput).
    pub fn bulk_load<'r>(
        &mut self,
        entries: impl IntoIterator<Item = (Rect<'r>, V)>,
    ) -> Result<()> {
        self.tree.bulk_load(entries)
    }

    /// Removes every entry.
    pub fn clear(&mut self) {
        (self.tree.len, self.tree.root) = (0, None);
    }

    /// Every entry.
    pub fn iter(&self) -> impl Iterator<Item = Entry<'_, V>> {
        self.tree.search(Query::All).map(certain)
    }

    /// The entries that share at least one point with `window`.
    pub fn intersecting(&self, window: Rect<'_>) -> Result<impl Iterator<Item = Entry<'_, V>>> {
        window.check(self.dimensions())?;
        Ok(self.tree.search(Query::Intersecting(window)).map(certain))
    }

    /// The entries that lie wholly inside `window`.
    pub fn within(&self, window: Rect<'_>) -> Result<impl Iterator<Item = Entry<'_, V>>> {
        window.check(self.dimensions())?;
        Ok(self.tree.search(Query::Within(window)).map(certain))
    }

    /// The entries that hold all of `rect`.
    pub fn containing(&self, rect: Rect<'_>) -> Result<impl Iterator<Item = Entry<'_, V>>> {
        rect.check(self.dimensions())?;
        Ok(self.tree.search(Query::Containing(rect)).map(certain))
    }

    /// Every entry with its Euclidean distance from `point`, nearest first. The distance of a box
    /// is that of its nearest point. Each item costs only the work that it takes to find it.
    pub fn nearest(&self, point: &[f64]) -> Result<impl Iterator<Item = (f64, Entry<'_, V>)>> {
        Rect::point(point).check(self.dimensions())?;
        Ok(self.tree.nearest(point).map(certain))
    }
}

#[inline]
fn certain<T>(Ok(value): Result<T, Infallible>) -> T {
    value
}

impl<V> fmt::Debug for XTree<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("XTree")
            .field("dimensions", &self.dimensions())
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
