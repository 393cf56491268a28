//! Changing one key.

use super::find::{Occupant, Spot};
use super::{Access, suffix_of};
use crate::masstree::leaf::{Entry, Raw};
use crate::masstree::place::{Place, SLICE_BYTES, slice_of};
use crate::masstree::probes;
use crate::reclaim::Reclaiming;

/// What a key must have for a write to go ahead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::masstree) enum Expect {
    Anything,
    Exactly(Option<Raw>),
}

impl<'g, T: Reclaiming, const W: usize> Access<'g, '_, T, W> {
    /// Gives `key` the value `new`, or none, and returns the one that it had, which is now the
    /// caller's to retire. If that one is not as expected, it stays, and is the error.
    #[inline]
    pub(in crate::masstree) fn write(
        self,
        key: &[u8],
        expect: Expect,
        new: Option<Raw>,
    ) -> Result<Option<Raw>, Option<Raw>> {
        loop {
            let Spot {
                layer,
                leaf,
                version,
                rest,
                occupant,
            } = self.locate::<false>(key);
            let old = match &occupant {
                Occupant::TheKey(_, entry) => Some(entry.value),
                _ => None,
            };
            if expect != Expect::Anything && expect != Expect::Exactly(old) {
                return Err(old);
            }
            if old.or(new).is_none() {
                return Ok(None);
            }
            let Some(mut held) = leaf.get().header.version.lock_if_still(version) else {
                self.tree.hooks.reach(probes::LOCK_LOST);
                continue;
            };
            match (occupant, new) {
                (Occupant::TheKey(slot, _), Some(value)) => {
                    held.change(|| leaf.set_value(slot, value));
                }
                (Occupant::TheKey(slot, entry), None) => {
                    held.change(|| leaf.remove(slot));
                    let is_empty = leaf.is_empty();
                    drop(held);
                    self.count(-1);
                    // SAFETY: This thread took the entry out.
                    unsafe { self.retire_suffix(&entry) };
                    if is_empty {
                        self.prune(key);
                    }
                }
                (Occupant::AnotherKey(slot, other), Some(value)) => {
                    let layer = self.layers_for(&other, &rest[SLICE_BYTES..], value);
                    held.change(|| leaf.put(slot, &layer));
                    drop(held);
                    self.count(1);
                    // SAFETY: This thread replaced the entry, and the layers have a copy.
                    unsafe { self.retire_suffix(&other) };
                }
                (Occupant::Nothing, Some(value)) => {
                    let entry = Entry::new(rest, value);
                    let position = leaf.position(entry.place());
                    if leaf.permutation().len() < W {
                        held.change(|| leaf.insert(position, &entry));
                        drop(held);
                    } else {
                        self.split(layer, leaf, held, position, entry);
                    }
                    self.count(1);
                }
                (_, None) => unreachable!("removing an absent key has returned already"),
            }
            return Ok(old);
        }
    }

    /// An entry that stands for `other` and for a new key, which has the same slice and then
    /// `suffix`. It leads to a layer for each further slice that they share, and one where they part.
    #[cold]
    fn layers_for(self, other: &Entry, suffix: &[u8], value: Raw) -> Entry {
        self.with_suffix(other, |others| {
            let mut shared = 0;
            while Place::of(&suffix[shared..]) == Place::of(&others[shared..]) {
                shared += SLICE_BYTES;
            }
            let mut pair = [(suffix, value), (others, other.value)]
                .map(|(bytes, value)| Entry::new(&bytes[shared..], value));
            pair.sort_by_key(Entry::place);
            let mut layer = self.tree.nodes.layer::<T, W>(&pair);
            for slice in suffix[..shared].rchunks(SLICE_BYTES) {
                self.tree.hooks.reach(probes::LAYERS_CREATED);
                layer = self
                    .tree
                    .nodes
                    .layer(&[Entry::layer(slice_of(slice), layer.pointer())]);
            }
            Entry::layer(other.place().slice, layer.pointer())
        })
    }

    /// # Safety
    /// As [`suffix_of`].
    unsafe fn retire_suffix(self, entry: &Entry) {
        // SAFETY: The caller's promise.
        if let Some(suffix) = unsafe { suffix_of(entry) } {
            T::retire(self.pin, suffix);
        }
    }
}
