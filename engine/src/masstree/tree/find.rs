//! Reading, with no lock.

use super::Access;
use crate::hooks::Bug;
use crate::masstree::leaf::{Entry, Kinds, Leaf, Raw};
use crate::masstree::node::{Field, LeafRef, Node, Ref, prefetch};
use crate::masstree::place::{Place, Rank, SLICE_BYTES};
use crate::masstree::probes;
use crate::masstree::version::Stable;
use crate::reclaim::Reclaiming;

/// After following this many links between leaves, it is quicker to start again from the root.
const CHASES_MAX: u32 = 4;

/// What was read from the leaf that covers a place, all at one version.
pub(in crate::masstree) struct Reading<'g, T: Reclaiming, const W: usize, R> {
    pub leaf: LeafRef<'g, T, W>,
    pub version: Stable,
    /// The leaf covered the places from here, if that was asked for. It may have covered more.
    pub floor: Place,
    pub result: R,
}

/// Where a key is, or would go.
pub(super) struct Spot<'g, 'k, T: Reclaiming, const W: usize> {
    pub layer: LeafRef<'g, T, W>,
    pub leaf: LeafRef<'g, T, W>,
    pub version: Stable,
    /// What is left of the key for this layer.
    pub rest: &'k [u8],
    pub occupant: Occupant,
}

/// What has a key's place in a leaf, with its slot.
pub(super) enum Occupant {
    Nothing,
    TheKey(usize, Entry),
    /// A long key with the same slice.
    AnotherKey(usize, Entry),
}

