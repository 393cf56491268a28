//! A listing in a transaction: the tree's names, merged with the transaction's writes.

use std::collections::btree_map;
use std::fmt;
use std::iter::{FusedIterator, Peekable};
use std::ops::Bound::{Included, Unbounded};

use super::Writes;
use crate::Result;
use crate::art::{Art, Entries, Entry, Range};
use crate::locks::StdLocks;
use crate::threads::Threads;

/// Says what to list. See [`Transaction::range`](super::Transaction::range).
#[must_use]
pub struct TransactionRange<'a, L: Threads = StdLocks> {
    art: &'a Art<L>,
    writes: &'a Writes,
    range: Range<L>,
}

impl<'a, L: Threads> TransactionRange<'a, L> {
    pub(super) fn new(art: &'a Art<L>, writes: &'a Writes) -> Self {
        let range = art.range();
        Self { art, writes, range }
    }

    /// As [`Range::prefix`].
    pub fn prefix(mut self, prefix: impl AsRef<[u8]>) -> Self {
        self.range = self.range.prefix(prefix);
        self
    }

    /// As [`Range::start_after`].
    pub fn start_after(mut self, name: impl AsRef<[u8]>) -> Self {
        self.range = self.range.start_after(name);
        self
    }

    /// As [`Range::start_at`].
    pub fn start_at(mut self, name: impl AsRef<[u8]>) -> Self {
        self.range = self.range.start_at(name);
        self
    }

    /// As [`Range::delimiter`].
    pub fn delimiter(mut self, delimiter: u8) -> Self {
        self.range = self.range.delimiter(delimiter);
        self
    }
}

impl<'a, L: Threads> IntoIterator for TransactionRange<'a, L> {
    type Item = Result<Entry>;
    type IntoIter = TransactionEntries<'a, L>;

    fn into_iter(self) -> Self::IntoIter {
        let Self { art, writes, range } = self;
        let written = WrittenNames {
            writes: starting_at(writes, range.from.as_slice().max(&range.prefix)),
            prefix: range.prefix.clone(),
            from: range.from.clone(),
            delimiter: range.delimiter,
        };
        TransactionEntries {
            art,
            writes,
            stored: range.into_iter().peekable(),
            written: written.peekable(),
            has_failed: false,
        }
    }
}

fn starting_at<'a>(writes: &'a Writes, key: &[u8]) -> WritesFrom<'a> {
    writes.range::<[u8], _>((Included(key), Unbounded))
}

type WritesFrom<'a> = btree_map::Range<'a, Vec<u8>, Option<Vec<u8>>>;

/// The listing of a tree that has only what the transaction has put.
struct WrittenNames<'a> {
    writes: WritesFrom<'a>,
    prefix: Vec<u8>,
    /// The lowest name that may yet come.
    from: Vec<u8>,
    delimiter: Option<u8>,
}

impl Iterator for WrittenNames<'_> {
    type Item = Entry;

    fn next(&mut self) -> Option<Entry> {
        loop {
            let (key, value) = self.writes.next()?;
            let rest = key.strip_prefix(&*self.prefix)?;
            let cut = rest.iter().position(|&byte| Some(byte) == self.delimiter);
            let name = cut.map_or(&key[..], |cut| &key[..=self.prefix.len() + cut]);
            if let Some(value) = value
                && *name >= *self.from
            {
                self.from = [name, &[0]].concat();
                return Some(match cut {
                    Some(_) => Entry::CommonPrefix(name.to_vec()),
                    None => Entry::Key {
                        key: key.clone(),
                        value: value.clone(),
                    },
                });
            }
        }
    }
}

/// A listing in a transaction, ascending. It ends after an error.
pub struct TransactionEntries<'a, L: Threads = StdLocks> {
    art: &'a Art<L>,
    writes: &'a Writes,
    stored: Peekable<Entries<L>>,
    written: Peekable<WrittenNames<'a>>,
    has_failed: bool,
}

impl<L: Threads> TransactionEntries<'_, L> {
    fn advance(&mut self) -> Result<Option<Entry>> {
        loop {
            let written = self.written.peek().map(Entry::name);
            let is_due = |stored: &Result<Entry>| match (stored, written) {
                (Ok(stored), Some(written)) => stored.name() <= written,
                _ => true,
            };
            let Some(stored) = self.stored.next_if(is_due).transpose()? else {
                return Ok(self.written.next());
            };
            if written != Some(stored.name()) && self.survives(&stored)? {
                return Ok(Some(stored));
            }
        }
    }

    /// Whether a name in the tree stands for any key that the transaction has not written.
    fn survives(&self, stored: &Entry) -> Result<bool> {
        let Entry::CommonPrefix(prefix) = stored else {
            return Ok(!self.writes.contains_key(stored.name()));
        };
        let first_write = starting_at(self.writes, prefix).next();
        if first_write.is_none_or(|(key, _)| !key.starts_with(prefix)) {
            return Ok(true);
        }
        for entry in self.art.range().prefix(prefix) {
            if !self.writes.contains_key(entry?.name()) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl<L: Threads> Iterator for TransactionEntries<'_, L> {
    type Item = Result<Entry>;

    fn next(&mut self) -> Option<Result<Entry>> {
        if self.has_failed {
            return None;
        }
        let next = self.advance();
        self.has_failed = next.is_err();
        next.transpose()
    }
}

impl<L: Threads> FusedIterator for TransactionEntries<'_, L> {}

impl<L: Threads> fmt::Debug for TransactionRange<'_, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_tuple("TransactionRange").field(&self.range)).finish()
    }
}

impl<L: Threads> fmt::Debug for TransactionEntries<'_, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TransactionEntries").finish_non_exhaustive()
    }
}
