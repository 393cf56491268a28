//! Nodes, and the links between them.

use std::ops::{Index, IndexMut, Not};

use super::once_box::OnceBox;
use super::{Accounting, Bounds, Mode, Source};
use crate::prefetch::{prefetch, prefetch_span};
use crate::slab::NodeBox;
use crate::treap::{Entry, Priority};

const PREFETCH_BYTES_MAX: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::treap) enum Side {
    Left,
    Right,
}

impl Not for Side {
    type Output = Self;

    fn not(self) -> Self {
        match self {
            Self::Left => Self::Right,
            Self::Right => Self::Left,
        }
    }
}

/// What a search uses comes first, so that it lies in a cache line or two however large the payload is.
#[repr(C)]
pub(in crate::treap) struct Node<K, V, M: Mode> {
    pub meta: M::Meta,
    pub children: [Link<K, V, M>; 2],
    pub key: K,
    pub priority: Priority,
    pub payload: V,
}

impl<K, V, M: Mode> Node<K, V, M> {
    pub(in crate::treap) fn leaf(key: K, payload: V, priority: Priority, meta: M::Meta) -> Self {
        let children = Default::default();
        Self {
            key,
            payload,
            priority,
            children,
            meta,
        }
    }

    /// Asks for both children before the way is known, since a tree waits mostly for memory.
    #[inline]
    pub(in crate::treap) fn prefetch_children(&self) {
        self.children.iter().for_each(Link::prefetch);
    }

    /// An operation is passing through this node.
    #[inline(always)]
    pub(super) fn used(&self, accounting: &impl Accounting<M>) -> &Self {
        self.prefetch_children();
        accounting.touch(&self.meta);
        self
    }

    /// As [`prefetch_children`](Self::prefetch_children), for a walk, which reads their payloads too.
    #[inline]
    pub(super) fn prefetch_whole_children(&self) {
        let children = self.children.iter().filter_map(Link::resident);
        children.for_each(Self::prefetch_all);
    }

    /// Asks for what a search uses.
    #[inline]
    pub(super) fn prefetch_links(&self) {
        prefetch(self);
        prefetch((&raw const self.priority).wrapping_byte_sub(1));
    }

    /// Asks for all of the node, or for the start of a large one.
    #[inline]
    pub(super) fn prefetch_all(&self) {
        prefetch_span(self, size_of::<Self>().min(PREFETCH_BYTES_MAX));
    }

    pub(in crate::treap) fn into_entry(self) -> (K, V) {
        (self.key, self.payload)
    }

    pub(in crate::treap) fn entry(&self) -> Entry<'_, K, V> {
        Entry {
            key: &self.key,
            payload: &self.payload,
            priority: self.priority,
        }
    }
}

impl<K, V, M: Mode> Index<Side> for Node<K, V, M> {
    type Output = Link<K, V, M>;

    fn index(&self, side: Side) -> &Self::Output {
        &self.children[side as usize]
    }
}

impl<K, V, M: Mode> IndexMut<Side> for Node<K, V, M> {
    fn index_mut(&mut self, side: Side) -> &mut Self::Output {
        &mut self.children[side as usize]
    }
}

/// A parent's hold on a child. Each combination of its two halves is a state:
///
/// | | no node | node |
/// |---|---|---|
/// | **no id** | absent | dirty |
/// | **id** | evicted | clean |
///
/// A node's id is kept here and nowhere else, so parent and child cannot disagree about it.
pub(in crate::treap) struct Link<K, V, M: Mode> {
    pub id: Option<M::Id>,
    node: OnceBox<Node<K, V, M>>,
}

/// Where a link leads.
pub(in crate::treap) enum Edge<'a, K, V, M: Mode> {
    Absent,
    Evicted(M::Id),
    Resident(&'a Node<K, V, M>),
}

impl<K, V, M: Mode> Default for Link<K, V, M> {
    fn default() -> Self {
        Self::new(None, None)
    }
}

impl<K, V, M: Mode> Link<K, V, M> {
    pub(in crate::treap) fn new(id: Option<M::Id>, node: Option<NodeBox<Node<K, V, M>>>) -> Self {
        Self {
            id,
            node: OnceBox::new(node),
        }
    }

