//! The one treap: search, insert, delete, rotation and the walks, for every mode.
//!
//! Nothing here recurses, so a tree's height is limited by memory and not by the stack.

mod cursor;
mod dirty;
mod node;
mod once_box;
mod search;
mod undo;
mod walk;

pub(super) use cursor::Cursor;
pub(super) use dirty::{Dirty, Naming};
pub(super) use node::{Edge, Held, Link, Node, Side};
pub(super) use search::{Room, side_of};
use undo::{Step, Undo};
pub(super) use walk::{InOrder, Merge, PostOrder};

use crate::hooks::{Bug, Probe};
use crate::slab::{NodeBox, Slab};

/// Each tier has the top eighth of the priorities of the one below it.
const TIER_BITS: u32 = 3;
const TIERS: usize = 3;

/// What a tree needs beyond its entries. In memory that is nothing, and it costs nothing.
pub(super) trait Mode {
    /// Names a stored node.
    type Id: Copy;
    /// What each resident node carries for the [`Source`].
    type Meta;
    /// How a load fails.
    type Error;

    /// Whether a tree can be in a transaction.
    const CAN_UNDO: bool = false;
}

/// Supplies evicted nodes to one operation, and hears what the operation does to resident ones.
pub(super) trait Source<K, V, M: Mode> {
    fn load(&self, id: M::Id) -> Result<NodeBox<Node<K, V, M>>, M::Error>;

    /// How many nodes of a tree of `len` are in memory.
    fn resident_nodes(&self, len: u64) -> u64 {
        len
    }

    /// How many of the nodes that it loads a search may leave in memory.
    fn room(&self) -> Room {
        Room::Ample
    }

    /// The operation has used this node.
    fn touch(&self, _node: &M::Meta) {}

    /// A clean node has become resident.
    fn hydrated(&self, _node: &M::Meta) {}

    /// This node, which is clean, has left memory.
    fn evicted(&self, _node: &M::Meta) {}

    /// A clean node has become dirty.
    fn soiled(&self, _node: &M::Meta) {}

    /// A rollback has made a dirty node clean again.
    fn restored(&self, _node: &M::Meta) {}

    /// A new, dirty node has joined the tree.
    fn added(&self, _node: &M::Meta) {}

    /// A dirty node has left the tree.
    fn removed(&self, _node: &M::Meta) {}

    fn planted(&self, _bug: Bug) -> bool {
        false
    }

    fn reach(&self, _probe: Probe) {}
}

pub(super) struct Tree<K, V, M: Mode> {
    pub root: Link<K, V, M>,
    pub len: u64,
    /// The pending-delete queue: the old objects of nodes that have changed or gone. The durable
    /// root still reaches them, so they must outlive the next commit.
    pub superseded: Vec<M::Id>,
    /// Set in a transaction.
    pub undo: Option<Box<Undo<K, V, M>>>,
    /// For the new nodes of each tier.
    slabs: [Slab; TIERS],
}

impl<K, V, M: Mode> Tree<K, V, M> {
    pub(super) fn new(root: Option<M::Id>, len: u64) -> Self {
        Self {
            root: Link::new(root, None),
            len,
            superseded: Vec::new(),
            undo: None,
            slabs: Default::default(),
        }
    }

    /// Boxes a new node beside others that its priority will lift about as high.
    fn boxed(&self, node: Node<K, V, M>, resident_nodes: u64) -> NodeBox<Node<K, V, M>> {
        let tier = (node.priority.0.leading_ones() / TIER_BITS) as usize;
        self.slabs[tier.min(TIERS - 1)].boxed(node, resident_nodes)
    }
}

impl<K, V, M: Mode> Link<K, V, M> {
    /// Drops this clean subtree from memory, and returns how many nodes that was.
    pub(super) fn evict<S: Source<K, V, M>>(&mut self, source: &S) -> u64 {
        let mut count = 0;
        for node in PostOrder::resident(self) {
            source.evicted(&node.meta);
            count += 1;
        }
        *self = Self::new(self.id, None);
        count
    }
}
