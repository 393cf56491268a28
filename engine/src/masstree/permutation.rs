//! The order of a leaf's slots, in one word, so that an insert moves no entry.

use super::place::Nibbles;

/// Each slot once: those in use by ascending key, and then the free ones. The spare nibble counts
/// those in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Permutation(pub Nibbles);

impl Permutation {
    /// The first `len` slots are in use, and in order.
    #[inline]
    pub(super) fn sorted(len: usize) -> Self {
        Self(Nibbles(0x0edc_ba98_7654_3210)).with_len(len)
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.0.get(Nibbles::SPARE).into()
    }

    #[inline(always)]
    pub(super) fn slot(self, position: usize) -> usize {
        self.0.get(position).into()
    }

    #[inline(always)]
    pub(super) fn slots(self) -> impl DoubleEndedIterator<Item = usize> {
        (0..self.len()).map(move |position| self.slot(position))
    }

    /// With the first free slot in use at `position`.
    #[inline]
    pub(super) fn inserted(self, position: usize) -> Self {
        let moved = between(position, self.len());
        let word = self.0.0 & !(moved << 4) | (self.0.0 & moved) << 4;
        let slot = self.0.get(self.len());
        Self(Nibbles(word).with(position, slot)).with_len(self.len() + 1)
    }

    /// With the slot at `position` free.
    #[inline]
    pub(super) fn removed(self, position: usize) -> Self {
        let last = self.len() - 1;
        let moved = between(position, last);
        let word = self.0.0 & !moved | self.0.0 >> 4 & moved;
        Self(Nibbles(word).with(last, self.0.get(position))).with_len(last)
    }

    #[inline]
    pub(super) fn with_len(self, len: usize) -> Self {
        Self(self.0.with(Nibbles::SPARE, len as u8))
    }
}

/// The bits of the nibbles from `start` up to, but without, `end`.
#[inline(always)]
fn between(start: usize, end: usize) -> u64 {
    (1 << (4 * end)) - (1 << (4 * start))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_follows_a_list(edits in vec((0..3u8, 0..60usize), 0..120)) {
            let (mut permutation, mut list) = (Permutation::sorted(0), Vec::new());
            for (kind, number) in edits {
                if kind > 0 && list.len() < 15 {
                    let position = number % (list.len() + 1);
                    list.insert(position, permutation.slot(list.len()));
                    permutation = permutation.inserted(position);
                } else if !list.is_empty() {
                    let position = number % list.len();
                    list.remove(position);
                    permutation = permutation.removed(position);
                }
                prop_assert_eq!(&Vec::from_iter(permutation.slots()), &list);
                let all = permutation.with_len(15).slots().fold(0, |set, slot| set | 1 << slot);
                prop_assert_eq!(all, 0x7fff);
            }
        }
    }
}
