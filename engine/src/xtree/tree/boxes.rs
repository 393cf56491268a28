//! The boxes of one node, laid out for testing eight at a time.

use crate::prefetch::prefetch;
use crate::xtree::rect::Span;

pub(super) const LANES: usize = 8;

/// One coordinate of eight boxes: a cache line's worth.
pub(super) type Lanes = [f64; LANES];

/// The processor fetches the rest of a large node by itself, once a scan has begun.
const PREFETCH_LINES_MAX: usize = 24;

/// One allocation, in groups of eight boxes. For each axis in turn a group has the low ends and
/// then the high ends, or just the coordinates while every box is a point.
#[derive(Clone)]
pub struct Boxes {
    lanes: Vec<Lanes>,
    len: u32,
    dimensions: u32,
    are_points: bool,
}

impl Boxes {
    /// No boxes, and room for `capacity` of them.
    pub(in crate::xtree) fn new(dimensions: usize, are_points: bool, capacity: usize) -> Self {
        let mut boxes = Self {
            lanes: Vec::new(),
            len: 0,
            dimensions: dimensions as u32,
            are_points,
        };
        let lines = capacity.div_ceil(LANES) * boxes.group_lines();
        boxes.lanes.reserve_exact(lines);
        boxes
    }

    #[inline]
    pub(in crate::xtree) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(in crate::xtree) fn dimensions(&self) -> usize {
        self.dimensions as usize
    }

    /// True only if every box is a point.
    #[inline]
    pub(in crate::xtree) fn are_points(&self) -> bool {
        self.are_points
    }

    #[inline]
    fn axis_lines(&self) -> usize {
        2 - usize::from(self.are_points)
    }

    #[inline]
    fn group_lines(&self) -> usize {
        self.dimensions() * self.axis_lines()
    }

    /// The group that holds the box `index`. Its lanes past the last box hold anything.
    #[inline]
    pub(super) fn group(&self, index: usize) -> &[Lanes] {
        let lines = self.group_lines();
        &self.lanes[index / LANES * lines..][..lines]
    }

    #[inline]
    pub(in crate::xtree) fn spans(
        &self,
        index: usize,
    ) -> impl ExactSizeIterator<Item = Span> + Clone {
        let (group, lines) = (self.group(index), self.axis_lines());
        (0..self.dimensions()).map(move |axis| Span {
            low: group[axis * lines][index % LANES],
            high: group[axis * lines + lines - 1][index % LANES],
        })
    }

    /// The least box around all of these.
    pub(in crate::xtree) fn hull(&self) -> impl Iterator<Item = Span> + Clone {
        let lines = self.axis_lines();
        (0..self.dimensions()).map(move |axis| {
            let mut hull = Span::EMPTY;
            for first in (0..self.len()).step_by(LANES) {
                let ends = &self.group(first)[axis * lines..][..lines];
                for (&low, &high) in ends[0]
                    .iter()
                    .zip(&ends[lines - 1])
                    .take(self.len() - first)
                {
                    hull = hull.union(Span { low, high });
                }
            }
            hull
        })
    }

    pub(in crate::xtree) fn push(&mut self, spans: impl Iterator<Item = Span> + Clone) {
        if self.are_points && !spans.clone().all(Span::is_point) {
            self.lanes = self.lanes.iter().flat_map(|&line| [line; 2]).collect();
            self.are_points = false;
        }
        let index = self.len();
        if index.is_multiple_of(LANES) {
            let lines = self.group_lines();
            self.lanes.reserve_exact(lines);
            self.lanes.resize(self.lanes.len() + lines, [0.0; LANES]);
        }
        self.len += 1;
        self.combine(index, spans, |_, new| new);
    }

    /// Gives a directory node's box `index` new spans, each made of its own and one of `spans`.
    #[inline]
    pub(super) fn combine(
        &mut self,
        index: usize,
        spans: impl Iterator<Item = Span>,
        combined: impl Fn(Span, Span) -> Span,
    ) {
        let (lane, lines, group_lines) = (index % LANES, self.axis_lines(), self.group_lines());
        let group = &mut self.lanes[index / LANES * group_lines..][..group_lines];
        for (axis, span) in spans.enumerate() {
            let (lows, highs) = (axis * lines, axis * lines + lines - 1);
            let (low, high) = (group[lows][lane], group[highs][lane]);
            let Span { low, high } = combined(Span { low, high }, span);
            (group[lows][lane], group[highs][lane]) = (low, high);
        }
    }

    pub(super) fn shrink(&mut self) {
        self.lanes.shrink_to_fit();
    }

    /// Puts the last box in the place of the box `index`.
    pub(super) fn swap_remove(&mut self, index: usize) {
        self.len -= 1;
        let (last, lines) = (self.len(), self.group_lines());
        for line in 0..lines {
            let moved = self.lanes[last / LANES * lines + line][last % LANES];
            self.lanes[index / LANES * lines + line][index % LANES] = moved;
        }
        self.lanes.truncate(last.div_ceil(LANES) * lines);
    }

    #[inline]
    pub(super) fn prefetch(&self) {
        for line in self.lanes.iter().take(PREFETCH_LINES_MAX) {
            prefetch(line);
        }
    }
}
