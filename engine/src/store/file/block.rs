//! Blocks: neighbouring objects that are stored, checksummed and looked up together.
//!
//! ```text
//! for each object: distance from the serial before: varint | length: varint | bytes
//! ```

use std::ops::Range;

use super::codec::{Extent, Reader, number_bytes, put, put_bytes};
use super::device::{Device, damaged};
use super::ids::{IdList, IdSet, Listing, Serial};
use crate::store::Neighbours;
use crate::{Error, Result};

pub(super) const WHAT: &str = "a block of objects";
/// Enough for most blocks, so that the list of their objects is allocated once.
const NEIGHBOURS_EXPECTED: usize = 40;

/// Where a block is, and how many objects were written to it.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub extent: Extent,
    written: u64,
}

impl Place {
    /// Where the object `serial` is in the file, if it has this block to itself.
    pub(super) fn of_sole_object(self, serial: Serial) -> Option<Range<u64>> {
        let rest = self.extent.length.checked_sub(number_bytes(serial.0))?;
        let mut lengths = rest.saturating_sub(number_bytes(rest))..rest;
        let length = lengths.find(|&length| length + number_bytes(length) == rest)?;
        (self.written == 1).then(|| self.extent.end() - length..self.extent.end())
    }
}

/// A block as the object table knows it. No other block has a serial between two of its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Block {
    pub extent: Extent,
    /// How many objects were written to it.
    written: u64,
    /// Those of them that still exist.
    pub ids: IdList,
}

impl Block {
    /// Its bytes, in proportion to the objects that still exist.
    pub(super) fn live_bytes(&self) -> u64 {
        self.extent.length.saturating_mul(self.ids.count()) / self.written
    }

    pub(super) fn place(&self) -> Place {
        let Self {
            extent, written, ..
        } = *self;
        Place { extent, written }
    }

    /// What is left of it without the `dead`, if anything is.
    pub(super) fn without(&self, dead: &IdSet) -> Option<Self> {
        let ids = self.ids.without(dead);
        (!ids.is_empty()).then_some(Self { ids, ..*self })
    }

    pub(super) fn load(&self, device: &Device) -> Result<Vec<u8>> {
        load(device, self.extent)
    }

    /// The objects in this block's `bytes` that still exist.
    pub(super) fn live_objects<'a>(&self, bytes: &'a [u8]) -> Result<Vec<(Serial, &'a [u8])>> {
        let mut objects = objects(bytes);
        let live = |serial| Some((serial, find(&mut objects, serial)?));
        let live: Option<_> = self.ids.iter().map(live).collect();
        live.ok_or_else(|| lacks_an_object(self.extent))
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        self.extent.encode(out);
        put(out, self.written);
        self.ids.encode(out);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Entry::decode(reader).map(Self::from)
    }
}

/// A [`Block`] that is still in the bytes that it was read from.
pub(super) struct Entry<'a> {
    pub extent: Extent,
    written: u64,
    pub ids: Listing<'a>,
}

impl<'a> Entry<'a> {
    pub(super) fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let entry = Self {
            extent: Extent::decode(reader)?,
            written: reader.number()?,
            ids: Listing::decode(reader)?,
        };
        let plausible = (1..=entry.written).contains(&entry.ids.count);
        plausible.then_some(entry)
    }

    /// Where the block is, if the entry at the start of `reader` lists `serial`.
    pub(super) fn place_of(mut reader: Reader<'_>, serial: Serial) -> Option<Place> {
        let (extent, written) = (Extent::decode(&mut reader)?, reader.number()?);
        Listing::has(reader, serial).then_some(Place { extent, written })
    }
}

impl From<Entry<'_>> for Block {
    fn from(entry: Entry<'_>) -> Self {
        Self {
            extent: entry.extent,
            written: entry.written,
            ids: entry.ids.into(),
        }
    }
}

pub(super) fn load(device: &Device, block: Extent) -> Result<Vec<u8>> {
    device.load(block, WHAT)
}

/// The object `serial` in the `bytes` of `block`.
pub(super) fn object(block: Extent, bytes: &[u8], serial: Serial) -> Result<&[u8]> {
    find(&mut objects(bytes), serial).ok_or_else(|| lacks_an_object(block))
}

/// Lists the objects in the bytes of `block`, which `neighbours` holds, as far as `serial`.
pub(super) fn list_up_to(block: Extent, serial: Serial, neighbours: &mut Neighbours) -> Result<()> {
    let Neighbours { bytes, places } = neighbours;
    places.reserve(NEIGHBOURS_EXPECTED);
    for (other, object) in objects(bytes) {
        let start = object.as_ptr().addr() - bytes.as_ptr().addr();
        places.extend(other.id().map(|id| (id, start..start + object.len())));
        if other == serial {
            return Ok(());
        }
    }
    Err(lacks_an_object(block))
}

fn lacks_an_object(block: Extent) -> Error {
    let how = "lacks an object that the table places in it";
    damaged(WHAT, block.offset, how)
}

fn objects(bytes: &[u8]) -> impl Iterator<Item = (Serial, &[u8])> {
    let (mut reader, mut serial) = (Reader(bytes), 0u64);
    std::iter::from_fn(move || {
        serial = serial.checked_add(reader.number()?)?;
        Some((Serial(serial), reader.bytes()?))
    })
}

fn find<'a>(
    objects: &mut impl Iterator<Item = (Serial, &'a [u8])>,
    serial: Serial,
) -> Option<&'a [u8]> {
    objects.find_map(|(other, object)| (other == serial).then_some(object))
}

/// A block that has no place in the file yet.
#[derive(Default)]
pub(super) struct Draft {
    pub bytes: Vec<u8>,
    pub ids: IdList,
}

impl Draft {
    /// Whether it holds something, and stays within `block_bytes` with `more` bytes added.
    pub(super) fn has_room(&self, more: u64, block_bytes: u64) -> bool {
        !self.ids.is_empty() && self.bytes.len() as u64 + more <= block_bytes
    }

    pub(super) fn push(&mut self, serial: Serial, object: &[u8]) {
        put(&mut self.bytes, serial.0 - self.ids.last().0);
        put_bytes(&mut self.bytes, object);
        self.ids.push(serial);
    }

    pub(super) fn object(&self, serial: Serial) -> Option<&[u8]> {
        find(&mut objects(&self.bytes), serial)
    }

    /// The block that it is once its bytes are at `extent`.
    pub(super) fn placed(&self, extent: Extent) -> Block {
        Block {
            extent,
            written: self.ids.count(),
            ids: self.ids.clone(),
        }
    }
}
