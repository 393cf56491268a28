//! Transactions: reads and writes that take effect at one instant, or not at all.
//!
//! A transaction holds every key lock, so nothing that it reads can change. Its writes wait beside
//! the tree and are committed as one batch, so to roll back is only to drop them.

mod range;

use std::collections::BTreeMap;
use std::fmt;

pub use range::{TransactionEntries, TransactionRange};

use super::batch::{Change, Excess};
use super::{Art, BATCH_BYTES_MAX};
use crate::hooks::Bug;
use crate::locks::StdLocks;
use crate::threads::Threads;
use crate::{Error, Result};

/// The new value of each key that a transaction has written. `None` removes the key.
type Writes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// The tree as one [transaction](Art::transaction) sees it, with its own writes.
///
/// A call that returns an error has changed nothing, and the transaction may go on.
pub struct Transaction<'a, L: Threads = StdLocks> {
    art: &'a Art<L>,
    writes: Writes,
    /// What `writes` take in a log record.
    encoded_bytes: usize,
}

/// See [`Art::transaction`].
pub(super) fn run<T, E: From<Error>, L: Threads>(
    art: &Art<L>,
    body: impl FnOnce(&mut Transaction<'_, L>) -> Result<T, E>,
) -> Result<T, E> {
    let engine = &art.0;
    engine.check_writable()?;
    let mut transaction = Transaction {
        art,
        writes: Writes::new(),
        encoded_bytes: 0,
    };
    let (outcome, locked) = engine.locks.lock_all_for(|| body(&mut transaction))?;
    let committed = match outcome {
        Ok(_) => {
            let writes = transaction.writes.iter();
            let changes = writes.map(|(key, value)| Change::set(key, value.as_deref()));
            let changes = Vec::from_iter(changes);
            let is_split = engine.tree.hooks.planted(Bug::SplitTransaction);
            let mut records = changes.chunks(if is_split { 1 } else { usize::MAX });
            records.try_for_each(|changes| engine.write_all_locked(changes, &locked))
        }
        Err(_) => Ok(()),
    };
    // What follows runs the caller's conversions and destructors, which may use the tree.
    drop(locked);
    engine.tree.trim();
    committed?;
    outcome
}

impl<L: Threads> Transaction<'_, L> {
    /// The value of `key`.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        match self.writes.get(key.as_ref()) {
            Some(value) => Ok(value.clone()),
            None => self.art.get(key),
        }
    }

    /// As [`Art::longest_prefix`].
    pub fn longest_prefix(&self, key: impl AsRef<[u8]>) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        let key = key.as_ref();
        let mut stored = self.art.longest_prefix(key)?;
        for length in (0..=key.len()).rev() {
            let prefix = &key[..length];
            let is_stored = stored.as_ref().is_some_and(|(key, _)| key.len() == length);
            match self.writes.get(prefix) {
                Some(Some(value)) => return Ok(Some((prefix.to_vec(), value.clone()))),
                Some(None) if is_stored && length > 0 => {
                    stored = self.art.longest_prefix(&key[..length - 1])?;
                }
                None if is_stored => return Ok(stored),
                _ => {}
            }
        }
        Ok(None)
    }

    /// As [`Art::range`], but no other writer can change what it lists.
    pub fn range(&self) -> TransactionRange<'_, L> {
        TransactionRange::new(self.art, &self.writes)
    }

    /// Sets the value of `key`, and returns the one that it had.
    pub fn put(
        &mut self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        let (key, value) = (key.as_ref(), value.as_ref());
        Change::Put { key, value }.check_limits()?;
        let old = self.get(key)?;
        self.write([(key, Some(value.to_vec()))])?;
        Ok(old)
    }

    /// Removes `key`, and returns the value that it had.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        Change::Delete { key }.check_limits()?;
        let old = self.get(key)?;
        if old.is_some() {
            self.write([(key, None)])?;
        }
        Ok(old)
    }

    /// As [`Art::rename`].
    pub fn rename(
        &mut self,
        src: impl AsRef<[u8]>,
        dst: impl AsRef<[u8]>,
        force: bool,
    ) -> Result<()> {
        let (src, dst) = (src.as_ref(), dst.as_ref());
        Change::Rename { src, dst, force }.check_limits()?;
        let value = self.get(src)?.ok_or(Error::NotFound)?;
        if src == dst {
            return Ok(());
        }
        if !force && self.get(dst)?.is_some() {
            return Err(Error::DstExists);
        }
        self.write([(src, None), (dst, Some(value))])
    }

    /// Takes on writes to distinct keys, unless they would make the transaction too large.
    fn write<const N: usize>(&mut self, writes: [(&[u8], Option<Vec<u8>>); N]) -> Result<()> {
        let mut total = self.encoded_bytes;
        for (key, value) in &writes {
            let bytes = |value: &Option<_>| Change::set(key, value.as_deref()).encoded_bytes();
            total = total + bytes(value) - self.writes.get(*key).map_or(0, bytes);
        }
        Excess::check("a transaction", total, BATCH_BYTES_MAX)?;
        self.encoded_bytes = total;
        (self.writes).extend(writes.map(|(key, value)| (key.to_vec(), value)));
        Ok(())
    }
}

impl<L: Threads> fmt::Debug for Transaction<'_, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transaction")
            .field("keys_written", &self.writes.len())
            .finish_non_exhaustive()
    }
}
