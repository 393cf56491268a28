//! The one implementation. A [`Mode`] says how a parent holds its children, and is all that differs
//! between an index in memory and one on a store.

mod boxes;
mod bulk;
mod choose;
mod edit;
mod nearest;
mod node;
mod scan;
mod search;
mod split;

use std::ops::Deref;

pub(super) use boxes::Boxes;
pub(super) use node::{Child, History, Items, Node};
pub(super) use scan::RUN;
pub(super) use search::Query;

use super::options::Shape;
use crate::hooks::Probe;
use crate::lookups::Lookup;
use crate::store::ObjectId;

/// A query holds about this much of the leaves that the budget has no room for. It reads others when
/// it comes to them.
pub(super) const UNCACHED_BYTES_MAX: u64 = 4 << 20;

/// The nodes that a query has yet to look at.
pub struct Pending<N> {
    pub(super) nodes: Vec<N>,
    /// Each as its parent and its index there.
    pub(super) unread: Vec<(N, usize)>,
}

/// Where a tree's nodes live. Only this crate's two modes implement it.
pub trait Mode: Sized + 'static {
    /// A parent's hold on a child.
    type Slot<V>;
    /// A node that a query is reading.
    type Ref<'a, V: 'a>: Deref<Target = Node<V, Self>> + Clone;
    /// Why a node could not be had.
    type Error;

    /// The slot of a new node.
    fn slot<V>(node: Node<V, Self>) -> Self::Slot<V>;

    /// The node, if it is in memory.
    fn resident<V>(slot: &Self::Slot<V>) -> Option<&Node<V, Self>>;

    /// As [`resident`](Self::resident), for a query. It counts as a use of the node.
    #[inline]
    fn used<V>(slot: &Self::Slot<V>) -> Option<&Node<V, Self>> {
        Self::resident(slot)
    }

    /// A node that is in memory, as a query holds it.
    fn borrowed<V>(node: &Node<V, Self>) -> Self::Ref<'_, V>;

    /// The node's object, unless it has changed since that was written.
    fn id<V>(_slot: &Self::Slot<V>) -> Option<ObjectId> {
        None
    }

    /// A node that is [held](Resolve::hold), and whose parent is being edited, for changing.
    fn edit<'a, V>(&mut self, slot: &'a mut Self::Slot<V>) -> &'a mut Node<V, Self>;

    /// The bytes that are in memory only because a query holds `node`.
    #[inline]
    fn uncached_bytes<V>(_node: &Self::Ref<'_, V>) -> u64 {
        0
    }

    /// The directory has gained `change` entries.
    fn count_children(&mut self, _change: i64) {}

    /// A query has ended.
    fn count_lookup(&self, _lookup: Lookup) {}

    /// Something rare has happened.
    fn reach(&self, _probe: Probe) {}
}

/// Turns slots into nodes.
pub trait Resolve<V>: Mode {
    /// The node, for reading.
    fn resolve<'a>(&self, slot: &'a Self::Slot<V>) -> Result<Self::Ref<'a, V>, Self::Error>;

    /// A child of `parent`, for reading.
    fn child<'a>(
        &self,
        parent: &Self::Ref<'a, V>,
        index: usize,
    ) -> Result<Self::Ref<'a, V>, Self::Error>;

    /// Appends the `chosen` children of `parent` to `out`, in any order. If any is not in memory,
    /// `lookup` becomes a miss.
    #[inline]
    fn children<'a>(
        &self,
        parent: &Self::Ref<'a, V>,
        chosen: impl Iterator<Item = usize>,
        out: &mut Pending<Self::Ref<'a, V>>,
        _lookup: &mut Lookup,
    ) -> Result<(), Self::Error> {
        for index in chosen {
            out.nodes.push(self.child(parent, index)?);
        }
        Ok(())
    }

    /// The node, which then stays in memory until the operation ends.
    fn hold<'a>(&self, slot: &'a Self::Slot<V>) -> Result<&'a Node<V, Self>, Self::Error>;
}

/// A query's use of the mode, which hears at the end whether all that it needed was in memory.
struct Counted<'a, M: Mode> {
    mode: &'a M,
    lookup: Lookup,
}

impl<'a, M: Mode> Counted<'a, M> {
    #[inline]
    fn new(mode: &'a M) -> Self {
        let lookup = Lookup::Hit;
        Self { mode, lookup }
    }

    /// The mode, for resolving `slot`.
    #[inline]
    fn needing<V>(&mut self, slot: &M::Slot<V>) -> &'a M {
        if M::resident(slot).is_none() {
            self.lookup = Lookup::Miss;
        }
        self.mode
    }
}

impl<M: Mode> Drop for Counted<'_, M> {
    #[inline]
    fn drop(&mut self) {
        self.mode.count_lookup(self.lookup);
    }
}

/// Every [`Rect`](super::Rect) that reaches a tree has been checked, but for those of a bulk load.
pub(super) struct Tree<V, M: Mode> {
    /// `None` while there are no entries.
    pub root: Option<M::Slot<V>>,
    pub len: u64,
    pub shape: Shape,
    pub mode: M,
}

impl<V, M: Mode> Tree<V, M> {
    pub(super) fn new(shape: Shape, mode: M) -> Self {
        Self {
            root: None,
            len: 0,
            shape,
            mode,
        }
    }
}
