//! A leaf: up to `W` entries in slots, and the way to the next leaf of its layer.
//!
//! What is read here without the lock may be a mixture of several versions. It is plain numbers and
//! raw pointers, which mean something only once the version has been validated.

use std::ptr;

use super::node::{Field, Header};
use super::permutation::Permutation;
use super::place::{Nibbles, Place, Rank, SLICE_BYTES, slice_of};
use super::suffix::Suffix;
use crate::reclaim::Reclaiming;

/// A suffix of up to this many bytes lies in the slot itself.
const INLINE_BYTES: usize = size_of::<usize>();

/// What a value's slot holds. Only the tree's [`Form`](super::Form) knows what it means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Raw(pub(super) *mut ());

/// What a slot holds. The kinds up to `Rank::LONG` are the rank of a key that ends in its slice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Kind(u8);

impl Kind {
    const FREE: Self = Self(0);
    /// The tail is the suffix, with its length in the last byte.
    const SHORT_SUFFIX: Self = Self(Rank::LONG.0);
    /// The tail is the suffix, and full.
    const FULL_SUFFIX: Self = Self(Rank::LONG.0 + 1);
    const HEAP_SUFFIX: Self = Self(Rank::LONG.0 + 2);
    const LAYER: Self = Self(Rank::LONG.0 + 3);

    #[inline(always)]
    fn rank(self) -> Rank {
        Rank(self.0).min(Rank::LONG)
    }
}

/// A copy of a slot.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    slice: u64,
    kind: Kind,
    tail: *mut (),
    /// Means nothing if the entry is a layer.
    pub value: Raw,
}

/// What follows an entry's slice.
pub(super) enum Tail {
    /// So many of these bytes, and none for a key that ends in its slice.
    Inline([u8; SLICE_BYTES], usize),
    /// A [`Suffix`].
    Heap(*mut ()),
    /// The first leaf of the layer that has the rest of each key.
    Layer(*mut ()),
}

impl Entry {
    /// For a key of which `rest` is left. It allocates a [`Suffix`] if it needs one.
    #[inline]
    pub(super) fn new(rest: &[u8], value: Raw) -> Self {
        let Place { slice, rank } = Place::of(rest);
        let suffix = rest.get(SLICE_BYTES..).unwrap_or_default();
        let (kind, tail) = match packed(suffix) {
            _ if suffix.is_empty() => (Kind(rank.0), ptr::null_mut()),
            Some((kind, word)) => (kind, ptr::without_provenance_mut(word)),
            None => (Kind::HEAP_SUFFIX, Suffix::allocate(suffix).as_ptr()),
        };
        Self {
            slice,
            kind,
            tail,
            value,
        }
    }

    pub(super) fn layer(slice: u64, first_leaf: *mut ()) -> Self {
        Self {
            slice,
            kind: Kind::LAYER,
            tail: first_leaf,
            value: Raw(ptr::null_mut()),
        }
    }

    #[inline(always)]
    pub(super) fn place(&self) -> Place {
        Place {
            slice: self.slice,
            rank: self.kind.rank(),
        }
    }

    /// Whether the entry has `suffix`, unless that is so long that only the heap can tell.
    #[inline(always)]
    pub(super) fn has_inline_suffix(&self, suffix: &[u8]) -> Option<bool> {
        packed(suffix).map(|packed| packed == (self.kind, self.tail.addr()))
    }

    #[inline(always)]
    pub(super) fn tail(&self) -> Tail {
        let packed = self.tail.addr();
        let bytes = ((packed as u64) << (8 * (SLICE_BYTES - INLINE_BYTES))).to_be_bytes();
        match self.kind {
            Kind::LAYER => Tail::Layer(self.tail),
            Kind::HEAP_SUFFIX => Tail::Heap(self.tail),
            Kind::FULL_SUFFIX => Tail::Inline(bytes, INLINE_BYTES),
            Kind::SHORT_SUFFIX => Tail::Inline(bytes, packed & 0xff),
            _ => Tail::Inline(bytes, 0),
        }
    }
}

/// `suffix` as a tail, if it fits in one.
#[inline(always)]
fn packed(suffix: &[u8]) -> Option<(Kind, usize)> {
    let word = || (slice_of(suffix) >> (8 * (SLICE_BYTES - INLINE_BYTES))) as usize;
    match suffix.len() {
        length @ ..INLINE_BYTES => Some((Kind::SHORT_SUFFIX, word() | length)),
        INLINE_BYTES => Some((Kind::FULL_SUFFIX, word())),
        _ => None,
    }
}

struct Slot<T: Reclaiming> {
    tail: T::Pointer,
    value: T::Pointer,
}

#[repr(C, align(64))]
pub(super) struct Leaf<T: Reclaiming, const W: usize> {
    pub header: Header<T>,
    /// The first leaf of a layer stands for the layer, and stays as long as that does. In it, this
    /// links to the layer's root, whose lock guards it.
    pub root: T::Pointer,
    /// Null in the last leaf of a layer.
    pub next: T::Pointer,
    /// The slice of the lowest place that is beyond this leaf.
    limit: T::Word,
    /// Each slot's [`Kind`], and in the spare nibble the rank of the limit.
    kinds: T::Word,
    permutation: T::Word,
    slices: [T::Word; W],
    slots: [Slot<T>; W],
}

