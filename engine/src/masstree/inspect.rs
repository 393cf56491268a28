//! What the harness needs of a MassTree.

#![allow(unsafe_code)]

use std::ptr::NonNull;

pub use super::form::Count;
use super::node::{Field, LeafRef, Node};
use super::pinned::Protected;
pub use super::place::Place;
pub use super::probes::ALL as PROBES;
pub use super::version::Version;
use super::{Form, Trie};
use crate::hooks::Hooks;
use crate::reclaim::Reclaiming;

/// An empty tree with these hooks.
pub fn new<F: Form, const W: usize, T: Reclaiming>(hooks: Hooks) -> Trie<F, W, T> {
    Trie::hooked(hooks)
}

/// The collector of `trie`.
pub fn collector<F: Form, const W: usize, T: Reclaiming>(trie: &Trie<F, W, T>) -> &T::Collector {
    &trie.tree.collector
}

/// Tells one node from another, and means nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeId(usize);

/// A copy of a node. Where it has the index of another, that is into the same list.
#[derive(Clone, Debug)]
pub struct NodeView<V> {
    /// The node itself.
    pub id: NodeId,
    /// What it has for its parent.
    pub parent: Option<NodeId>,
    /// Whether a thread holds its lock.
    pub is_locked: bool,
    /// Whether it is marked as out of the tree.
    pub is_removed: bool,
    /// What it holds.
    pub body: Body<V>,
}

/// What a node holds.
#[derive(Clone, Debug)]
pub enum Body<V> {
    /// Each child's index, after the separator on its left. The first has none that counts.
    Inner(Vec<(Place, usize)>),
    /// Entries.
    Leaf(LeafView<V>),
}

/// A copy of a leaf.
#[derive(Clone, Debug)]
pub struct LeafView<V> {
    /// Each slot, in the order of the permutation.
    pub order: Vec<usize>,
    /// How many of those the permutation has in use.
    pub len: usize,
    /// What each slot holds, unless it is marked as free.
    pub slots: Vec<Option<EntryView<V>>>,
    /// The lowest place that is beyond it.
    pub limit: Place,
    /// What it has for the next leaf.
    pub next: Option<NodeId>,
}

/// A copy of an entry.
#[derive(Clone, Debug)]
pub struct EntryView<V> {
    /// Where the engine takes it to sort.
    pub place: Place,
    /// What it has of the key: all the rest, or one slice for a layer.
    pub bytes: Vec<u8>,
    /// What those lead to.
    pub target: Target<V>,
}

/// What an entry leads to.
#[derive(Clone, Debug)]
pub enum Target<V> {
    /// A value.
    Value(V),
    /// A layer.
    Layer(LayerView),
}

/// How a layer is reached.
#[derive(Clone, Copy, Debug)]
pub struct LayerView {
    /// The leaf that stands for it.
    pub first_leaf: NodeId,
    /// The index of what that has for the root.
    pub root: usize,
}

/// The outermost layer, and a copy of each node, with each value as `view` has it.
///
/// Each node is read under its lock, unless that is held already. Then it is taken to be empty.
pub fn nodes<F: Form, const W: usize, T: Reclaiming, V>(
    trie: &Trie<F, W, T>,
    mut view: impl FnMut(F::Ref<'_>) -> V,
) -> (LayerView, Vec<NodeView<V>>) {
    let pinned = trie.pin();
    let access = pinned.access();
    let id = |pointer: *mut ()| NonNull::new(pointer).map(|it| NodeId(it.addr().get()));
    let mut found = Vec::new();
    let enter = |layer: LeafRef<'_, T, W>, root| LayerView {
        first_leaf: NodeId(layer.pointer().addr()),
        root,
    };
    found.push(access.root(access.top()));
    let mut views = Vec::new();
    while let Some(&node) = found.get(views.len()) {
        let (is_locked, is_removed) = node.header().version.flags();
        let held = (!is_locked).then(|| node.lock());
        let body = match node {
            _ if held.as_ref().is_none_or(|held| held.found_removed()) => Body::Inner(Vec::new()),
            Node::Inner(inner) => {
                let child = |&(separator, link)| {
                    // SAFETY: It is the child of a node that is locked and in the tree.
                    found.push(unsafe { Node::follow(link, access.pin) });
                    (separator, found.len() - 1)
                };
                Body::Inner(inner.read().items().iter().map(child).collect())
            }
            Node::Leaf(leaf) => {
                let (kinds, permutation) = (leaf.kinds(), leaf.permutation());
                let mut entry = |slot| {
                    let entry = leaf.entry(slot, kinds);
                    let place = entry.place();
                    let slice = &place.slice.to_be_bytes()[..place.length()];
                    let target = match access.layer_of(&entry) {
                        Some(layer) => {
                            found.push(access.root(layer));
                            Target::Layer(enter(layer, found.len() - 1))
                        }
                        None => {
                            // SAFETY: It is in a leaf that is locked and in the tree.
                            let value =
                                unsafe { Protected::<F>::new::<T>(entry.value, access.pin) };
                            Target::Value(view(value.lend()))
                        }
                    };
                    EntryView {
                        place,
                        bytes: access.with_suffix(&entry, |suffix| [slice, suffix].concat()),
                        target,
                    }
                };
                let slots = (0..W).map(|slot| (!leaf.is_free(slot)).then(|| entry(slot)));
                Body::Leaf(LeafView {
                    slots: slots.collect(),
                    order: permutation.with_len(W).slots().collect(),
                    len: permutation.len(),
                    limit: leaf.limit(kinds),
                    next: id(leaf.next.get()),
                })
            }
        };
        views.push(NodeView {
            id: NodeId(match node {
                Node::Inner(inner) => inner.pointer().addr(),
                Node::Leaf(leaf) => leaf.pointer().addr(),
            }),
            parent: id(node.header().parent.get()),
            is_locked,
            is_removed,
            body,
        });
    }
    (enter(access.top(), 0), views)
}
