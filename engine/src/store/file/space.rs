//! The file as equal segments, each filled from its start and reused only once all in it is dead.

use std::cell::OnceCell;
use std::ops::Range;

use super::codec::Extent;
use super::device::Device;
use super::header::DATA_START;
use crate::Result;

/// What is no longer than this fraction of a segment leaves little unused, and never straddles two.
const PACKED_DIVISOR: u64 = 32;

/// Counts from the start of the data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Segment(pub u64);

/// The size of a file's segments.
#[derive(Clone, Copy, Debug)]
pub(super) struct Geometry(u64);

impl Geometry {
    pub(super) fn new(segment_bytes: u64) -> Option<Self> {
        Some(Self::at_most(segment_bytes)).filter(|geometry| geometry.0 == segment_bytes)
    }

    /// The longest segments that are no longer than `bytes`, or else the shortest that there are.
    pub(super) fn at_most(bytes: u64) -> Self {
        Self(1 << bytes.clamp(128, 64 << 20).ilog2())
    }

    pub(super) fn segment_bytes(self) -> u64 {
        self.0
    }

    pub(super) fn start(self, segment: Segment) -> u64 {
        segment.0.saturating_mul(self.0).saturating_add(DATA_START)
    }

    /// The segments that hold any of these bytes.
    pub(super) fn segments(self, span: Range<u64>) -> impl Iterator<Item = Segment> {
        let [start, end] = [span.start, span.end].map(|offset| offset.saturating_sub(DATA_START));
        let end = if start < end { end.div_ceil(self.0) } else { 0 };
        (start / self.0..end).map(Segment)
    }

    /// Whether an extent begins within one segment and goes on in the next.
    pub(super) fn straddles(self, extent: Extent) -> bool {
        let within = extent.offset.saturating_sub(DATA_START) % self.0;
        within > 0 && within.saturating_add(extent.length) > self.0
    }

    /// The room that each of many extents of `length` takes, with its share of what they leave unused.
    pub(super) fn room_for(self, length: u64) -> u64 {
        match self.0 / length.max(1) {
            0 => length.div_ceil(self.0).saturating_mul(self.0),
            to_a_segment => self.0.div_ceil(to_a_segment),
        }
    }

    /// That share alone. It is nearly `length` for an extent of just over half a segment.
    pub(super) fn slack(self, length: u64) -> u64 {
        self.room_for(length).saturating_sub(length)
    }

    /// How much of each segment an extent needs, if `live_bytes` of it are to be kept.
    ///
    /// A large extent is charged for the room beside it that its like cannot use. Otherwise
    /// compaction would move it for ever, and gain nothing.
    pub(super) fn charges(
        self,
        extent: Extent,
        live_bytes: u64,
    ) -> impl Iterator<Item = (Segment, u64)> {
        let charge = match self.0 / extent.length.max(1) {
            0 => self.0,
            to_a_segment @ 1..4 => self.0 / to_a_segment * live_bytes / extent.length,
            _ => live_bytes,
        };
        let segments = self.segments(extent.span());
        segments.map(move |segment| (segment, charge.max(1)))
    }
}

/// What is written to one stream shares no segment with what is written to the other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stream {
    Main,
    /// For what the next checkpoint replaces. Each checkpoint begins it anew.
    Passing,
}

/// Hands out unused bytes, lowest first, so that the end of the file stays free.
pub(super) struct Space {
    geometry: Geometry,
    /// By segment. All beyond it are free.
    occupied: Vec<bool>,
    occupied_count: u64,
    widest_gap: OnceCell<usize>,
    /// No segment below this is free.
    lowest_free: usize,
    /// By stream, the rest of the segment that is being filled.
    open: [Range<u64>; 2],
}

impl Space {
    pub(super) fn new(geometry: Geometry, in_use: impl Iterator<Item = Segment>) -> Self {
        let mut occupied = Vec::new();
        for segment in in_use.map(|segment| segment.0 as usize) {
            occupied.resize(occupied.len().max(segment + 1), false);
            occupied[segment] = true;
        }
        Self {
            geometry,
            occupied_count: occupied.iter().filter(|&&is| is).count() as u64,
            occupied,
            widest_gap: OnceCell::new(),
            lowest_free: 0,
            open: Default::default(),
        }
    }

    /// Goes on filling the segment that `earlier` was filling, unless it is now wholly free.
    pub(super) fn resume(&mut self, earlier: &Self) {
        let open = earlier.open_segment();
        if open.is_some_and(|segment| self.is_occupied(segment.0 as usize)) {
            self.open[Stream::Main as usize] = earlier.open[Stream::Main as usize].clone();
        }
    }

    pub(super) fn open_segment(&self) -> Option<Segment> {
        let open = self.open[Stream::Main as usize].clone();
        self.geometry.segments(open).next()
    }

    pub(super) fn close_segment(&mut self) {
        self.open[Stream::Main as usize] = 0..0;
    }

    /// A place for `length` bytes: within one segment if they fit, or else in several of their own.
    pub(super) fn take(&mut self, length: u64, stream: Stream) -> u64 {
        if length >= self.geometry.segment_bytes() {
            return self.take_segments(length).start;
        }
        let mut open = self.open[stream as usize].clone();
        if open.end - open.start < length {
            open = self.take_segments(length);
        }
        self.open[stream as usize] = open.start + length..open.end;
        open.start
    }