impl<'g, T: Reclaiming, const W: usize> Access<'g, '_, T, W> {
    #[inline]
    pub(in crate::masstree) fn get(self, key: &[u8]) -> Option<Raw> {
        match self.locate::<true>(key).occupant {
            Occupant::TheKey(_, entry) => Some(entry.value),
            _ => None,
        }
    }

    /// Goes down through the layers, as far as `key` leads.
    #[inline(always)]
    pub(super) fn locate<'k, const TO_READ: bool>(self, key: &'k [u8]) -> Spot<'g, 'k, T, W> {
        let planted = |bug| TO_READ && self.tree.hooks.planted(bug);
        let (mut layer, mut rest) = (self.top(), key);
        loop {
            let place = Place::of(rest);
            let find = |leaf: &Leaf<T, W>, kinds| {
                (leaf.find(place, kinds)).map(|slot| (slot, leaf.entry(slot, kinds)))
            };
            let lapses = Lapses {
                no_chase: planted(Bug::NoSiblingChase),
                unvalidated: |found: &Option<_>| found.is_none() && planted(Bug::UnvalidatedMiss),
            };
            let Some(reading) = self.read_lapsing::<false, _>(layer, None, place, find, lapses)
            else {
                (layer, rest) = (self.top(), key);
                continue;
            };
            let occupant = match reading.result {
                None => Occupant::Nothing,
                Some((slot, entry)) if place.rank != Rank::LONG => Occupant::TheKey(slot, entry),
                Some((slot, entry)) => {
                    let beyond = &rest[SLICE_BYTES..];
                    if let Some(inner) = self.layer_of(&entry) {
                        (layer, rest) = (inner, beyond);
                        continue;
                    }
                    match entry.has_inline_suffix(beyond) {
                        Some(true) => Occupant::TheKey(slot, entry),
                        None if self.with_suffix(&entry, |suffix| suffix == beyond) => {
                            Occupant::TheKey(slot, entry)
                        }
                        _ => Occupant::AnotherKey(slot, entry),
                    }
                }
            };
            return Spot {
                layer,
                leaf: reading.leaf,
                version: reading.version,
                rest,
                occupant,
            };
        }
    }

    /// Calls `read` on the leaf of `layer` that covers `place`, as often as it takes to see one
    /// version whole. It is `None` if the layer has been collected.
    ///
    /// `near` is a leaf whose floor is known to be no higher than `place`.
    #[inline(always)]
    pub(in crate::masstree) fn read<const WITH_FLOOR: bool, R>(
        self,
        layer: LeafRef<'g, T, W>,
        near: Option<LeafRef<'g, T, W>>,
        place: Place,
        read: impl FnMut(&Leaf<T, W>, Kinds) -> R,
    ) -> Option<Reading<'g, T, W, R>> {
        let lapses = Lapses {
            no_chase: false,
            unvalidated: |_: &R| false,
        };
        self.read_lapsing::<WITH_FLOOR, R>(layer, near, place, read, lapses)
    }

    #[inline(always)]
    fn read_lapsing<const WITH_FLOOR: bool, R>(
        self,
        layer: LeafRef<'g, T, W>,
        mut near: Option<LeafRef<'g, T, W>>,
        place: Place,
        mut read: impl FnMut(&Leaf<T, W>, Kinds) -> R,
        lapses: Lapses<impl Fn(&R) -> bool>,
    ) -> Option<Reading<'g, T, W, R>> {
        let (hooks, mut tries) = (&self.tree.hooks, 0u32);
        loop {
            let (mut leaf, mut floor) = match near.take() {
                Some(leaf) => (leaf, place),
                None => self.descend::<WITH_FLOOR>(layer, place),
            };
            let mut chases = 0;
            while chases <= CHASES_MAX {
                let version = leaf.header.version.stable();
                if version.is_removed() {
                    if leaf == layer {
                        hooks.reach(probes::MET_COLLECTED_LAYER);
                        return None;
                    }
                    hooks.reach(probes::MET_REMOVED_NODE);
                    break;
                }
                let kinds = leaf.kinds();
                let limit = leaf.limit(kinds);
                if place < limit || lapses.no_chase {
                    let result = read(&leaf, kinds);
                    if (lapses.unvalidated)(&result) || leaf.header.version.is_still(version) {
                        return Some(Reading {
                            leaf,
                            version,
                            floor,
                            result,
                        });
                    }
                    hooks.reach(probes::READ_REPEATED);
                    continue;
                }
                let next = leaf.next.get();
                if leaf.header.version.is_still(version) {
                    hooks.reach(probes::SIBLING_CHASED);
                    // SAFETY: The version held, and a leaf with a limit below some place has a next.
                    leaf = unsafe { Ref::follow::<T>(next, self.pin) };
                    (floor, chases) = (limit, chases + 1);
                }
            }
            // A split or a removal has yet to reach the nodes above.
            tries = tries.saturating_add(1);
            T::pause(tries);
        }
    }

    /// The leaf for `place` or one on its left, and a place that it covers from.
    #[inline(always)]
    fn descend<const WITH_FLOOR: bool>(
        self,
        layer: LeafRef<'g, T, W>,
        place: Place,
    ) -> (LeafRef<'g, T, W>, Place) {
        let (mut node, mut floor, mut tries) = (self.root(layer), Place::FIRST, 0u32);
        loop {
            let inner = match node {
                Node::Leaf(leaf) => return (leaf, floor),
                Node::Inner(inner) => inner,
            };
            let version = inner.header.version.stable();
            let index = inner.route(place);
            let child = inner.child(index);
            prefetch::<Leaf<T, W>>(child);
            let separator = WITH_FLOOR.then(|| inner.separator(index)).flatten();
            if version.is_removed() {
                self.tree.hooks.reach(probes::MET_REMOVED_NODE);
                tries = tries.saturating_add(1);
                T::pause(tries);
                (node, floor) = (self.root(layer), Place::FIRST);
            } else if inner.header.version.is_still(version) {
                // SAFETY: The version held.
                node = unsafe { Node::follow(child, self.pin) };
                floor = floor.max(separator.unwrap_or(floor));
            }
        }
    }
}

/// The planted bugs of a read.
struct Lapses<F> {
    no_chase: bool,
    unvalidated: F,
}
