//! Puts a tree back as it was when a transaction began.
//!
//! A node's links and priority are saved before it first changes, and its payload when that is first
//! replaced. So what is saved grows with the nodes that change, however often they do.
//!
//! Each saved node is dirty, and dirty nodes stay in memory. So a rollback loads nothing and compares
//! no keys. It restores the very same tree: the shape, and the id of each node that was clean.

use std::collections::BTreeMap;
use std::{mem, ptr};

use super::{Accounting, Link, Mode, Node, Side, Tree};
use crate::slab::NodeBox;
use crate::treap::Priority;

/// What the transaction under way has saved of a node. If it has saved anything of a node, or the
/// node is new, the same goes for each ancestor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::treap) enum Saved {
    #[default]
    Nothing,
    Links,
    LinksAndPayload,
    /// The transaction inserted the node, so there is nothing to save.
    New,
}

impl Saved {
    pub(super) fn lacks_payload(self) -> bool {
        matches!(self, Self::Nothing | Self::Links)
    }
}

/// Identifies a dirty node, which neither moves nor is freed while a rollback may need it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Address(usize);

impl Address {
    fn of<K, V, M: Mode>(node: &Node<K, V, M>) -> Self {
        Self(ptr::from_ref(node).addr())
    }
}

/// Where a link led when the transaction began.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Original<Id> {
    Absent,
    /// The node may since have been loaded or evicted.
    Stored(Id),
    Dirty(Address),
}

impl<Id: Copy> Original<Id> {
    /// For a link that the transaction has not changed.
    pub(super) fn of<K, V, M: Mode<Id = Id>>(link: &Link<K, V, M>) -> Self {
        match (link.id, link.resident()) {
            (Some(id), _) => Self::Stored(id),
            (None, Some(node)) => Self::Dirty(Address::of(node)),
            (None, None) => Self::Absent,
        }
    }
}

/// A node before its first change.
struct Links<Id> {
    address: Address,
    own: Original<Id>,
    children: [Original<Id>; 2],
    priority: Priority,
}

/// What a transaction has saved.
pub(in crate::treap) struct Undo<K, V, M: Mode> {
    root: Original<M::Id>,
    len: u64,
    superseded: usize,
    links: Vec<Links<M::Id>>,
    payloads: Vec<(Address, V, M::Meta)>,
    removed: Vec<NodeBox<Node<K, V, M>>>,
    /// The caller gets a copy of each payload that is kept here.
    pub(super) copy: fn(&V) -> V,
}

impl<K, V, M: Mode> Undo<K, V, M> {
    /// Saves the node of `link`, and returns whether that had yet to be done. `taken` is the child
    /// that a cursor has out of it.
    #[inline]
    pub(super) fn save_links(
        &mut self,
        link: &mut Link<K, V, M>,
        taken: Option<(Side, Original<M::Id>)>,
    ) -> bool {
        let own = Original::of(link);
        let node = link.resident_mut().expect("a cursor's path is in memory");
        match M::saved(&mut node.meta) {
            Some(saved @ Saved::Nothing) => *saved = Saved::Links,
            _ => return false,
        }
        let mut children = node.children.each_ref().map(Original::of);
        if let Some((side, child)) = taken {
            children[side as usize] = child;
        }
        self.links.push(Links {
            address: Address::of(node),
            own,
            children,
            priority: node.priority,
        });
        true
    }

    /// Keeps the first payload that `node` has lost.
    pub(super) fn save_payload(&mut self, node: &mut Node<K, V, M>, payload: V, meta: M::Meta) {
        mark(node, Saved::LinksAndPayload);
        self.payloads.push((Address::of(node), payload, meta));
    }

    /// Keeps a node that was in the tree when the transaction began.
    pub(super) fn save_removed(&mut self, node: NodeBox<Node<K, V, M>>) {
        self.removed.push(node);
    }
}

/// Returns the mark that the node had.
fn mark<K, V, M: Mode>(node: &mut Node<K, V, M>, new: Saved) -> Saved {
    M::saved(&mut node.meta).map_or(Saved::Nothing, |saved| mem::replace(saved, new))
}

