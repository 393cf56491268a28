//! Object ids as the file counts them, and two ways to hold many.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Range;

use super::codec::{Reader, number_bytes, put};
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

/// Ascending serials. In the file each is a varint of its distance from the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct IdList {
    first: Serial,
    last: Serial,
    count: u64,
    /// The distances after the first. It stays empty while they are all 1, as most are.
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

    #[inline]
    pub(super) fn push(&mut self, serial: Serial) {
        assert!(serial > self.last, "serials ascend");
        if self.is_empty() {
            self.first = serial;
        } else if serial != self.last.next() || !self.gaps.is_empty() {
            if self.gaps.is_empty() {
                self.gaps.resize(self.count as usize - 1, 1);
            }
            put(&mut self.gaps, serial.0 - self.last.0);
        }
        self.last = serial;
        self.count += 1;
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = Serial> {
        let (mut gaps, mut next) = (Reader(&self.gaps), self.first.0);
        (0..self.count).map(move |_| {
            let after = next.saturating_add(gaps.number().unwrap_or(1));
            Serial(std::mem::replace(&mut next, after))
        })
    }

    pub(super) fn contains(&self, serial: Serial) -> bool {
        !self.is_empty()
            && (self.first..=self.last).contains(&serial)
            && (self.gaps.is_empty() || self.iter().find(|&other| other >= serial) == Some(serial))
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
        self.iter().filter(wanted).collect()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        if self.is_empty() {
            return put(out, 0);
        }
        let ones = match self.gaps.is_empty() {
            true => self.count as usize - 1,
            false => 0,
        };
        let first_bytes = number_bytes(self.first.0) as usize;
        put(out, (first_bytes + ones + self.gaps.len()) as u64);
        put(out, self.first.0);
        out.resize(out.len() + ones, 1);
        out.extend_from_slice(&self.gaps);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        Listing::decode(reader).map(Self::from)
    }
}

/// An [`IdList`] that is still in the bytes that it was read from.
#[derive(Default)]
pub(super) struct Listing<'a> {
    pub first: Serial,
    pub last: Serial,
    pub count: u64,
    /// The distances after the first.
    gaps: &'a [u8],
}

impl<'a> Listing<'a> {
    pub(super) fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let mut rest = Reader(reader.bytes()?);
        if rest.is_empty() {
            return Some(Self::default());
        }
        let first = rest.number().filter(|&first| first > 0)?;
        let (gaps, mut last, mut count) = (rest.0, first, 1);
        // Most distances take one byte, and then no step has to wait for the one before.
        if gaps.iter().fold(true, |all, &gap| all & (gap as i8 > 0)) {
            last = last.checked_add(gaps.iter().map(|&gap| u64::from(gap)).sum())?;
            count += gaps.len() as u64;
        } else {
            while !rest.is_empty() {
                last = last.checked_add(rest.number().filter(|&gap| gap > 0)?)?;
                count += 1;
            }
        }
        Some(Self {
            first: Serial(first),
            last: Serial(last),
            count,
            gaps,
        })
    }

    /// Whether the list at the start of `reader`, which is known to decode, has `serial`.
    pub(super) fn has(mut reader: Reader<'_>, Serial(serial): Serial) -> bool {
        let (mut gaps, mut reached) = (Reader(reader.bytes().unwrap_or_default()), 0);
        while let Some(gap) = gaps.number() {
            reached += gap;
            if reached >= serial {
                return reached == serial;
            }
        }
        false
    }
}

impl From<Listing<'_>> for IdList {
    fn from(listing: Listing<'_>) -> Self {
        let Listing {
            first, last, count, ..
        } = listing;
        let is_dense = last.0 - first.0 < count;
        Self {
            first,
            last,
            count,
            gaps: if is_dense { &[] } else { listing.gaps }.to_vec(),
        }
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
    fn a_list_is_the_same_whether_or_not_its_serials_are_consecutive() {
        let lists: [&[u64]; 6] = [
            &[],
            &[300],
            &[127, 128, 129],
            &[5, 6, 7, 9, 10],
            &[1, 1000, 1001],
            &[u64::MAX - 1, u64::MAX],
        ];
        for serials in lists {
            let list = IdList::from_iter(serials.iter().map(|&it| Serial(it)));
            assert!(list.iter().map(|it| it.0).eq(serials.iter().copied()));
            for serial in (0..1100).chain([u64::MAX]) {
                assert_eq!(list.contains(Serial(serial)), serials.contains(&serial));
            }
            let (mut gaps, mut encoded) = (Vec::new(), Vec::new());
            let befores = [0].iter().chain(serials);
            (serials.iter().zip(befores)).for_each(|(it, before)| put(&mut gaps, it - before));
            list.encode(&mut encoded);
            assert_eq!(encoded, [&[gaps.len() as u8], &gaps[..]].concat());
            for serial in (0..1100).chain([u64::MAX]).map(Serial) {
                assert_eq!(
                    Listing::has(Reader(&encoded), serial),
                    list.contains(serial)
                );
            }
            assert_eq!(Reader::whole(&encoded, IdList::decode), Some(list));
        }
    }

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
