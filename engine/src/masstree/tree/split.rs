//! Splitting a full leaf, and then each full node above it, hand over hand.

use super::Access;
use crate::masstree::leaf::Entry;
use crate::masstree::node::{Field, LeafRef, Node};
use crate::masstree::place::{Nibbles, Place, Rank};
use crate::masstree::probes;
use crate::masstree::version::Held;
use crate::reclaim::Reclaiming;

/// The halves of a node that has split. Both stay locked until the parent has the right one.
struct Halves<'g, T: Reclaiming, const W: usize> {
    left: Node<'g, T, W>,
    separator: Place,
    right: Node<'g, T, W>,
    _held: [Held<'g, T>; 2],
}

impl<'g, T: Reclaiming, const W: usize> Access<'g, '_, T, W> {
    /// Inserts `entry` at `position` of the full `leaf`.
    #[cold]
    pub(super) fn split(
        self,
        layer: LeafRef<'g, T, W>,
        leaf: LeafRef<'g, T, W>,
        mut held: Held<'g, T>,
        position: usize,
        entry: Entry,
    ) {
        let (kinds, mut entries) = (leaf.kinds(), [entry; Nibbles::SPARE + 1]);
        for (at, slot) in leaf.permutation().slots().enumerate() {
            entries[at + usize::from(at >= position)] = leaf.entry(slot, kinds);
        }
        let (entries, limit) = (&entries[..=W], leaf.limit(kinds));
        // Keys that come in ascending order leave full leaves behind.
        let is_appending = position == W && limit == Place::END;
        let (cut, separator) = self.cut(entries, if is_appending { W } else { W.div_ceil(2) });

        let right = self.tree.nodes.leaf::<T, W>(&entries[cut..], limit);
        right.next.set(leaf.next.get());
        let right_held = Node::Leaf(right).lock();
        held.change(|| {
            leaf.truncate(cut - usize::from(position < cut));
            if position < cut {
                leaf.insert(position, &entry);
            }
            leaf.set_limit(separator);
            leaf.next.set(right.pointer());
        });
        held.publish();

        let mut halves = Some(Halves {
            left: Node::Leaf(leaf),
            separator,
            right: Node::Leaf(right),
            _held: [held, right_held],
        });
        while let Some(below) = halves {
            halves = self.raise(layer, below, is_appending);
        }
    }

    /// How many of `entries` stay on the left, as near to `wanted` as keeps each slice in one leaf.
    fn cut(self, entries: &[Entry], wanted: usize) -> (usize, Place) {
        let slice = |at: usize| entries[at].place().slice;
        let between_slices = (1..entries.len()).filter(|&cut| slice(cut - 1) != slice(cut));
        let Some(cut) = between_slices.min_by_key(|cut| cut.abs_diff(wanted)) else {
            // A slice has up to ten entries, so this takes a narrower leaf than that.
            self.tree.hooks.reach(probes::SPLIT_INSIDE_SLICE);
            return (wanted, entries[wanted].place());
        };
        if cut != wanted {
            self.tree.hooks.reach(probes::SPLIT_MOVED);
        }
        let (slice, rank) = (slice(cut), Rank::FLOOR);
        (cut, Place { slice, rank })
    }

    /// Gives the right half a parent. If that splits in turn, returns its halves.
    fn raise(
        self,
        layer: LeafRef<'g, T, W>,
        below: Halves<'g, T, W>,
        is_appending: bool,
    ) -> Option<Halves<'g, T, W>> {
        let (left, right) = (below.left, below.right);
        let branch = (below.separator, right.link());
        let Some((parent, mut held)) = self.lock_parent(left) else {
            let root = self
                .tree
                .nodes
                .inner::<T, W>(&[(Place::FIRST, left.link()), branch]);
            left.set_parent(Some(root));
            right.set_parent(Some(root));
            layer.root.set(Node::Inner(root).link());
            return None;
        };
        let mut branches = parent.read();
        let index = branches.index_of(left.link()) + 1;
        branches.insert(index, branch);
        right.set_parent(Some(parent));
        let items = branches.items();
        if items.len() <= W + 1 {
            held.change(|| parent.write(items, index));
            return None;
        }

        self.tree.hooks.reach(probes::INNER_SPLIT);
        let cut = if is_appending { W } else { items.len() / 2 };
        let sibling = self.tree.nodes.inner::<T, W>(&items[cut..]);
        let sibling_held = Node::Inner(sibling).lock();
        for &(_, link) in &items[cut..] {
            // SAFETY: These are the children of a node that is locked and in the tree.
            unsafe { Node::follow(link, self.pin) }.set_parent(Some(sibling));
        }
        held.change(|| parent.write(&items[..cut], index.min(cut)));
        held.publish();
        Some(Halves {
            left: Node::Inner(parent),
            separator: items[cut].0,
            right: Node::Inner(sibling),
            _held: [held, sibling_held],
        })
    }
}