/// A tree that has been taken apart.
struct Pieces<K, V, M: Mode> {
    /// The nodes that were saved, without their children.
    saved: BTreeMap<Address, NodeBox<Node<K, V, M>>>,
    /// The subtrees that have not changed.
    whole: BTreeMap<Original<M::Id>, Link<K, V, M>>,
}

impl<K, V, M: Mode> Tree<K, V, M> {
    /// From now on, cursors save what [`roll_back`](Self::roll_back) needs.
    pub(in crate::treap) fn begin_undo(&mut self)
    where
        V: Clone,
    {
        self.undo = Some(Box::new(Undo {
            root: Original::of(&self.root),
            len: self.len,
            superseded: self.superseded.len(),
            links: Vec::new(),
            payloads: Vec::new(),
            removed: Vec::new(),
            copy: V::clone,
        }));
    }

    /// Keeps the transaction's changes. After a commit this has no node left to unmark.
    pub(in crate::treap) fn end_undo(&mut self) {
        let (mut next, mut pending) = (Some(&mut self.root), Vec::new());
        while let Some(link) = next.take().or_else(|| pending.pop()) {
            if let Some(node) = link.resident_mut()
                && mark(node, Saved::Nothing) != Saved::Nothing
            {
                pending.extend(&mut node.children);
            }
        }
    }

    /// Takes back the transaction, and leaves in `undo` the nodes and payloads that it had put in the
    /// tree. No code of the caller's runs here, not even a destructor.
    pub(in crate::treap) fn roll_back(
        &mut self,
        undo: &mut Undo<K, V, M>,
        accounting: &impl Accounting<M>,
    ) {
        const KEPT: &str = "a saved node is in the tree or among the removed";
        let mut pieces = self.take_apart(undo, accounting);
        for (address, payload, meta) in &mut undo.payloads {
            let node = pieces.saved.get_mut(address).expect(KEPT);
            mem::swap(&mut node.payload, payload);
            mem::swap(&mut node.meta, meta);
            accounting.removed(meta);
            accounting.added(&node.meta);
        }
        let saved = BTreeMap::from_iter(undo.links.iter().map(|links| (links.own, links)));
        let mut pending = vec![(&mut self.root, undo.root)];
        while let Some((link, original)) = pending.pop() {
            let Some(links) = saved.get(&original) else {
                *link = pieces.whole.remove(&original).unwrap_or_default();
                continue;
            };
            let mut node = pieces.saved.remove(&links.address).expect(KEPT);
            mark(&mut node, Saved::Nothing);
            node.priority = links.priority;
            // Using each keeps any node from being younger than its parent.
            accounting.touch(&node.meta);
            *link = match original {
                Original::Stored(id) => {
                    accounting.restored(&node.meta);
                    Link::new(Some(id), Some(node))
                }
                _ => Link::new(None, Some(node)),
            };
            let children = link
                .resident_mut()
                .into_iter()
                .flat_map(|it| &mut it.children);
            pending.extend(children.zip(links.children));
        }
        self.len = undo.len;
        self.superseded.truncate(undo.superseded);
    }

    /// Empties the tree. The new nodes take the place of the removed ones in `undo`.
    fn take_apart(
        &mut self,
        undo: &mut Undo<K, V, M>,
        accounting: &impl Accounting<M>,
    ) -> Pieces<K, V, M> {
        let (mut saved, mut whole) = (BTreeMap::new(), BTreeMap::new());
        for node in mem::take(&mut undo.removed) {
            accounting.added(&node.meta);
            saved.insert(Address::of(&node), node);
        }
        let mut pending = vec![mem::take(&mut self.root)];
        while let Some(mut link) = pending.pop() {
            let had = link.resident_mut().map(|node| mark(node, Saved::Nothing));
            let Some(mut node) = had
                .filter(|&had| had != Saved::Nothing)
                .and_then(|_| link.take_node())
            else {
                if !link.is_absent() {
                    whole.insert(Original::of(&link), link);
                }
                continue;
            };
            pending.extend(mem::take(&mut node.children));
            if had == Some(Saved::New) {
                accounting.removed(&node.meta);
                undo.removed.push(node);
            } else {
                saved.insert(Address::of(&node), node);
            }
        }
        Pieces { saved, whole }
    }
}
