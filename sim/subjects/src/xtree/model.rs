//! What the indexes should hold, and what each query means, by brute force.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use treefall_core::{Bytes, Model};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Index, Relation, Settings};

/// The low and the high end of one axis.
pub(super) type Span = [f64; 2];

/// A box, as the engine is given it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Region(pub Arc<[Span]>);

impl Region {
    pub(super) fn new(at: &[i16], size: &[u16], settings: &Settings) -> Self {
        Self::of(settings, |axis| {
            let low = at.get(axis).copied().unwrap_or(0).into();
            (low, size.get(axis).copied().unwrap_or(0))
        })
    }

    /// Where `put` puts `key`.
    pub(super) fn of_key(key: &[u8], settings: &Settings) -> Self {
        Self::of(settings, |axis| {
            let hash = xxh3_64_with_seed(key, axis as u64);
            let up_to = |bits: u64, most: u16| (bits % (u64::from(most) + 1)) as u16;
            (
                up_to(hash, settings.spread).into(),
                up_to(hash >> 32, settings.extent),
            )
        })
    }

    fn of(settings: &Settings, low_and_side: impl Fn(usize) -> (i32, u16)) -> Self {
        let span = |axis| {
            let (low, side) = low_and_side(axis);
            [low, low + i32::from(side)].map(|end| f64::from(end) * settings.scale.factor())
        };
        Self((0..settings.dimensions.into()).map(span).collect())
    }

    /// The lowest corner and the highest.
    pub(super) fn corners(&self) -> [Vec<f64>; 2] {
        [0, 1].map(|end| self.0.iter().map(|span| span[end]).collect())
    }

    pub(super) fn is(&self, relation: Relation, other: &Self) -> bool {
        let mut axes = self.0.iter().zip(other.0.iter());
        axes.all(|([low, high], [other_low, other_high])| match relation {
            Relation::Intersecting => low <= other_high && other_low <= high,
            Relation::Within => other_low <= low && high <= other_high,
            Relation::Containing => low <= other_low && other_high <= high,
        })
    }

    /// Summed in integers, so the one rounding is that of the square root.
    pub(super) fn distance(&self, point: &[f64], settings: &Settings) -> f64 {
        let factor = settings.scale.factor();
        let squares = self.0.iter().zip(point).map(|(&[low, high], &at)| {
            let gap = ((at - at.clamp(low, high)) / factor) as i64;
            gap * gap
        });
        (squares.sum::<i64>() as f64).sqrt() * factor
    }
}

/// One box: a coordinate or a range for each axis.
pub(super) fn shown(spans: &[Span]) -> String {
    let axes = spans.iter().map(|[low, high]| match low == high {
        true => format!("{low:?}"),
        false => format!("{low:?}..{high:?}"),
    });
    format!("({})", Vec::from_iter(axes).join(", "))
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Item {
    pub region: Region,
    pub value: Bytes,
}

impl fmt::Display for Item {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.value, shown(&self.region.0))
    }
}

pub(super) type IndexContents = BTreeMap<Bytes, Item>;

/// The contents of `main` and of `other`.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Indexes(pub(super) [IndexContents; 2]);

impl Model for Indexes {
    fn key_count(&self) -> usize {
        self.0.iter().map(IndexContents::len).sum()
    }

    fn differences(&self, found: &Self) -> Vec<String> {
        let of = |index: Index| {
            let differences = self.0[index as usize].differences(&found.0[index as usize]);
            (differences.into_iter()).map(move |it| format!("in {}, {it}", index.name()))
        };
        Index::DURABLE.into_iter().flat_map(of).collect()
    }
}
