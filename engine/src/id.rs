//! The names of objects.

use std::fmt;
use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

const TAG_BITS: u32 = 16;

/// The name of one object: a slot, and a tag that tells apart the objects that have used the slot.
///
/// It prints as the slot, followed by `.tag` unless the tag is zero.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ObjectId(NonZeroU64);

impl ObjectId {
    /// The highest slot. The lowest is 1.
    pub const SLOT_MAX: u64 = u64::MAX >> TAG_BITS;

    /// The id of `slot` under `tag`, or `None` if the slot is out of range.
    pub fn new(slot: u64, tag: u16) -> Option<Self> {
        let in_range = (1..=Self::SLOT_MAX).contains(&slot);
        Self::from_bits(slot << TAG_BITS | u64::from(tag)).filter(|_| in_range)
    }

    /// The slot.
    pub fn slot(self) -> u64 {
        self.0.get() >> TAG_BITS
    }

    /// The reuse tag.
    pub fn tag(self) -> u16 {
        self.0.get() as u16
    }

    pub(crate) fn to_bits(self) -> u64 {
        self.0.get()
    }

    pub(crate) fn from_bits(bits: u64) -> Option<Self> {
        NonZeroU64::new(bits).map(Self)
    }
}

impl fmt::Display for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.tag() {
            0 => write!(f, "{}", self.slot()),
            tag => write!(f, "{}.{tag}", self.slot()),
        }
    }
}

impl fmt::Debug for ObjectId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "#{self}")
    }
}

/// Ids with consecutive slots and one tag. A run is never empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdRun {
    first: ObjectId,
    count: usize,
}

impl IdRun {
    /// `count` ids from `first` on, or `None` if that is none, or runs past the highest slot.
    pub fn new(first: ObjectId, count: usize) -> Option<Self> {
        let last = first.slot().checked_add(count.checked_sub(1)? as u64)?;
        (last <= ObjectId::SLOT_MAX).then_some(Self { first, count })
    }

    /// The lowest id.
    pub fn first(self) -> ObjectId {
        self.first
    }

    /// How many ids there are.
    pub fn count(self) -> usize {
        self.count
    }

    /// The ids, ascending.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = ObjectId> + ExactSizeIterator {
        (0..self.count)
            .map(move |index| ObjectId(self.first.0.saturating_add((index as u64) << TAG_BITS)))
    }
}
