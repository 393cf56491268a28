//! A page of the object table as readers keep it: its bytes, and where each entry begins.

use super::block::{Entry, Place};
use super::codec::Reader;
use super::device::Device;
use super::ids::Serial;
use super::table::Page;
use crate::Result;
use crate::prefetch::prefetch;

/// What the cache counts for each of `starts`. It is fixed, so that every platform caches the same.
const START_BYTES: usize = 16;
/// How much of a page is fetched around the place at which an entry is guessed to be.
const NEAR_BYTES: usize = 320;

pub(super) struct Directory {
    bytes: Vec<u8>,
    /// Each entry's first serial, and its place in `bytes`.
    starts: Box<[(Serial, usize)]>,
    first: Serial,
    last: Serial,
}

impl Directory {
    pub(super) fn load(page: &Page, device: &Device) -> Result<Self> {
        let (mut starts, mut last) = (Vec::with_capacity(128), Serial::default());
        let bytes = page.read(device, |start, entry| {
            starts.push((entry.ids.first, start));
            last = entry.ids.last;
        })?;
        Ok(Self {
            bytes,
            first: starts.first().map_or(Serial::MAX, |&(first, _)| first),
            starts: starts.into(),
            last,
        })
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.bytes.len() + self.starts.len() * START_BYTES
    }

    /// Where the block is that holds `serial`, if this page lists it.
    ///
    /// Blocks mostly hold about as many objects each, so it begins with a guess. Halving would wait
    /// for memory at each step.
    pub(super) fn block_of(&self, serial: Serial) -> Option<Place> {
        let (first, last) = (self.first.0, self.last.0);
        let share = serial.0.checked_sub(first)? as f64 / (last - first).max(1) as f64;
        let guess = ((share * self.starts.len() as f64) as usize).min(self.starts.len());
        // The entry is about as far into the bytes, which can be fetched meanwhile.
        let near =
            ((share.min(1.0) * self.bytes.len() as f64) as usize).saturating_sub(NEAR_BYTES / 2);
        (near..near + NEAR_BYTES)
            .step_by(64)
            .for_each(|at| prefetch(self.bytes.as_ptr().wrapping_add(at)));
        let (before, after) = self.starts.split_at(guess);
        let is_not_past = |&&(first, _): &&(Serial, usize)| first <= serial;
        let onwards = after.iter().take_while(is_not_past).last();
        let &(_, start) = onwards.or_else(|| before.iter().rev().find(is_not_past))?;
        Entry::place_of(Reader(&self.bytes[start..]), serial)
    }
}
