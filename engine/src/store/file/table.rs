//! The object table as a checkpoint leaves it: a manifest in memory, and pages in the file.
//!
//! A page lists blocks by ascending serial. The manifest sums each page up, so that what every
//! segment holds follows from the manifest alone, and no free list can disagree with the table.

use std::collections::BTreeMap;
use std::ops::Range;

use super::block::{Block, Entry};
use super::codec::{Extent, Reader, put, put_bytes, put_list};
use super::device::{Device, damaged};
use super::header::DATA_START;
use super::ids::{IdList, Serial};
use super::space::{Geometry, Segment};
use crate::Result;

/// About how much the table and the manifest grow by listing these.
pub(super) fn entry_bytes(blocks: usize, objects: u64) -> u64 {
    (64 * blocks as u64).saturating_add(objects)
}

/// What the manifest knows of one page.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Page {
    pub extent: Extent,
    /// Its lowest serial.
    pub first: Serial,
    pub objects: u64,
    pub live_bytes: u64,
    /// Where the last of its blocks in the file ends.
    pub reach: u64,
    /// The segments that its blocks lie in, ascending, and how much of each they need.
    pub segments: Vec<(Segment, u64)>,
}

impl Page {
    const WHAT: &str = "a page of the object table";

    /// Sums up the page at `extent`, which lists `blocks`.
    pub(super) fn new(extent: Extent, blocks: &[Block], geometry: Geometry) -> Self {
        let mut segments = BTreeMap::new();
        for block in blocks {
            for (segment, bytes) in geometry.charges(block.extent, block.live_bytes()) {
                *segments.entry(segment).or_default() += bytes;
            }
        }
        let ends = blocks.iter().map(|block| block.extent.end());
        Self {
            extent,
            first: blocks
                .first()
                .map_or(Serial::MAX, |block| block.ids.first()),
            objects: blocks.iter().map(|block| block.ids.count()).sum(),
            live_bytes: blocks.iter().map(Block::live_bytes).sum(),
            reach: ends.max().unwrap_or(0),
            segments: segments.into_iter().collect(),
        }
    }

    pub(super) fn load(&self, device: &Device) -> Result<Vec<Block>> {
        let mut blocks = Vec::new();
        self.read(device, |_, entry| blocks.push(entry.into()))?;
        Ok(blocks)
    }

    /// Returns its bytes, after showing `visit` each entry and where in them that begins.
    pub(super) fn read(
        &self,
        device: &Device,
        mut visit: impl FnMut(usize, Entry<'_>),
    ) -> Result<Vec<u8>> {
        let bytes = device.load(self.extent, Self::WHAT)?;
        let damaged = |how| damaged(Self::WHAT, self.extent.offset, how);
        let (mut reader, mut last) = (Reader(&bytes), Serial::default());
        while !reader.is_empty() {
            let start = bytes.len() - reader.0.len();
            let entry = Entry::decode(&mut reader).filter(|it| it.extent.end() <= self.reach);
            let entry = entry.ok_or_else(|| damaged("is malformed"))?;
            if entry.ids.first <= std::mem::replace(&mut last, entry.ids.last) {
                return Err(damaged("is out of order"));
            }
            visit(start, entry);
        }
        Ok(bytes)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.extent.encode(out);
        for number in [self.first.0, self.objects, self.live_bytes, self.reach] {
            put(out, number);
        }
        put_list(out, &self.segments, |(segment, bytes), out| {
            put(out, segment.0);
            put(out, *bytes);
        });
    }

    fn decode(reader: &mut Reader<'_>, geometry: Geometry) -> Option<Self> {
        let page = Self {
            extent: Extent::decode(reader)?,
            first: Serial(reader.number()?),
            objects: reader.number()?,
            live_bytes: reader.number()?,
            reach: reader.number()?,
            segments: reader.list(|reader| Some((Segment(reader.number()?), reader.number()?)))?,
        };
        let in_reach = |&(segment, _): &(Segment, u64)| geometry.start(segment) < page.reach;
        let plausible = page.segments.iter().all(in_reach)
            && (1..=page.extent.length).contains(&page.objects)
            && page.live_bytes <= page.reach;
        plausible.then_some(page)
    }
}

/// The root of a checkpoint.
#[derive(Clone, Debug)]
pub(super) struct Manifest {
    pub geometry: Geometry,
    /// Where the commits after this checkpoint go. It may be empty.
    pub journal: Range<u64>,
    /// The highest serial that was ever handed out.
    pub last: Serial,
    pub record: Option<Vec<u8>>,
    /// Objects that the table keeps only for the snapshots of the process that wrote it.
    pub condemned: IdList,
    pub pages: Vec<Page>,
}

impl Manifest {
    pub(super) fn empty(geometry: Geometry) -> Self {
        Self {
            geometry,
            journal: DATA_START..DATA_START,
            last: Serial::default(),
            record: None,
            condemned: IdList::default(),
            pages: Vec::new(),
        }
    }

    /// The only page that can list `serial`.
    pub(super) fn page_for(&self, serial: Serial) -> Option<&Page> {
        let after = self.pages.partition_point(|page| page.first <= serial);
        self.pages.get(after.checked_sub(1)?)
    }

    /// Each page, with the serials that belong in it.
    pub(super) fn page_spans(&self) -> impl Iterator<Item = (&Page, Range<Serial>)> {
        let limits = self.pages.iter().skip(1).map(|next| next.first);
        let pages = self.pages.iter().zip(limits.chain([Serial::MAX]));
        pages.map(|(page, limit)| (page, page.first..limit))
    }

    /// Where the last thing that it refers to ends.
    pub(super) fn reach(&self) -> u64 {
        let pages = self.pages.iter();
        let ends = pages.map(|page| page.reach.max(page.extent.end()));
        ends.fold(self.journal.end, u64::max)
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put(&mut out, self.geometry.segment_bytes());
        put(&mut out, self.journal.start);
        put(&mut out, self.journal.end - self.journal.start);
        put(&mut out, self.last.0);
        put_list(&mut out, self.record.as_slice(), |record, out| {
            put_bytes(out, record);
        });
        self.condemned.encode(&mut out);
        put_list(&mut out, &self.pages, Page::encode);
        out
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let geometry = Geometry::new(reader.number()?)?;
        let start = reader.number().filter(|&start| start >= DATA_START)?;
        let manifest = Self {
            geometry,
            journal: start..start.checked_add(reader.number()?)?,
            last: Serial(reader.number()?),
            record: reader.list(Reader::bytes)?.pop().map(<[u8]>::to_vec),
            condemned: IdList::decode(reader)?,
            pages: reader.list(|reader| Page::decode(reader, geometry))?,
        };
        let ascends = |page: &Page, next: &Page| page.first < next.first;
        manifest.pages.is_sorted_by(ascends).then_some(manifest)
    }
}
