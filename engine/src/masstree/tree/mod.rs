//! The trie itself, with values as bare words. Whoever calls it owns what they stand for.
//!
//! A leaf covers the places from its *floor* up to its limit. Only the limit is stored. A floor never
//! rises, so a route that was right once leads to the leaf for a place or to one on its left, and
//! the links between leaves do the rest.
//!
//! Locks are taken in one order: an outer layer before an inner one, leaves from left to right, and
//! then upwards.

#![allow(unsafe_code)]

mod find;
mod nodes;
mod prune;
mod split;
mod write;

use std::ptr::NonNull;
use std::sync::atomic::AtomicIsize;
use std::sync::atomic::Ordering::Relaxed;

pub(super) use find::Reading;
use nodes::Nodes;
pub(super) use write::Expect;

use super::leaf::{Entry, Leaf, Raw, Tail};
use super::node::{Field, InnerRef, LeafRef, Node, Ref};
use super::place::Place;
use super::probes;
use super::suffix::Suffix;
use super::version::Held;
use crate::hooks::Hooks;
use crate::reclaim::{Garbage, Reclaiming};

const TALLIES: usize = 8;

/// A share of the number of keys, on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
struct Tally(AtomicIsize);

pub(super) struct Tree<T: Reclaiming, const W: usize> {
    /// The outermost layer.
    top: NonNull<Leaf<T, W>>,
    pub collector: T::Collector,
    tallies: Box<[Tally; TALLIES]>,
    nodes: Box<Nodes>,
    hooks: Hooks,
}

// SAFETY: It owns its nodes, which are made of atomics, and suffixes, which are plain bytes.
unsafe impl<T: Reclaiming, const W: usize> Send for Tree<T, W> {}
// SAFETY: As for `Send`.
unsafe impl<T: Reclaiming, const W: usize> Sync for Tree<T, W> {}

/// A tree under a pin. Each method that takes a node or an entry takes one of this tree, which has
/// been validated since the pin was made.
pub(super) struct Access<'g, 't, T: Reclaiming, const W: usize> {
    tree: &'t Tree<T, W>,
    pub pin: &'g T::Pin<'t>,
}

impl<T: Reclaiming, const W: usize> Clone for Access<'_, '_, T, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Reclaiming, const W: usize> Copy for Access<'_, '_, T, W> {}

impl<T: Reclaiming, const W: usize> Tree<T, W> {
    pub(super) fn new(hooks: Hooks) -> Self {
        let nodes = Box::<Nodes>::default();
        let top = NonNull::new(nodes.layer::<T, W>(&[]).pointer().cast());
        Self {
            top: top.expect("a node is somewhere"),
            collector: T::collector(),
            tallies: Box::default(),
            nodes,
            hooks,
        }
    }

    /// # Safety
    /// `pin` is a pin of this tree's collector.
    #[inline(always)]
    pub(super) unsafe fn access<'g, 't>(&'t self, pin: &'g T::Pin<'t>) -> Access<'g, 't, T, W> {
        Access { tree: self, pin }
    }

    pub(super) fn len(&self) -> usize {
        let tallies = self.tallies.iter().map(|Tally(tally)| tally.load(Relaxed));
        tallies.fold(0, isize::wrapping_add).max(0) as usize
    }

    pub(super) fn node_bytes(&self) -> u64 {
        self.nodes.bytes()
    }

    /// Frees every node, and gives each value to `dispose`.
    ///
    /// # Safety
    /// The tree is not used again.
    pub(super) unsafe fn destroy(&mut self, mut dispose: impl FnMut(Raw)) {
        let pin = T::pin(&self.collector);
        // SAFETY: The pin is this tree's.
        let access = unsafe { self.access(&pin) };
        let mut pending = vec![access.root(access.top())];
        while let Some(node) = pending.pop() {
            // SAFETY: No other thread has the tree, so each link leads to a node of it, and the walk
            // comes to each node and each suffix once.
            unsafe {
                match node {
                    Node::Inner(inner) => {
                        let follow = |&(_, link): &(Place, _)| Node::follow(link, &pin);
                        pending.extend(inner.read().items().iter().map(follow));
                        drop(inner.into_garbage());
                    }
                    Node::Leaf(leaf) => {
                        for slot in leaf.permutation().slots() {
                            let entry = leaf.entry(slot, leaf.kinds());
                            drop(suffix_of(&entry));
                            match access.layer_of(&entry) {
                                Some(layer) => pending.push(access.root(layer)),
                                None => dispose(entry.value),
                            }
                        }
                        drop(leaf.into_garbage());
                    }
                }
            }
        }
    }
}

impl<'g, T: Reclaiming, const W: usize> Access<'g, '_, T, W> {
    #[inline(always)]
    pub(super) fn top(self) -> LeafRef<'g, T, W> {
        // SAFETY: The outermost layer is never collected.
        unsafe { Ref::follow::<T>(self.tree.top.as_ptr().cast(), self.pin) }
    }

    /// The root of `layer`, or a node that was its root a moment ago.
    #[inline(always)]
    pub(super) fn root(self, layer: LeafRef<'g, T, W>) -> Node<'g, T, W> {
        // SAFETY: A root is retired only once this link has moved on. In a collected layer it leads
        // to `layer` itself.
        unsafe { Node::follow(layer.root.get(), self.pin) }
    }

    #[inline(always)]
    pub(super) fn layer_of(self, entry: &Entry) -> Option<LeafRef<'g, T, W>> {
        match entry.tail() {
            // SAFETY: The entry was validated.
            Tail::Layer(first_leaf) => Some(unsafe { Ref::follow::<T>(first_leaf, self.pin) }),
            _ => None,
        }
    }

    /// Lends out the bytes of a key beyond its slice.
    #[inline(always)]
    pub(super) fn with_suffix<R>(self, entry: &Entry, read: impl FnOnce(&[u8]) -> R) -> R {
        match entry.tail() {
            Tail::Inline(bytes, length) => read(&bytes[..length]),
            // SAFETY: The entry was validated, so this is a suffix that outlives the pin.
            Tail::Heap(suffix) => read(unsafe {
                let address = NonNull::new_unchecked(suffix);
                T::touch(self.pin, address);
                Suffix::bytes(address)
            }),
            Tail::Layer(_) => read(&[]),
        }
    }

    /// Locks the parent of `node`, whose lock the caller holds, unless that is the root of its layer.
    fn lock_parent(self, node: Node<'g, T, W>) -> Option<(InnerRef<'g, T, W>, Held<'g, T>)> {
        loop {
            let pointer = NonNull::new(node.header().parent.get())?.as_ptr();
            // SAFETY: The node is in the tree, and its parent is retired only once this has moved on.
            let parent: InnerRef<'g, T, W> = unsafe { Ref::follow::<T>(pointer, self.pin) };
            let held = Node::Inner(parent).lock();
            if node.header().parent.get() == pointer {
                return Some((parent, held));
            }
            self.tree.hooks.reach(probes::PARENT_CHANGED);
        }
    }

    #[inline]
    fn count(self, added: isize) {
        let Tally(tally) = &self.tree.tallies[T::usual_seat(0) % TALLIES];
        tally.fetch_add(added, Relaxed);
    }
}

/// Takes over the entry's suffix, if that is on the heap.
///
/// # Safety
/// The entry was in the tree, the caller has taken it out, and nothing else will free the suffix.
unsafe fn suffix_of(entry: &Entry) -> Option<Suffix> {
    let Tail::Heap(suffix) = entry.tail() else {
        return None;
    };
    // SAFETY: The caller's promise.
    NonNull::new(suffix).map(|address| unsafe { Suffix::from_address(address) })
}
