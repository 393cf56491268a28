//! Puts an index back as it was before a transaction, without the store.
//!
//! The nodes that were dirty then are copied, and each clean one still has its object. That alone
//! would restore the entries and empty the cache. So a clean directory node is also copied as it is
//! first edited, and a rollback hangs all that is still cached below the copies. Only the clean
//! leaves that the transaction changed have to be read again.

use std::collections::BTreeMap;
use std::mem;

use super::cache::{Durable, Slot};
use crate::hooks::Bug;
use crate::store::ObjectId;
use crate::xtree::tree::{Boxes, Child, History, Items, Mode, Node, Tree};

/// An index as it was before a transaction's first write.
pub(super) struct Undo<V> {
    /// The dirty nodes, with only the ids of their clean children.
    root: Option<Slot<V>>,
    len: u64,
    dirty_bytes: u64,
    superseded: usize,
}

/// A directory node as it was committed.
pub(super) struct Directory {
    boxes: Boxes,
    children: Vec<(ObjectId, History)>,
    weight: u64,
}

impl Directory {
    /// A copy of the node that `slot` has from the store, unless that is a leaf.
    pub(super) fn of<V>(slot: &mut Slot<V>) -> Option<Self> {
        let node = slot.node.get().filter(|node| node.level() > 0)?;
        let children = node.children().iter();
        Some(Self {
            children: (children.map(|it| Some((it.slot.id?, it.history))))
                .collect::<Option<_>>()?,
            boxes: node.boxes.clone(),
            weight: *slot.weight.get_mut(),
        })
    }

    fn fill<V>(self, slot: &mut Slot<V>) {
        let children = self.children.into_iter().map(|(id, history)| Child {
            slot: Slot::stored(id, slot.level - 1),
            history,
        });
        let (boxes, items) = (self.boxes, Items::Children(slot.level, children.collect()));
        (slot.node, slot.weight) = (Node { boxes, items }.into(), self.weight.into());
    }
}

impl<V> Tree<V, Durable> {
    pub(super) fn begin_undo(&mut self) -> Undo<V>
    where
        V: Clone,
    {
        let root = self.root.as_ref().map(copy_dirty);
        self.mode.edited = Some(BTreeMap::new());
        Undo {
            root,
            len: self.len,
            dirty_bytes: self.mode.dirty_bytes,
            superseded: self.mode.superseded.len(),
        }
    }

    /// Payloads are dropped last, so a destructor that panics finds the index whole.
    pub(super) fn roll_back(&mut self, undo: Undo<V>) {
        let mut discarded = mem::replace(&mut self.root, undo.root);
        let mut cached = BTreeMap::new();
        if let Some(root) = &mut discarded {
            take_clean(root, &mut cached);
        }
        if let Some(root) = &mut self.root {
            self.mode.refill(root, &mut cached);
        }
        (self.len, self.mode.dirty_bytes) = (undo.len, undo.dirty_bytes);
        if !self.mode.hooks.planted(Bug::FreeAfterRollback) {
            self.mode.superseded.truncate(undo.superseded);
        }
        self.mode.edited = None;
    }
}

impl Durable {
    /// Gives `slot`, and each slot below it, the node that it has in `cached` or had before an edit.
    fn refill<V>(&mut self, slot: &mut Slot<V>, cached: &mut BTreeMap<ObjectId, Slot<V>>) {
        if let Some(id) = slot.id {
            if let Some(clean) = cached.remove(&id) {
                *slot = clean;
                return;
            }
            if let Some(directory) = self.edited.as_mut().and_then(|it| it.remove(&id)) {
                *self.clean_bytes.get_mut() += directory.weight;
                directory.fill(slot);
            }
        }
        for child in slot.node.get_mut().into_iter().flat_map(Node::children_mut) {
            self.refill(&mut child.slot, cached);
        }
    }
}

fn copy_dirty<V: Clone>(slot: &Slot<V>) -> Slot<V> {
    let node = match slot.id {
        Some(id) => return Slot::stored(id, slot.level),
        None => slot.node.get().expect("a slot with no id has a node"),
    };
    let copy = |child: &Child<V, Durable>| Child {
        slot: copy_dirty(&child.slot),
        history: child.history,
    };
    let items = match &node.items {
        Items::Payloads(payloads) => Items::Payloads(payloads.clone()),
        Items::Children(level, all) => Items::Children(*level, all.iter().map(copy).collect()),
    };
    let boxes = node.boxes.clone();
    Durable::slot(Node { boxes, items })
}

/// Moves the cached subtrees that are clean out from among the dirty nodes.
fn take_clean<V>(slot: &mut Slot<V>, cached: &mut BTreeMap<ObjectId, Slot<V>>) {
    match (slot.id, slot.node.get_mut()) {
        (_, None) => {}
        (Some(id), _) => _ = cached.insert(id, mem::replace(slot, Slot::stored(id, slot.level))),
        (None, Some(node)) => {
            (node.children_mut().iter_mut()).for_each(|it| take_clean(&mut it.slot, cached));
        }
    }
}
