//! Where a key sorts within one layer.

/// How many bytes of a key each layer takes.
pub(super) const SLICE_BYTES: usize = 8;

/// Tells apart the keys that have one slice, since a short slice is padded with zeros. It fits in
/// four bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank(pub(super) u8);

impl Rank {
    /// Below every key.
    pub(super) const FLOOR: Self = Self(0);
    /// That of each key which goes on past its slice. One of `n` bytes that does not has `n + 1`.
    pub(super) const LONG: Self = Self(SLICE_BYTES as u8 + 2);
    const CEILING: Self = Self(15);
}

/// A key's slice and rank. Places sort as their keys do, and all long keys with one slice share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub(super) slice: u64,
    pub(super) rank: Rank,
}

impl Place {
    /// Below every key.
    pub const FIRST: Self = Self {
        slice: 0,
        rank: Rank::FLOOR,
    };
    /// The highest that a key can have.
    pub(super) const LAST: Self = Self {
        slice: u64::MAX,
        rank: Rank::LONG,
    };
    /// Above every key.
    pub const END: Self = Self {
        slice: u64::MAX,
        rank: Rank::CEILING,
    };

    /// The place of a key of which `rest` is left for this layer and those below.
    #[inline(always)]
    pub fn of(rest: &[u8]) -> Self {
        Self {
            slice: slice_of(rest),
            rank: Rank(rest.len().min(SLICE_BYTES + 1) as u8 + 1),
        }
    }

    /// The next eight bytes of its keys.
    #[cfg(feature = "harness")]
    pub fn slice(self) -> u64 {
        self.slice
    }

    /// The bytes of the key that this layer holds are the first so many of the slice.
    #[inline(always)]
    pub(super) fn length(self) -> usize {
        usize::from(self.rank.0.saturating_sub(1)).min(SLICE_BYTES)
    }

    /// The greatest place below this one, which is not the first.
    pub(super) fn before(self) -> Self {
        match self.rank {
            Rank::FLOOR => Self {
                slice: self.slice - 1,
                rank: Rank::LONG,
            },
            Rank(rank) => Self {
                rank: Rank(rank - 1),
                ..self
            },
        }
    }
}

/// The first eight bytes, padded with zeros, as a number that sorts as they do.
#[inline(always)]
pub(super) fn slice_of(bytes: &[u8]) -> u64 {
    if let Some(whole) = bytes.first_chunk() {
        return u64::from_be_bytes(*whole);
    }
    let shifted = |(&byte, at)| u64::from(byte) << (56 - 8 * at);
    bytes.iter().zip(0..).map(shifted).sum()
}

/// Sixteen numbers of four bits, which one atomic can hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Nibbles(pub u64);

impl Nibbles {
    /// No node has this many entries, so the nibble is free for something about the whole node.
    pub(super) const SPARE: usize = 15;

    #[inline(always)]
    pub(super) fn get(self, index: usize) -> u8 {
        (self.0 >> (4 * index) & 15) as u8
    }

    #[inline(always)]
    #[must_use]
    pub(super) fn with(self, index: usize, nibble: u8) -> Self {
        Self(self.0 & !(15 << (4 * index)) | u64::from(nibble) << (4 * index))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn places_sort_as_keys_do(a in vec(0..3u8, 0..11), b in vec(0..3u8, 0..11)) {
            let cut = |key: &[u8]| (key[..key.len().min(8)].to_vec(), key.len() > 8);
            prop_assert_eq!(Place::of(&a).cmp(&Place::of(&b)), cut(&a).cmp(&cut(&b)));
        }
    }
}
