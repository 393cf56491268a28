//! An index of either mode, behind one set of calls.

use treefall_core::Bytes;
use treefall_engine::harness::xtree::{self as inspect, TreeView};
use treefall_engine::xtree::{DurableXTree, Rect, XTree};
use treefall_engine::{Error, Result};

use super::{IndexContents, Item, Region, Relation};
use crate::volume::Raw;

/// A key and its value.
pub(super) type Payload = (Raw, Raw);

pub(super) enum Handle {
    Memory(XTree<Payload>),
    Durable(Box<DurableXTree<Payload>>),
}

/// What a query yielded before it ended.
pub(super) struct Answer<T> {
    pub items: Vec<T>,
    /// What ended it, if that was an error.
    pub error: Option<Error>,
}

impl<T> FromIterator<Result<T>> for Answer<T> {
    fn from_iter<I: IntoIterator<Item = Result<T>>>(results: I) -> Self {
        let (mut items, mut error) = (Vec::new(), None);
        for result in results {
            assert!(error.is_none(), "a query went on after an error");
            match result {
                Ok(item) => items.push(item),
                Err(cause) => error = Some(cause),
            }
        }
        Self { items, error }
    }
}

/// Runs `$call` on the index, whichever its mode.
macro_rules! either {
    ($handle:expr, $index:ident => $call:expr) => {
        match $handle {
            Handle::Memory($index) => $call,
            Handle::Durable($index) => $call,
        }
    };
}

/// Collects what `$copy` makes of each item of `$query`.
macro_rules! answer {
    ($handle:expr, $reader:ident => $query:expr, $item:pat => $copy:expr) => {
        match $handle {
            Handle::Memory($reader) => $query.map(|$item| Ok($copy)).collect(),
            Handle::Durable(index) => {
                let $reader = index.read()?;
                $query.map(|item| item.map(|$item| $copy)).collect()
            }
        }
    };
}

impl Handle {
    pub(super) fn durable(&self) -> Option<&DurableXTree<Payload>> {
        match self {
            Self::Memory(_) => None,
            Self::Durable(index) => Some(index),
        }
    }

    pub(super) fn view(&self) -> Result<TreeView<Payload>> {
        match self {
            Self::Memory(index) => Ok(inspect::in_memory(index)),
            Self::Durable(index) => inspect::durable(index),
        }
    }

    pub(super) fn insert(&mut self, rect: Rect<'_>, key: &Bytes, value: &Bytes) -> Result<()> {
        either!(self, index => index.insert(rect, payload(key, value)))
    }

    /// Returns the old value.
    pub(super) fn update(
        &mut self,
        [from, to]: [Rect<'_>; 2],
        key: &Bytes,
        value: &Bytes,
    ) -> Result<Option<Bytes>> {
        let (is_it, new) = (|it: &Payload| it.0.0 == *key, payload(key, value));
        Ok(either!(self, index => index.update(from, is_it, to, new))?.map(|old| old.1.0))
    }

    /// Returns the value.
    pub(super) fn remove(&mut self, rect: Rect<'_>, key: &Bytes) -> Result<Option<Bytes>> {
        Ok(either!(self, index => index.remove(rect, |it| it.0.0 == *key))?.map(|old| old.1.0))
    }

    pub(super) fn bulk_load(&mut self, contents: &IndexContents) -> Result<()> {
        let (corners, payloads) = entries(contents);
        either!(self, index => index.bulk_load(corners.iter().map(rect).zip(payloads)))
    }

    pub(super) fn clear(&mut self) -> Result<()> {
        match self {
            Self::Memory(index) => index.clear(),
            Self::Durable(index) => index.clear()?,
        }
        Ok(())
    }

    /// The entries that stand so to a box, or else all of them.
    pub(super) fn query(
        &self,
        query: Option<(Relation, Rect<'_>)>,
    ) -> Result<Answer<(Bytes, Item)>> {
        macro_rules! entries {
            ($reader:ident => $query:expr) => {
                answer!(self, $reader => $query, it => copied(it.payload(), it.bounds()))
            };
        }
        Ok(match query {
            None => entries!(it => it.iter()),
            Some((Relation::Intersecting, rect)) => entries!(it => it.intersecting(rect)?),
            Some((Relation::Within, rect)) => entries!(it => it.within(rect)?),
            Some((Relation::Containing, rect)) => entries!(it => it.containing(rect)?),
        })
    }

    pub(super) fn nearest(
        &self,
        point: &[f64],
        count: usize,
    ) -> Result<Answer<(f64, (Bytes, Item))>> {
        Ok(answer!(
            self,
            reader => reader.nearest(point)?.take(count),
            (distance, it) => (distance, copied(it.payload(), it.bounds()))
        ))
    }
}

pub(super) fn rect([low, high]: &[Vec<f64>; 2]) -> Rect<'_> {
    Rect::new(low, high)
}

pub(super) fn entries(contents: &IndexContents) -> (Vec<[Vec<f64>; 2]>, Vec<Payload>) {
    let entry = |(key, item): (_, &Item)| (item.region.corners(), payload(key, &item.value));
    contents.iter().map(entry).unzip()
}

pub(super) fn payload(key: &Bytes, value: &Bytes) -> Payload {
    (Raw(key.clone()), Raw(value.clone()))
}

pub(super) fn copied(
    (Raw(key), Raw(value)): &Payload,
    bounds: impl Iterator<Item = std::ops::RangeInclusive<f64>>,
) -> (Bytes, Item) {
    let region = Region(bounds.map(|span| [*span.start(), *span.end()]).collect());
    let value = value.clone();
    (key.clone(), Item { region, value })
}