    pub(in crate::treap) fn edge(&self) -> Edge<'_, K, V, M> {
        match self.node.get() {
            Some(node) => Edge::Resident(node),
            None => self.stored_edge(),
        }
    }

    /// Where the link leads in the store, whatever is in memory.
    pub(super) fn stored_edge<'a>(&self) -> Edge<'a, K, V, M> {
        self.id.map_or(Edge::Absent, Edge::Evicted)
    }

    pub(in crate::treap) fn is_absent(&self) -> bool {
        matches!(self.edge(), Edge::Absent)
    }

    pub(in crate::treap) fn is_dirty(&self) -> bool {
        self.id.is_none() && self.resident().is_some()
    }

    pub(in crate::treap) fn resident(&self) -> Option<&Node<K, V, M>> {
        self.node.get()
    }

    pub(in crate::treap) fn resident_mut(&mut self) -> Option<&mut Node<K, V, M>> {
        self.node.get_mut()
    }

    pub(in crate::treap) fn take_node(&mut self) -> Option<NodeBox<Node<K, V, M>>> {
        self.node.take()
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.resident().inspect(|node| node.prefetch_links());
    }

    /// The node, loaded and left resident if it was evicted. It counts as used.
    #[inline(always)]
    pub(super) fn hydrate<'b, S: Source<K, V, M>>(
        &self,
        source: &S,
        bounds: impl FnOnce() -> Bounds<'b, K>,
    ) -> Result<Option<&Node<K, V, M>>, M::Error>
    where
        K: 'b,
    {
        let node = match self.edge() {
            Edge::Absent => return Ok(None),
            Edge::Resident(node) => node,
            Edge::Evicted(id) => self.fill(source.load(id, bounds())?, source),
        };
        Ok(Some(node.used(source)))
    }

    /// Makes `loaded` resident here, unless another reader was first with its own copy.
    #[inline(never)]
    pub(super) fn fill(
        &self,
        loaded: NodeBox<Node<K, V, M>>,
        accounting: &impl Accounting<M>,
    ) -> &Node<K, V, M> {
        let (node, ours) = self.node.fill(loaded);
        if ours {
            accounting.hydrated(&node.meta);
        }
        node
    }
}

impl<K, V, M: Mode> Drop for Link<K, V, M> {
    /// Frees the subtree without recursion, by turning left children into a list on the right.
    #[inline]
    fn drop(&mut self) {
        let mut next = self.take_node();
        while let Some(mut node) = next {
            next = match node[Side::Left].take_node() {
                None => node[Side::Right].take_node(),
                Some(mut left) => {
                    std::mem::swap(&mut node[Side::Left], &mut left[Side::Right]);
                    left[Side::Right] = Link::new(None, Some(node));
                    Some(left)
                }
            };
        }
    }
}

/// A node that a reader is looking at.
pub(in crate::treap) enum Held<'a, K, V, M: Mode> {
    Resident(&'a Node<K, V, M>),
    /// Loaded for this reader alone. Its children are all evicted or absent.
    Transient(M::Id, NodeBox<Node<K, V, M>>),
}

impl<'a, K, V, M: Mode> Held<'a, K, V, M> {
    /// Follows `edge` without changing what is resident.
    #[inline]
    pub(super) fn borrow_or_load<'b, S: Source<K, V, M>>(
        edge: Edge<'a, K, V, M>,
        source: &S,
        bounds: impl FnOnce() -> Bounds<'b, K>,
    ) -> Result<Option<Self>, M::Error>
    where
        K: 'b,
    {
        Ok(match edge {
            Edge::Absent => None,
            Edge::Resident(node) => {
                node.prefetch_children();
                Some(Self::Resident(node))
            }
            Edge::Evicted(id) => Some(Self::Transient(id, source.load(id, bounds())?)),
        })
    }

    pub(super) fn resident(&self) -> Option<&'a Node<K, V, M>> {
        match self {
            Self::Resident(node) => Some(node),
            Self::Transient(..) => None,
        }
    }

    pub(super) fn edge(&self, side: Side) -> Edge<'a, K, V, M> {
        match self {
            Self::Resident(node) => node[side].edge(),
            Self::Transient(_, node) => node[side].stored_edge(),
        }
    }
}

impl<K, V, M: Mode> std::ops::Deref for Held<'_, K, V, M> {
    type Target = Node<K, V, M>;

    fn deref(&self) -> &Self::Target {
        match self {
            Self::Resident(node) => node,
            Self::Transient(_, node) => node,
        }
    }
}
