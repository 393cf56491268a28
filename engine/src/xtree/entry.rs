//! What a query finds.

use std::fmt;
use std::ops::RangeInclusive;

use super::InMemory;
use super::tree::Mode;

/// One box and its payload, where they lie in their leaf.
pub struct Entry<'a, V: 'a, M: Mode = InMemory> {
    pub(super) leaf: M::Ref<'a, V>,
    pub(super) index: usize,
}

impl<V, M: Mode> Entry<'_, V, M> {
    /// The payload.
    #[inline]
    pub fn payload(&self) -> &V {
        &self.leaf.payloads()[self.index]
    }

    /// What the box covers of each axis in turn. For a point, both ends are the coordinate.
    pub fn bounds(&self) -> impl ExactSizeIterator<Item = RangeInclusive<f64>> {
        let spans = self.leaf.boxes.spans(self.index);
        spans.map(|span| span.low..=span.high)
    }
}

impl<'a, V> Entry<'a, V> {
    /// The payload, for as long as the index is borrowed.
    #[inline]
    pub fn into_payload(self) -> &'a V {
        &self.leaf.payloads()[self.index]
    }
}

impl<V: fmt::Debug, M: Mode> fmt::Debug for Entry<'_, V, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry")
            .field("bounds", &Vec::from_iter(self.bounds()))
            .field("payload", self.payload())
            .finish()
    }
}
