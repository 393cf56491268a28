//! A leaf or a directory node.

use super::{Boxes, Mode};
use crate::prefetch::prefetch;

/// A box for each payload, or for each child.
pub struct Node<V, M: Mode> {
    pub(in crate::xtree) boxes: Boxes,
    pub(in crate::xtree) items: Items<V, M>,
}

pub(in crate::xtree) enum Items<V, M: Mode> {
    Payloads(Vec<V>),
    /// The node's own level, which is 1 if the children are leaves.
    Children(u8, Vec<Child<V, M>>),
}

pub(in crate::xtree) struct Child<V, M: Mode> {
    pub slot: M::Slot<V>,
    pub history: History,
}

/// The axes along which a node, or one that it came from, has been split. Axes that differ by a
/// multiple of 64 share a bit, which costs only that more of them are tried.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::xtree) struct History(pub u64);

impl History {
    pub(super) const EVERY_AXIS: Self = Self(u64::MAX);

    pub(super) fn with(self, axis: usize) -> Self {
        Self(self.0 | 1 << (axis % 64))
    }

    pub(super) fn has(self, axis: usize) -> bool {
        self.with(axis) == self
    }

    pub(super) fn shared_with(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl<V, M: Mode> Node<V, M> {
    /// A node with no entries, and room for `capacity`.
    pub(super) fn new(level: u8, dimensions: usize, capacity: usize) -> Self {
        Self {
            boxes: Boxes::new(dimensions, level == 0, capacity),
            items: match level {
                0 => Items::Payloads(Vec::with_capacity(capacity)),
                _ => Items::Children(level, Vec::with_capacity(capacity)),
            },
        }
    }

    #[inline]
    pub(in crate::xtree) fn len(&self) -> usize {
        self.boxes.len()
    }

    #[inline]
    pub(in crate::xtree) fn level(&self) -> u8 {
        match self.items {
            Items::Payloads(_) => 0,
            Items::Children(level, _) => level,
        }
    }

    /// Empty in a directory node.
    #[inline]
    pub(in crate::xtree) fn payloads(&self) -> &[V] {
        match &self.items {
            Items::Payloads(payloads) => payloads,
            Items::Children(..) => &[],
        }
    }

    /// Empty in a leaf.
    #[inline]
    pub(in crate::xtree) fn children(&self) -> &[Child<V, M>] {
        match &self.items {
            Items::Payloads(_) => &[],
            Items::Children(_, children) => children,
        }
    }

    pub(in crate::xtree) fn children_mut(&mut self) -> &mut [Child<V, M>] {
        match &mut self.items {
            Items::Payloads(_) => &mut [],
            Items::Children(_, children) => children,
        }
    }

    /// Makes `node`, which is one level down, the last child.
    pub(super) fn adopt(&mut self, node: Self, history: History) {
        let Items::Children(_, children) = &mut self.items else {
            unreachable!("no level is below that of a leaf");
        };
        self.boxes.push(node.boxes.hull());
        let slot = M::slot(node);
        children.push(Child { slot, history });
    }

    /// Gives back the room for further entries, which a budget does not count.
    pub(in crate::xtree) fn shrink(&mut self) {
        self.boxes.shrink();
        match &mut self.items {
            Items::Payloads(payloads) => payloads.shrink_to_fit(),
            Items::Children(_, children) => children.shrink_to_fit(),
        }
    }

    /// Leaves the node with no entries.
    pub(super) fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.level(), self.boxes.dimensions(), 0))
    }

    /// Moves each entry to one of `targets`, which are at this node's level.
    pub(super) fn deal(self, targets: &mut [&mut Self], target_of: impl Fn(usize) -> usize) {
        for index in 0..self.len() {
            targets[target_of(index)]
                .boxes
                .push(self.boxes.spans(index));
        }
        match self.items {
            Items::Payloads(payloads) => {
                for (index, payload) in payloads.into_iter().enumerate() {
                    if let Items::Payloads(target) = &mut targets[target_of(index)].items {
                        target.push(payload);
                    }
                }
            }
            Items::Children(_, children) => {
                for (index, child) in children.into_iter().enumerate() {
                    if let Items::Children(_, target) = &mut targets[target_of(index)].items {
                        target.push(child);
                    }
                }
            }
        }
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        self.boxes.prefetch();
        prefetch(self.payloads().as_ptr());
    }
}
