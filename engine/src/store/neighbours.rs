//! An object, with those that the store had to read in order to reach it.

use std::ops::Range;

use super::ObjectId;
use crate::Result;

/// What [`ObjectStore::read_with_neighbours`](super::ObjectStore::read_with_neighbours) has read.
#[derive(Debug, Default)]
pub struct Neighbours {
    pub(super) bytes: Vec<u8>,
    /// Where each object is in `bytes`, in the order of writing. The one that was asked for is last.
    pub(super) places: Vec<(ObjectId, Range<usize>)>,
}

impl Neighbours {
    /// The object `id`, if it is here.
    #[inline]
    pub fn get(&self, id: ObjectId) -> Option<&[u8]> {
        let (_, place) = self.places.iter().rfind(|(other, _)| *other == id)?;
        Some(&self.bytes[place.clone()])
    }

    /// Holds the object `id` alone, which `read` puts in the buffer.
    pub(super) fn replace_with_one(
        &mut self,
        id: ObjectId,
        read: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        self.places.clear();
        read(&mut self.bytes)?;
        self.places.push((id, 0..self.bytes.len()));
        Ok(())
    }
}
