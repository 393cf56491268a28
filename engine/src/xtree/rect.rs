//! Points and boxes, as callers give them.

use crate::prefetch::prefetch_span;
use crate::{Error, Result};

/// A box with sides along the axes, its boundary included. A point is a box of no extent.
///
/// It borrows its coordinates, and the index that it is given to checks them. They may be infinite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rect<'a> {
    pub(super) low: &'a [f64],
    pub(super) high: &'a [f64],
}

impl<'a> Rect<'a> {
    /// The box between its lowest corner and its highest.
    pub fn new(low: &'a [f64], high: &'a [f64]) -> Self {
        Self { low, high }
    }

    /// A point.
    pub fn point(coordinates: &'a [f64]) -> Self {
        Self::new(coordinates, coordinates)
    }

    #[inline]
    pub(super) fn check(self, expected: usize) -> Result<()> {
        for found in [self.low.len(), self.high.len()] {
            if found != expected {
                return Err(Error::WrongDimensions { expected, found });
            }
        }
        match self.spans().enumerate().find(|(_, span)| !span.is_sound()) {
            None => Ok(()),
            Some((axis, span)) if span.low > span.high => Err(Error::InvertedBox { axis }),
            Some((axis, _)) => Err(Error::NotANumber { axis }),
        }
    }

    #[inline]
    pub(super) fn prefetch(self) {
        for corner in [self.low, self.high] {
            prefetch_span(corner.as_ptr(), size_of_val(corner).max(1));
        }
    }

    #[inline]
    pub(super) fn spans(self) -> impl Iterator<Item = Span> + Clone {
        let ends = self.low.iter().zip(self.high);
        ends.map(|(&low, &high)| Span { low, high })
    }
}

/// What a box covers of one axis.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Span {
    pub low: f64,
    pub high: f64,
}

impl Span {
    /// Covers nothing, so its union with a span is that span.
    pub(super) const EMPTY: Self = Self {
        low: f64::INFINITY,
        high: f64::NEG_INFINITY,
    };

    /// Neither inverted nor NaN.
    #[inline]
    pub(super) fn is_sound(self) -> bool {
        self.low <= self.high
    }

    #[inline]
    pub(super) fn is_point(self) -> bool {
        self.low.to_bits() == self.high.to_bits()
    }

    #[inline]
    pub(super) fn union(self, other: Self) -> Self {
        Self {
            low: lesser(self.low, other.low),
            high: greater(self.high, other.high),
        }
    }

    /// Inverted if the two do not meet.
    #[inline]
    pub(super) fn intersection(self, other: Self) -> Self {
        Self {
            low: greater(self.low, other.low),
            high: lesser(self.high, other.high),
        }
    }

    /// Zero if it is inverted.
    #[inline]
    pub(super) fn length(self) -> f64 {
        positive(self.high - self.low)
    }

    /// Cut down to where sums of lengths stay finite. This steers choices, and never an answer.
    #[inline]
    pub(super) fn tamed(self) -> Self {
        const REACH: f64 = 1e295;
        Self {
            low: self.low.clamp(-REACH, REACH),
            high: self.high.clamp(-REACH, REACH),
        }
    }
}

// Unlike `f64::min` and `f64::max`, these are one instruction, and pick the same zero everywhere.

#[inline]
fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline]
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// Zero in place of what is negative, and of the NaN that two like infinities differ by.
#[inline]
pub(super) fn positive(difference: f64) -> f64 {
    greater(difference, 0.0)
}
