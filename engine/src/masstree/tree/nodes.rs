//! Makes a tree's nodes, and keeps count of them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::masstree::inner::Inner;
use crate::masstree::leaf::{Entry, Leaf};
use crate::masstree::node::{Field, InnerRef, LeafRef, Node, Ref};
use crate::masstree::place::Place;
use crate::reclaim::Reclaiming;
use crate::slab::Slab;

/// It has cache lines to itself, so that a split does not disturb the readers of the tree's fields.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Nodes {
    leaves: Slab,
    inners: Slab,
    /// Of the nodes that are in the tree, or on their way there.
    bytes: AtomicU64,
}

impl Nodes {
    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn leaf<'g, T: Reclaiming, const W: usize>(
        &self,
        entries: &[Entry],
        limit: Place,
    ) -> LeafRef<'g, T, W> {
        self.made(&self.leaves, Leaf::new(entries, limit))
    }

    /// A layer of one leaf.
    pub(super) fn layer<'g, T: Reclaiming, const W: usize>(
        &self,
        entries: &[Entry],
    ) -> LeafRef<'g, T, W> {
        let leaf = self.leaf::<T, W>(entries, Place::END);
        leaf.root.set(Node::Leaf(leaf).link());
        leaf
    }

    pub(super) fn inner<'g, T: Reclaiming, const W: usize>(
        &self,
        items: &[(Place, *mut ())],
    ) -> InnerRef<'g, T, W> {
        self.made(&self.inners, Inner::new(items))
    }

    fn made<'g, N>(&self, slab: &Slab, node: N) -> Ref<'g, N> {
        let bytes = size_of::<N>() as u64;
        Ref::new(slab.boxed(node, self.bytes.fetch_add(bytes, Relaxed) / bytes))
    }

    /// # Safety
    /// As [`Node::retire`].
    pub(super) unsafe fn retire<T: Reclaiming, const W: usize>(
        &self,
        node: Node<'_, T, W>,
        pin: &T::Pin<'_>,
    ) {
        let bytes = match node {
            Node::Inner(_) => size_of::<Inner<T, W>>(),
            Node::Leaf(_) => size_of::<Leaf<T, W>>(),
        };
        self.bytes.fetch_sub(bytes as u64, Relaxed);
        // SAFETY: The caller's promise.
        unsafe { node.retire(pin) };
    }
}