/// A leaf's kinds, read once for all its slots.
#[derive(Clone, Copy)]
pub(super) struct Kinds(Nibbles);

impl<T: Reclaiming, const W: usize> Leaf<T, W> {
    /// `entries` ascend.
    pub(super) fn new(entries: &[Entry], limit: Place) -> Self {
        const { assert!(2 <= W && W <= Nibbles::SPARE, "the width is from 2 to 15") };
        let leaf = Self {
            header: Header::default(),
            root: T::Pointer::default(),
            next: T::Pointer::default(),
            limit: T::Word::default(),
            kinds: T::Word::default(),
            permutation: T::Word::default(),
            slices: std::array::from_fn(|_| T::Word::default()),
            slots: std::array::from_fn(|_| Slot {
                tail: T::Pointer::default(),
                value: T::Pointer::default(),
            }),
        };
        for (slot, entry) in entries.iter().enumerate() {
            leaf.put(slot, entry);
        }
        leaf.set_permutation(Permutation::sorted(entries.len()));
        leaf.set_limit(limit);
        leaf
    }

    #[inline(always)]
    pub(super) fn kinds(&self) -> Kinds {
        Kinds(Nibbles(self.kinds.get()))
    }

    #[inline(always)]
    pub(super) fn permutation(&self) -> Permutation {
        Permutation(Nibbles(self.permutation.get()))
    }

    #[inline(always)]
    pub(super) fn limit(&self, Kinds(kinds): Kinds) -> Place {
        Place {
            slice: self.limit.get(),
            rank: Rank(kinds.get(Nibbles::SPARE)),
        }
    }

    #[inline(always)]
    pub(super) fn entry(&self, slot: usize, Kinds(kinds): Kinds) -> Entry {
        Entry {
            slice: self.slices[slot].get(),
            kind: Kind(kinds.get(slot)),
            tail: self.slots[slot].tail.get(),
            value: Raw(self.slots[slot].value.get()),
        }
    }

    /// The slot that has `place`. Comparing them all costs less than one mispredicted branch.
    #[inline(always)]
    pub(super) fn find(&self, place: Place, Kinds(kinds): Kinds) -> Option<usize> {
        let equal = |set, slice: &T::Word| set << 1 | u32::from(slice.get() == place.slice);
        let mut candidates: u32 = self.slices.iter().rev().fold(0, equal);
        while candidates != 0 {
            let slot = candidates.trailing_zeros() as usize;
            if Kind(kinds.get(slot)).rank() == place.rank {
                return Some(slot);
            }
            candidates &= candidates - 1;
        }
        None
    }

    pub(super) fn is_empty(&self) -> bool {
        self.permutation().len() == 0
    }

    #[cfg(feature = "harness")]
    pub(super) fn is_free(&self, slot: usize) -> bool {
        Kind(self.kinds().0.get(slot)) == Kind::FREE
    }
}

/// For the holder of the lock.
impl<T: Reclaiming, const W: usize> Leaf<T, W> {
    /// How many entries are below `place`.
    #[inline]
    pub(super) fn position(&self, place: Place) -> usize {
        let Kinds(kinds) = self.kinds();
        let is_below = |slot: usize| {
            let (slice, rank) = (self.slices[slot].get(), Kind(kinds.get(slot)).rank());
            let is_less = (slice < place.slice) | (slice == place.slice) & (rank < place.rank);
            usize::from(is_less & (rank != Rank::FLOOR))
        };
        (0..W).map(is_below).sum()
    }

    /// There is a free slot.
    #[inline]
    pub(super) fn insert(&self, position: usize, entry: &Entry) {
        let permutation = self.permutation();
        self.put(permutation.slot(permutation.len()), entry);
        self.set_permutation(permutation.inserted(position));
    }

    pub(super) fn remove(&self, slot: usize) {
        let permutation = self.permutation();
        let position = permutation.slots().position(|it| it == slot);
        self.set_kind(slot, Kind::FREE);
        self.set_permutation(permutation.removed(position.expect("the slot is in use")));
    }

    /// Frees all but the first `len` entries.
    pub(super) fn truncate(&self, len: usize) {
        let permutation = self.permutation();
        let free = |kinds: Nibbles, slot| kinds.with(slot, Kind::FREE.0);
        let kinds = permutation.slots().skip(len).fold(self.kinds().0, free);
        self.kinds.set(kinds.0);
        self.set_permutation(permutation.with_len(len));
    }

    #[inline]
    pub(super) fn put(&self, slot: usize, entry: &Entry) {
        self.slices[slot].set(entry.slice);
        self.slots[slot].tail.set(entry.tail);
        self.set_value(slot, entry.value);
        self.set_kind(slot, entry.kind);
    }

    #[inline]
    pub(super) fn set_value(&self, slot: usize, value: Raw) {
        self.slots[slot].value.set(value.0);
    }

    pub(super) fn set_limit(&self, limit: Place) {
        self.limit.set(limit.slice);
        (self.kinds).set(self.kinds().0.with(Nibbles::SPARE, limit.rank.0).0);
    }

    #[inline]
    fn set_kind(&self, slot: usize, kind: Kind) {
        self.kinds.set(self.kinds().0.with(slot, kind.0).0);
    }

    #[inline]
    fn set_permutation(&self, permutation: Permutation) {
        self.permutation.set(permutation.0.0);
    }
}
