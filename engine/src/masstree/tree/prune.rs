//! Taking empty leaves, needless roots and empty layers out of the tree.
//!
//! Each thread that empties something comes here afterwards, and each step looks again under its
//! locks. So whichever thread is last leaves nothing behind.

use super::Access;
use crate::masstree::leaf::Leaf;
use crate::masstree::node::{Field, LeafRef, Node};
use crate::masstree::place::{Place, SLICE_BYTES};
use crate::masstree::probes;
use crate::reclaim::Reclaiming;

impl<'g, T: Reclaiming, const W: usize> Access<'g, '_, T, W> {
    /// Follows the removal of `key`, which left its leaf empty.
    #[cold]
    pub(super) fn prune(self, key: &[u8]) {
        let mut path = self.layers_on_the_way_to(key);
        let depth = path.len();
        while let Some((layer, place)) = path.pop() {
            self.unlink_if_empty(layer, place);
            self.shorten(layer);
            if !(path.last()).is_some_and(|&(outer, place)| self.collect(outer, place, layer)) {
                return;
            }
            if path.len() + 1 < depth {
                self.tree.hooks.reach(probes::LAYERS_COLLECTED);
            }
        }
    }

    /// Each with the place that `key` has in it, outermost first.
    fn layers_on_the_way_to(self, key: &[u8]) -> Vec<(LeafRef<'g, T, W>, Place)> {
        let (mut path, mut next) = (Vec::new(), Some(self.top()));
        while let Some(layer) = next {
            let place = Place::of(&key[path.len() * SLICE_BYTES..]);
            path.push((layer, place));
            let reading = self.read::<false, _>(layer, None, place, |leaf, kinds| {
                leaf.find(place, kinds).map(|slot| leaf.entry(slot, kinds))
            });
            next = reading.and_then(|it| self.layer_of(&it.result?));
        }
        path
    }

    /// Takes out the leaf that covers `place` if it is empty, unless it is the first of its layer.
    fn unlink_if_empty(self, layer: LeafRef<'g, T, W>, place: Place) {
        for tries in 1.. {
            let is_empty = |leaf: &Leaf<T, W>, _| leaf.is_empty();
            let Some(found) = self.read::<true, _>(layer, None, place, is_empty) else {
                return;
            };
            if found.leaf == layer || !found.result {
                return;
            }
            let before = found.floor.before();
            let Some(left) = self.read::<false, _>(layer, None, before, |_, _| ()) else {
                return;
            };
            if left.leaf != found.leaf && self.try_unlink(left.leaf, found.leaf) {
                return;
            }
            T::pause(tries);
        }
    }

    /// Returns whether that has been settled, which it has not if the leaves are no neighbours.
    fn try_unlink(self, left: LeafRef<'g, T, W>, leaf: LeafRef<'g, T, W>) -> bool {
        let mut left_held = Node::Leaf(left).lock();
        if left_held.found_removed() || left.next.get() != leaf.pointer() {
            return false;
        }
        // The leaf, and each node above it that has no other child.
        let mut top = Node::Leaf(leaf);
        let mut doomed = vec![(top, top.lock())];
        if !leaf.is_empty() {
            self.tree.hooks.reach(probes::REFILLED);
            return true;
        }
        let (keeper, mut keeper_held) = loop {
            let parent = self.lock_parent(top);
            let (parent, held) = parent.expect("two leaves have an ancestor in common");
            if parent.child_count() > 1 {
                break (parent, held);
            }
            self.tree.hooks.reach(probes::INNER_REMOVED);
            top = Node::Inner(parent);
            doomed.push((top, held));
        };

        let mut branches = keeper.read();
        let index = branches.index_of(top.link());
        branches.remove(index);
        doomed.iter_mut().for_each(|(_, held)| held.mark_removed());
        // The leaf's places go to the neighbour under `keeper`, so no other separator has to move.
        self.tree.hooks.reach(match index {
            0 => probes::MERGED_RIGHT,
            _ => probes::MERGED_LEFT,
        });
        left_held.change(|| {
            left.next.set(leaf.next.get());
            if index > 0 {
                left.set_limit(leaf.limit(leaf.kinds()));
            }
        });
        keeper_held.change(|| keeper.write(branches.items(), index));
        drop((left_held, keeper_held));

        let doomed = Vec::from_iter(doomed.into_iter().map(|(node, _held)| node));
        for node in doomed {
            // SAFETY: This thread marked it as removed, and took away both ways to it.
            unsafe { self.tree.nodes.retire(node, self.pin) };
        }
        true
    }

    /// While the root has one child, makes that the root.
    fn shorten(self, layer: LeafRef<'g, T, W>) {
        while let root @ Node::Inner(inner) = self.root(layer)
            && inner.child_count() == 1
        {
            let mut held = root.lock();
            if layer.root.get() != root.link() || inner.child_count() != 1 {
                continue;
            }
            self.tree.hooks.reach(probes::ROOT_COLLAPSED);
            // SAFETY: It is the child of a node that is locked and in the tree.
            let child = unsafe { Node::<T, W>::follow(inner.child(0), self.pin) };
            // Whoever finds that the child has no parent may replace the root at once.
            layer.root.set(child.link());
            child.set_parent(None);
            held.mark_removed();
            drop(held);
            // SAFETY: This thread took away both ways to it.
            unsafe { self.tree.nodes.retire(root, self.pin) };
        }
    }

    /// Takes `layer` out of `outer`, where it has `place`, if it is empty. Returns whether it did.
    fn collect(self, outer: LeafRef<'g, T, W>, place: Place, layer: LeafRef<'g, T, W>) -> bool {
        let is_empty = || layer.is_empty() && layer.root.get() == Node::Leaf(layer).link();
        while is_empty() {
            let Some(found) = self.read::<false, _>(outer, None, place, |leaf, kinds| {
                (leaf.find(place, kinds)).map(|slot| (slot, leaf.entry(slot, kinds)))
            }) else {
                return false;
            };
            let leads_there = |(_, entry): &_| self.layer_of(entry) == Some(layer);
            let Some((slot, _)) = found.result.filter(leads_there) else {
                return false;
            };
            let version = &found.leaf.get().header.version;
            let Some(mut outer_held) = version.lock_if_still(found.version) else {
                continue;
            };
            let mut held = Node::Leaf(layer).lock();
            if !is_empty() {
                self.tree.hooks.reach(probes::REFILLED);
                return false;
            }
            outer_held.change(|| {
                held.mark_removed();
                found.leaf.remove(slot);
            });
            drop((held, outer_held));
            // SAFETY: This thread took away the one way to it.
            unsafe { self.tree.nodes.retire(Node::Leaf(layer), self.pin) };
            return true;
        }
        false
    }
}
