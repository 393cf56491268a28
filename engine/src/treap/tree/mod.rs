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
pub(super) use undo::Saved;
use undo::Undo;
pub(super) use walk::{InOrder, Merge, PostOrder};

use std::borrow::Borrow;

use crate::hooks::{Bug, Probe};
use crate::slab::{NodeBox, Slab};

/// Each tier has the top eighth of the priorities of the one below it.
const TIER_BITS: u32 = 3;
const TIERS: usize = 3;

/// What a tree needs beyond its entries. In memory that is nothing, and it costs nothing.
pub(super) trait Mode {
    /// Names a stored node.
    type Id: Copy + Ord;
    /// What each resident node carries for the [`Accounting`].
    type Meta;
    /// How a load fails.
    type Error;

    /// Where a node notes what a transaction has saved of it. `None` if there are no transactions.
    fn saved(_node: &mut Self::Meta) -> Option<&mut Saved> {
        None
    }
}

/// The keys of a node's nearest ancestors on each side. Its own key belongs strictly between them.
pub(super) struct Bounds<'a, K>([Option<&'a K>; 2]);

impl<'a, K> Bounds<'a, K> {
    pub(super) const NONE: Self = Self([None, None]);

    /// `bound` gives the key on each side.
    pub(super) fn new(bound: impl Fn(Side) -> Option<&'a K>) -> Self {
        Self([Side::Left, Side::Right].map(bound))
    }

    pub(super) fn on(self, side: Side) -> Option<&'a K> {
        self.0[side as usize]
    }

    /// Those of the child on `side` of a node that has these bounds and this `key`.
    fn below(mut self, key: &'a K, side: Side) -> Self {
        self.0[!side as usize] = Some(key);
        self
    }

    pub(super) fn contain(self, key: &K) -> bool
    where
        K: Ord,
    {
        let Self([lower, upper]) = self;
        lower.is_none_or(|lower| lower.cmp(key).is_lt())
            && upper.is_none_or(|upper| key.cmp(upper).is_lt())
    }
}

impl<K> Clone for Bounds<'_, K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K> Copy for Bounds<'_, K> {}

/// Supplies evicted nodes to one operation.
pub(super) trait Source<K, V, M: Mode>: Accounting<M> {
    /// Fails if the node's key is not within `bounds`.
    fn load(&self, id: M::Id, bounds: Bounds<'_, K>) -> Result<NodeBox<Node<K, V, M>>, M::Error>;

    /// Goes from the stored node `id` towards `key`, as far as it can do that more cheaply than by loading
    /// each node. Returns the node at which to go on, or `None` if the key is absent.
    fn approach<Q: Ord + ?Sized>(
        &self,
        id: M::Id,
        _bounds: Bounds<'_, K>,
        _key: &Q,
    ) -> Result<Option<M::Id>, M::Error>
    where
        K: Borrow<Q>,
    {
        Ok(Some(id))
    }
}

/// Keeps count of what one operation does to resident nodes.
pub(super) trait Accounting<M: Mode> {
    /// How many nodes of a tree of `len` are in memory.
    fn resident_nodes(&self, len: u64) -> u64 {
        len
    }

    /// Where loaded nodes come from. Most new nodes come from there too, so that each kind reuses the
    /// places that evicting the other has freed.
    fn slab(&self) -> Option<&Slab> {
        None
    }

    /// How many of the nodes that it loads a search may leave in memory.
    fn room(&self) -> Room {
        Room::Ample
    }

    /// Whether a search that had room when it began may leave this node in memory.
    fn may_keep(&self, _node: &M::Meta) -> bool {
        true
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
    fn boxed(
        &self,
        node: Node<K, V, M>,
        accounting: &impl Accounting<M>,
    ) -> NodeBox<Node<K, V, M>> {
        let tier = (node.priority.0.leading_ones() / TIER_BITS) as usize;
        let shared = accounting.slab().filter(|_| tier == 0);
        let slab = shared.unwrap_or(&self.slabs[tier.min(TIERS - 1)]);
        slab.boxed(node, accounting.resident_nodes(self.len))
    }
}

impl<K, V, M: Mode> Link<K, V, M> {
    /// Drops this clean subtree from memory, and returns how many nodes that was.
    pub(super) fn evict(&mut self, accounting: &impl Accounting<M>) -> u64 {
        let mut count = 0;
        for node in PostOrder::resident(self) {
            accounting.evicted(&node.meta);
            count += 1;
        }
        *self = Self::new(self.id, None);
        count
    }
}
