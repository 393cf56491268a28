//! Object ids as the file counts them, and two ways to hold many.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::codec::{Reader, put, put_bytes};
use crate::store::{IdRun, ObjectId};

const SLOT_BITS: u32 = ObjectId::SLOT_MAX.count_ones();

/// An id, with its tag above its slot. Serials only count up, so a slot comes round again, under
/// the next tag, only after all the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Serial(pub u64);

impl Serial {
    pub(super) const MAX: Self = Self(u64::MAX);

    pub(super) fn of(id: ObjectId) -> Self {
        Self(u64::from(id.tag()) << SLOT_BITS | id.slot())
    }

    pub(super) fn id(self) -> Option<ObjectId> {
        ObjectId::new(self.0 & ObjectId::SLOT_MAX, (self.0 >> SLOT_BITS) as u16)
    }

    pub(super) fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// Hands out ids, and knows those that have yet to be written.
#[derive(Default)]
pub(super) struct Allocator {
    pub last: Serial,
    pub reserved: IdSet,
}

impl Allocator {
    pub(super) fn allocate(&mut self, count: usize) -> Option<IdRun> {
        let run_after = |last: u64| IdRun::new(Serial(last.checked_add(1)?).id()?, count);
        let under_next_tag = || run_after((self.last.0 | ObjectId::SLOT_MAX).checked_add(1)?);
        let run = run_after(self.last.0).or_else(under_next_tag)?;
        self.last = Serial::of(run.iter().next_back()?);
        self.reserved.extend(run.iter().map(Serial::of));
        Some(run)
    }
}

/// Ascending serials, each as a varint of its distance from the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct IdList {
    first: Serial,
    last: Serial,
    count: u64,
    gaps: Vec<u8>,
}

impl IdList {
    pub(super) fn first(&self) -> Serial {
        self.first
    }

    pub(super) fn last(&self) -> Serial {
        self.last
    }

    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// From the first serial to just past the last.
    pub(super) fn span(&self) -> Range<Serial> {
        self.first..self.last.next()
    }

    pub(super) fn push(&mut self, serial: Serial) {
        assert!(serial > self.last, "serials ascend");
        put(&mut self.gaps, serial.0 - self.last.0);
        self.note(serial);
    }

    fn note(&mut self, serial: Serial) {
        if self.is_empty() {
            self.first = serial;
        }
        self.last = serial;
        self.count += 1;
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Serial> {
        let (mut gaps, mut serial) = (Reader(&self.gaps), 0);
        std::iter::from_fn(move || {
            serial += gaps.number()?;
            Some(Serial(serial))
        })
    }

    pub(super) fn contains(&self, serial: Serial) -> bool {
        serial <= self.last && self.iter().find(|&other| other >= serial) == Some(serial)
    }

    pub(super) fn without(&self, unwanted: &IdSet) -> Self {
        let mut unwanted = unwanted.range(self.span()).peekable();
        if unwanted.peek().is_none() {
            return self.clone();
        }
        let wanted = |&serial: &Serial| {
            while unwanted.next_if(|&other| other < serial).is_some() {}
            unwanted.peek() != Some(&serial)
        };
        let mut list = Self {
            gaps: Vec::with_capacity(self.gaps.len()),
            ..Self::default()
        };
        self.iter().filter(wanted).for_each(|it| list.push(it));
        list
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_bytes(out, &self.gaps);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let mut gaps = Reader(reader.bytes()?);
        let mut list = Self {
            gaps: gaps.0.to_vec(),
            ..Self::default()
        };
        while !gaps.is_empty() {
            let gap = gaps.number().filter(|&gap| gap > 0)?;
            list.note(Serial(list.last.0.checked_add(gap)?));
        }
        Some(list)
    }
}

impl FromIterator<Serial> for IdList {
    fn from_iter<I: IntoIterator<Item = Serial>>(ascending: I) -> Self {
        let mut list = Self::default();
        ascending.into_iter().for_each(|serial| list.push(serial));
        list
    }
}

/// A set of serials, as a bitmap without its empty words.
#[derive(Clone, Debug, Default)]
pub(super) struct IdSet {
    words: BTreeMap<u64, u64>,
    count: u64,
}

fn word_and_bit(serial: Serial) -> (u64, u64) {
    (serial.0 / 64, 1 << (serial.0 % 64))
}

impl IdSet {
    pub(super) fn count(&self) -> u64 {
        self.count
    }

    pub(super) fn contains(&self, serial: Serial) -> bool {
        let (word, bit) = word_and_bit(serial);
        self.words.get(&word).is_some_and(|bits| bits & bit != 0)
    }

    /// Returns whether it was there.
    pub(super) fn remove(&mut self, serial: Serial) -> bool {
        let (word, bit) = word_and_bit(serial);
        match self.words.entry(word) {
            Entry::Occupied(bits) if *bits.get() == bit => drop(bits.remove()),
            Entry::Occupied(mut bits) if bits.get() & bit != 0 => *bits.get_mut() ^= bit,
            _ => return false,
        }
        self.count -= 1;
        true
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Serial> {
        self.words.iter().flat_map(serials)
    }

    pub(super) fn range(&self, range: Range<Serial>) -> impl Iterator<Item = Serial> {
        let words = range.start.0 / 64..=range.end.max(range.start).0 / 64;
        let near = self.words.range(words).flat_map(serials);
        near.filter(move |serial| range.contains(serial))
    }
}

fn serials((&word, &bits): (&u64, &u64)) -> impl Iterator<Item = Serial> + use<> {
    let mut bits = bits;
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros())?;
        bits &= bits - 1;
        Some(Serial(word * 64 + u64::from(bit)))
    })
}

impl Extend<Serial> for IdSet {
    fn extend<I: IntoIterator<Item = Serial>>(&mut self, serials: I) {
        let mut serials = serials.into_iter().map(word_and_bit).peekable();
        while let Some((word, mut added)) = serials.next() {
            while let Some((_, bit)) = serials.next_if(|&(next, _)| next == word) {
                added |= bit;
            }
            let bits = self.words.entry(word).or_default();
            self.count += u64::from((added & !*bits).count_ones());
            *bits |= added;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_that_would_pass_the_last_slot_starts_again_under_the_next_tag() {
        let mut allocator = Allocator {
            last: Serial(ObjectId::SLOT_MAX - 2),
            ..Allocator::default()
        };
        let first = |run: Option<IdRun>| run.map(IdRun::first);
        let id = ObjectId::new;
        assert_eq!(first(allocator.allocate(1)), id(ObjectId::SLOT_MAX - 1, 0));
        assert_eq!(first(allocator.allocate(2)), id(1, 1));
        assert_eq!(first(allocator.allocate(1)), id(3, 1));
        allocator.last = Serial::MAX;
        assert_eq!(allocator.allocate(1), None);
    }
}
