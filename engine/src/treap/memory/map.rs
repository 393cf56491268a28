//! The in-memory map.

use std::borrow::Borrow;
use std::fmt;
use std::ops::RangeBounds;

use super::{InMemory, Iter, resident};
use crate::slab::NodeBox;
use crate::treap::priority::Priorities;
use crate::treap::tree::{Cursor, InOrder, Link, Merge, Node, PostOrder, Side, Tree};
use crate::treap::{Comparison, Edit, Entry, Priority};

/// An ordered map in memory.
///
/// If a callback, or a key's `Ord`, panics, the map stays whole and keeps the changes made so far.
///
/// ```
/// use treefall_engine::treap::{Edit, TreapMap};
///
/// let mut stock = TreapMap::from_iter([("fig", 3), ("pear", 0), ("plum", 8)]);
/// stock.in_order_mutate(|entry| {
///     Ok::<_, ()>(match entry.payload() {
///         0 => Edit::remove(),
///         count => Edit::keep().payload(count - 1),
///     })
/// })?;
/// assert!(stock.iter().eq([(&"fig", &2), (&"plum", &7)]));
/// # Ok::<(), ()>(())
/// ```
pub struct TreapMap<K, V> {
    tree: Tree<K, V, InMemory>,
    priorities: Priorities,
}

impl<K, V> TreapMap<K, V> {
    /// An empty map with the seed 0.
    pub fn new() -> Self {
        Self::with_seed(0)
    }

    /// An empty map that draws its priorities from `seed`.
    ///
    /// Whoever knows the seed and chooses the keys can make the tree tall, so take a secret one for
    /// keys that you do not trust.
    pub fn with_seed(seed: u64) -> Self {
        Self {
            tree: Tree::new(None, 0),
            priorities: Priorities::new(seed),
        }
    }

    /// How many entries there are.
    pub fn len(&self) -> usize {
        self.tree.len as usize
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The entry with the lowest key.
    pub fn first(&self) -> Option<(&K, &V)> {
        self.extreme(Side::Left)
    }

    /// The entry with the highest key.
    pub fn last(&self) -> Option<(&K, &V)> {
        self.extreme(Side::Right)
    }

    /// Every entry, in order of key, from either end.
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter::all(&self.tree.root)
    }

    /// Shows `visit` each entry in order of key, until it returns an error.
    pub fn in_order_visit<E>(
        &self,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut walk = InOrder::resident(&self.tree.root);
        while let Ok(Some(node)) = walk.next(&InMemory, None) {
            visit(node.entry())?;
        }
        Ok(())
    }

    /// Shows `visit` each entry, children before their parent, until it returns an error.
    pub fn post_order_visit<E>(
        &self,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<(), E> {
        PostOrder::resident(&self.tree.root).try_for_each(|node| visit(node.entry()))
    }

    /// Shows `decide` each entry once, in order of key, and applies the edit that it returns.
    ///
    /// An error stops the walk, and the edits before it are kept.
    pub fn in_order_mutate<E>(
        &mut self,
        mut decide: impl FnMut(Entry<'_, K, V>) -> Result<Edit<V>, E>,
    ) -> Result<(), E> {
        let mut cursor = Cursor::walk(&mut self.tree, &InMemory);
        while let Ok(Some(node)) = cursor.advance() {
            let edit = decide(node.entry())?;
            if edit.remove {
                let Ok(_) = cursor.remove();
            } else {
                let Ok(_) = cursor.change(edit.payload.map(|payload| (payload, ())), edit.priority);
            }
        }
        Ok(())
    }

    fn extreme(&self, side: Side) -> Option<(&K, &V)> {
        let Ok(node) = self.tree.extreme(&InMemory, side);
        node.map(resident).map(|node| (&node.key, &node.payload))
    }
}

impl<K: Ord, V> TreapMap<K, V> {
    /// Sets a key's payload, and returns the one that it had. A key keeps its priority.
    pub fn insert(&mut self, key: K, payload: V) -> Option<V> {
        self.put(key, payload, None)
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(&mut self, key: K, payload: V, priority: Priority) -> Option<V> {
        self.put(key, payload, Some(priority))
    }

    /// Removes a key, and returns its payload.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let Ok(mut cursor) = Cursor::seek(&mut self.tree, &InMemory, key);
        cursor.node()?;
        let Ok(node) = cursor.remove();
        Some(node.into_inner().payload)
    }

    /// A key's payload.
    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let Ok(node) = self.tree.find(&InMemory, key);
        node.map(|node| &resident(node).payload)
    }

    /// A key's payload, to update in place.
    pub fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let node = self.tree.resident_link_mut(key).resident_mut();
        node.map(|node| &mut node.payload)
    }

