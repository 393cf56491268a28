//! The inner loops. Each goes over eight boxes at a time with no branch, so that it vectorises.

use super::boxes::{Boxes, LANES, Lanes};
use crate::xtree::Rect;
use crate::xtree::rect::{Span, positive};

/// The most boxes that one scan covers: a leaf, or a part of a supernode.
pub(in crate::xtree) const RUN: usize = u64::BITS as usize;

/// A sum of squares below this may have lost terms to underflow.
const SQUARE_MIN: f64 = 1e-280;
/// 2⁶⁰⁰. Scaling by a power of two is exact, so it keeps a box no farther than what is inside it.
const RESCALE: f64 = f64::from_bits((1023 + 600) << 52);

/// Some of the boxes of a run. It yields their indices, ascending.
#[derive(Clone, Copy, Default)]
pub(super) struct Hits {
    first: usize,
    mask: u64,
}

impl Iterator for Hits {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let offset = (self.mask != 0).then(|| self.mask.trailing_zeros())?;
        self.mask &= self.mask - 1;
        Some(self.first + offset as usize)
    }
}

impl Boxes {
    /// Where each run begins.
    #[inline]
    pub(super) fn runs(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.len().div_ceil(RUN)).map(|run| run * RUN)
    }

    /// All of the run from `first`.
    #[inline]
    pub(super) fn all(&self, first: usize) -> Hits {
        let missing = (first + RUN).saturating_sub(self.len());
        let mask = u64::MAX.unbounded_shr(missing as u32);
        Hits { first, mask }
    }

    /// The boxes of the run from `first` that pass `test` against `rect` on every axis.
    #[inline]
    pub(super) fn select(
        &self,
        first: usize,
        rect: Rect<'_>,
        test: impl Fn(Span, Span) -> bool,
    ) -> Hits {
        let mut hits = self.all(first);
        let mut failed = 0;
        for group in 0..(self.len() - first).min(RUN).div_ceil(LANES) {
            let lines = self.group(first + group * LANES);
            let passed = match self.are_points() {
                true => passing::<1>(lines, rect, &test),
                false => passing::<2>(lines, rect, &test),
            };
            failed |= u64::from(!passed) << (group * LANES);
        }
        hits.mask &= !failed;
        hits
    }

    /// For the group from `first`, each box's sum over the axes of `term`.
    #[inline]
    pub(super) fn sums(
        &self,
        first: usize,
        rect: Rect<'_>,
        term: impl Fn(Span, Span) -> f64,
    ) -> Lanes {
        match self.are_points() {
            true => summed::<1>(self.group(first), rect, term),
            false => summed::<2>(self.group(first), rect, term),
        }
    }

    /// For the group from `first`, each box's distance from `point`.
    #[inline]
    pub(super) fn distances(&self, first: usize, point: &[f64]) -> Lanes {
        let (lines, rect) = (self.group(first), Rect::point(point));
        let square = |gap: f64| gap * gap;
        let squares = match self.are_points() {
            true => summed::<1>(lines, rect, |own, at| square(own.low - at.low)),
            false => summed::<2>(lines, rect, |own, at| square(gap(own, at.low))),
        };
        let is_exact = |square: f64| (SQUARE_MIN..f64::INFINITY).contains(&square);
        let mut distances = squares.map(f64::sqrt);
        if !squares.iter().fold(true, |all, &it| all & is_exact(it)) {
            for lane in (0..LANES.min(self.len() - first)).filter(|&it| !is_exact(squares[it])) {
                distances[lane] = self.extreme_distance(first + lane, point);
            }
        }
        distances
    }

    /// A distance whose square a float may not hold.
    fn extreme_distance(&self, index: usize, point: &[f64]) -> f64 {
        let gaps = self.spans(index).zip(point).map(|(own, &at)| gap(own, at));
        // Most of these are boxes that hold the point.
        if gaps.clone().all(|gap| gap == 0.0) {
            return 0.0;
        }
        let square = |scale: f64| -> f64 {
            let scaled = gaps.clone().map(|gap| gap * scale);
            scaled.fold(0.0, |sum, gap| sum + gap * gap)
        };
        let scale = match square(1.0) {
            ..SQUARE_MIN => RESCALE,
            f64::INFINITY => RESCALE.recip(),
            _ => 1.0,
        };
        square(scale).sqrt() / scale
    }
}

#[inline]
fn gap(span: Span, coordinate: f64) -> f64 {
    positive(span.low - coordinate) + positive(coordinate - span.high)
}

#[inline]
fn span_in<const LINES: usize>(ends: &[Lanes; LINES], lane: usize) -> Span {
    Span {
        low: ends[0][lane],
        high: ends[LINES - 1][lane],
    }
}

#[inline]
fn passing<const LINES: usize>(
    group: &[Lanes],
    rect: Rect<'_>,
    test: impl Fn(Span, Span) -> bool,
) -> u8 {
    let mut bits: [u64; LANES] = std::array::from_fn(|lane| 1 << lane);
    for (ends, other) in group.as_chunks::<LINES>().0.iter().zip(rect.spans()) {
        for (lane, bit) in bits.iter_mut().enumerate() {
            *bit &= u64::from(test(span_in(ends, lane), other)).wrapping_neg();
        }
    }
    bits.iter().fold(0, |mask, bit| mask | bit) as u8
}

#[inline]
fn summed<const LINES: usize>(
    group: &[Lanes],
    rect: Rect<'_>,
    term: impl Fn(Span, Span) -> f64,
) -> Lanes {
    let mut sums = [0.0; LANES];
    for (ends, other) in group.as_chunks::<LINES>().0.iter().zip(rect.spans()) {
        for (lane, sum) in sums.iter_mut().enumerate() {
            *sum += term(span_in(ends, lane), other);
        }
    }
    sums
}

/// On one axis, whether `own` and `other` share a point.
#[inline]
pub(super) fn meets(own: Span, other: Span) -> bool {
    (own.low <= other.high) & (other.low <= own.high)
}

/// On one axis, whether `own` holds all of `other`.
#[inline]
pub(super) fn covers(own: Span, other: Span) -> bool {
    (own.low <= other.low) & (other.high <= own.high)
}