    /// A place in the main stream that leaves nothing unused before it, if the lowest free segments
    /// come right after the one that is being filled.
    pub(super) fn take_packed(&mut self, length: u64) -> u64 {
        if length <= self.geometry.segment_bytes() / PACKED_DIVISOR {
            return self.take(length, Stream::Main);
        }
        let mut open = self.open[Stream::Main as usize].clone();
        let lacking = length.saturating_sub(open.end - open.start);
        if lacking > 0 {
            let run = self.lowest_run(lacking);
            match self.offset(run.start) == open.end {
                true => open.end = self.take_segments(lacking).end,
                false => open = self.take_segments(length),
            }
        }
        self.open[Stream::Main as usize] = open.start + length..open.end;
        open.start
    }

    /// Takes the first segment of the passing stream now, so that it will not interrupt the main one.
    pub(super) fn begin_passing(&mut self) {
        self.open[Stream::Passing as usize] = self.take_segments(1);
    }

    /// Enough whole segments for `length` bytes, one after another.
    pub(super) fn take_segments(&mut self, length: u64) -> Range<u64> {
        let run = self.lowest_run(length);
        self.occupied
            .resize(self.occupied.len().max(run.end), false);
        self.occupied[run.clone()].fill(true);
        self.occupied_count += run.len() as u64;
        self.widest_gap.take();
        self.offset(run.start)..self.offset(run.end)
    }

    /// The first free segments that have `length` bytes in a row.
    fn lowest_run(&mut self, length: u64) -> Range<usize> {
        let count = length.div_ceil(self.geometry.segment_bytes()) as usize;
        while self.is_occupied(self.lowest_free) {
            self.lowest_free += 1;
        }
        let mut first = self.lowest_free;
        while let Some(taken) = (first..first + count).rfind(|&index| self.is_occupied(index)) {
            first = taken + 1;
        }
        first..first + count
    }

    fn offset(&self, index: usize) -> u64 {
        self.geometry.start(Segment(index as u64))
    }

    /// Where the last segment in use ends.
    pub(super) fn end(&self) -> u64 {
        self.offset(self.occupied.len())
    }

    /// The bytes of the segments in use.
    pub(super) fn occupied_bytes(&self) -> u64 {
        self.occupied_count * self.geometry.segment_bytes()
    }

    /// The bytes of the free segments before [`end`](Self::end).
    pub(super) fn gap_bytes(&self) -> u64 {
        self.end() - DATA_START - self.occupied_bytes()
    }

    /// The bytes of the longest run of those.
    pub(super) fn widest_gap_bytes(&self) -> u64 {
        let gaps = self.occupied.split(|&is_occupied| is_occupied);
        let widest = || gaps.map(<[bool]>::len).max().unwrap_or(0);
        *self.widest_gap.get_or_init(widest) as u64 * self.geometry.segment_bytes()
    }

    fn is_occupied(&self, index: usize) -> bool {
        self.occupied.get(index) == Some(&true)
    }
}

/// Puts things in unused space, with one write for those that end up side by side.
pub(super) struct Appender<'a> {
    device: &'a Device,
    space: &'a mut Space,
    buffer: Vec<u8>,
    /// Where the buffer belongs.
    offset: u64,
}

impl<'a> Appender<'a> {
    pub(super) fn new(device: &'a Device, space: &'a mut Space) -> Self {
        Self {
            device,
            space,
            buffer: Vec::new(),
            offset: 0,
        }
    }

    /// Whether `length` bytes can lie in a row. If that takes several segments, and the file has no
    /// such gap, it is grown.
    pub(super) fn make_room_in_one_piece(&mut self, length: u64) -> Result<bool> {
        if length <= self.space.geometry.segment_bytes() {
            return Ok(true);
        }
        let run = self.space.lowest_run(length);
        let end = self.space.offset(run.end).max(self.space.end());
        match self.device.grow(end) {
            Err(error) if error.is_full() => Ok(false),
            result => result.map(|()| true),
        }
    }

    /// The bytes are in the file only after [`flush`](Self::flush).
    pub(super) fn append(&mut self, bytes: &[u8], stream: Stream) -> Result<Extent> {
        let offset = self.space.take(bytes.len() as u64, stream);
        self.put(bytes, offset)
    }

    /// The same for bytes that may straddle segments.
    pub(super) fn append_packed(&mut self, bytes: &[u8]) -> Result<Extent> {
        let offset = self.space.take_packed(bytes.len() as u64);
        self.put(bytes, offset)
    }

    fn put(&mut self, bytes: &[u8], offset: u64) -> Result<Extent> {
        let buffered = self.buffer.len() as u64;
        if offset != self.offset + buffered || buffered >= self.space.geometry.segment_bytes() {
            self.flush()?;
            self.offset = offset;
        }
        self.buffer.extend_from_slice(bytes);
        Ok(Extent::of(bytes, offset))
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        if !self.buffer.is_empty() {
            self.device.grow(self.space.end())?;
            self.device.write(&self.buffer, self.offset)?;
            self.offset += self.buffer.len() as u64;
            self.buffer.clear();
        }
        Ok(())
    }
}