    /// Whether the map has a key.
    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.get(key).is_some()
    }

    /// As [`get`](Self::get), showing `visit` each node from the root down. An error stops it.
    pub fn search<Q: Ord + ?Sized, E>(
        &self,
        key: &Q,
        mut visit: impl FnMut(Entry<'_, K, V>) -> Result<(), E>,
    ) -> Result<Option<&V>, E>
    where
        K: Borrow<Q>,
    {
        let Ok(found) = self.tree.trace(&InMemory, key, |node| visit(node.entry()));
        Ok(found?.map(|node| &resident(node).payload))
    }

    /// Changes a key's priority, and returns the one that it had.
    pub fn set_priority<Q: Ord + ?Sized>(&mut self, key: &Q, priority: Priority) -> Option<Priority>
    where
        K: Borrow<Q>,
    {
        let Ok(mut cursor) = Cursor::seek(&mut self.tree, &InMemory, key);
        let old = cursor.node()?.priority;
        let Ok(_) = cursor.change(None, Some(priority));
        Some(old)
    }

    /// The entries in `range`, in order of key, from either end. An inverted range is empty.
    pub fn range<Q: Ord + ?Sized>(&self, range: impl RangeBounds<Q>) -> Iter<'_, K, V>
    where
        K: Borrow<Q>,
    {
        Iter::range(&self.tree.root, range)
    }

    /// Each key of either map, in order, with the map or maps that hold it.
    pub fn compare<'a, W>(
        &'a self,
        other: &'a TreapMap<K, W>,
    ) -> impl Iterator<Item = Comparison<'a, K, V, W>> {
        let mut merge = Merge::new(&self.tree.root, &other.tree.root);
        std::iter::from_fn(move || {
            let Ok((this, other)) = merge.next(&InMemory, &InMemory, (None, None));
            Comparison::of(
                this.map(|node| resident(node).entry()),
                other.map(|node| resident(node).entry()),
            )
        })
    }

    fn put(&mut self, key: K, payload: V, priority: Option<Priority>) -> Option<V> {
        let Ok(mut cursor) = Cursor::seek(&mut self.tree, &InMemory, &key);
        let Ok(old) = cursor.put(key, (payload, ()), priority, &mut self.priorities);
        old
    }
}

impl<K, V> Default for TreapMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Clone, V: Clone> Clone for TreapMap<K, V> {
    fn clone(&self) -> Self {
        let mut tree = Tree::new(None, self.tree.len);
        let mut pending = vec![(&self.tree.root, &mut tree.root)];
        while let Some((original, copy)) = pending.pop() {
            if let Some(node) = original.resident() {
                let leaf = Node::leaf(node.key.clone(), node.payload.clone(), node.priority, ());
                *copy = Link::new(None, Some(NodeBox::new(leaf)));
                let children = copy
                    .resident_mut()
                    .into_iter()
                    .flat_map(|node| &mut node.children);
                pending.extend(node.children.iter().zip(children));
            }
        }
        Self {
            tree,
            priorities: self.priorities.clone(),
        }
    }
}

/// Maps are equal when their entries are, whatever their shapes.
impl<K: PartialEq, V: PartialEq> PartialEq for TreapMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other)
    }
}

impl<K: Eq, V: Eq> Eq for TreapMap<K, V> {}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for TreapMap<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self).finish()
    }
}

impl<K: Ord, V> Extend<(K, V)> for TreapMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, payload) in entries {
            self.insert(key, payload);
        }
    }
}

impl<K: Ord, V> FromIterator<(K, V)> for TreapMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::new();
        map.extend(entries);
        map
    }
}

impl<'a, K, V> IntoIterator for &'a TreapMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}
