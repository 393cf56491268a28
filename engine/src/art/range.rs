//! Listings.

use std::fmt;
use std::iter::FusedIterator;

use super::Art;
use crate::Result;
use crate::locks::StdLocks;
use crate::threads::Threads;

/// The entries are fetched in stretches that double between these lengths.
const CHUNK_ENTRIES: std::ops::RangeInclusive<usize> = 16..=256;

/// One name in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    /// A key.
    Key {
        /// The whole key.
        key: Vec<u8>,
        /// Its value.
        value: Vec<u8>,
    },
    /// Stands for all the keys that start with it. It ends with the delimiter.
    CommonPrefix(Vec<u8>),
}

impl Entry {
    /// The key, or the common prefix. A listing is in the order of these.
    pub fn name(&self) -> &[u8] {
        match self {
            Self::Key { key, .. } => key,
            Self::CommonPrefix(prefix) => prefix,
        }
    }

    /// The value, if this is a key.
    pub fn value(&self) -> Option<&[u8]> {
        match self {
            Self::Key { value, .. } => Some(value),
            Self::CommonPrefix(_) => None,
        }
    }
}

/// Says what to list. See [`Art::range`].
#[must_use]
pub struct Range<L: Threads = StdLocks> {
    art: Art<L>,
    pub(super) prefix: Vec<u8>,
    pub(super) from: Vec<u8>,
    pub(super) delimiter: Option<u8>,
}

impl<L: Threads> Range<L> {
    pub(super) fn new(art: Art<L>) -> Self {
        Self {
            art,
            prefix: Vec::new(),
            from: Vec::new(),
            delimiter: None,
        }
    }

    /// Only the keys that start with `prefix`.
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.prefix = prefix.as_ref().to_vec();
        self
    }

    /// Only the names above `name`. To get the next page, give the last name of this one, whether
    /// that was a key or a common prefix.
    pub fn start_after(mut self, name: impl AsRef<[u8]>) -> Self {
        self.from = [name.as_ref(), &[0]].concat();
        self
    }

    /// Only `name` and the names above it. This and `start_after` replace each other.
    pub fn start_at(mut self, name: impl AsRef<[u8]>) -> Self {
        self.from = name.as_ref().to_vec();
        self
    }

    /// Rolls up each key that has `delimiter` after the prefix, into one
    /// [`CommonPrefix`](Entry::CommonPrefix) that ends at the first such. Those keys are not visited.
    pub fn delimiter(mut self, delimiter: u8) -> Self {
        self.delimiter = Some(delimiter);
        self
    }
}

impl<L: Threads> IntoIterator for Range<L> {
    type Item = Result<Entry>;
    type IntoIter = Entries<L>;

    fn into_iter(self) -> Entries<L> {
        Entries {
            rest: Some(self),
            fetched: Vec::new().into_iter(),
            chunk_entries: *CHUNK_ENTRIES.start(),
        }
    }
}

/// A listing, ascending. It holds no lock between calls, and it ends after an error.
pub struct Entries<L: Threads = StdLocks> {
    /// What follows `fetched`.
    rest: Option<Range<L>>,
    fetched: std::vec::IntoIter<Entry>,
    chunk_entries: usize,
}

impl<L: Threads> Iterator for Entries<L> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        if let Some(entry) = self.fetched.next() {
            return Some(Ok(entry));
        }
        let range = self.rest.take()?;
        let chunk = range.art.0.trimming(|engine| {
            (engine.tree).list(
                &range.prefix,
                range.delimiter,
                &range.from,
                self.chunk_entries,
            )
        });
        let chunk = match chunk {
            Ok(chunk) => chunk,
            Err(error) => return Some(Err(error)),
        };
        self.rest = chunk.next.map(|from| Range { from, ..range });
        self.fetched = chunk.entries.into_iter();
        self.chunk_entries = (self.chunk_entries * 2).min(*CHUNK_ENTRIES.end());
        self.fetched.next().map(Ok)
    }
}

impl<L: Threads> FusedIterator for Entries<L> {}

impl<L: Threads> fmt::Debug for Range<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range")
            .field("prefix", &self.prefix)
            .field("from", &self.from)
            .field("delimiter", &self.delimiter)
            .finish_non_exhaustive()
    }
}

impl<L: Threads> fmt::Debug for Entries<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").finish_non_exhaustive()
    }
}
