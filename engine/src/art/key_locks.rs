//! The locks that order the writers of one key. Readers never take them.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use xxhash_rust::xxh3::xxh3_64;

use crate::locks::Lock;
use crate::threads::Threads;
use crate::{Error, Result};

#[repr(align(64))]
struct Padded<T>(T);

/// A writer holds its keys' locks from its first read until it has applied its change, so no other
/// change to those keys comes between the two.
pub(super) struct KeyLocks<L: Threads> {
    locks: Box<[Padded<L::Mutex<()>>]>,
    /// Held while a caller's code runs under every lock, so that its thread can be told from others.
    loan: Lock<(), L>,
    /// Spares a writer the search for `loan` among its thread's locks.
    is_lent: AtomicBool,
}

/// Proof that no writer is at work.
pub(super) struct AllLocked<'a, L: Threads> {
    _guards: Vec<L::Guard<'a, ()>>,
}

impl<L: Threads> KeyLocks<L> {
    pub(super) fn new() -> Self {
        Self {
            locks: (0..L::KEY_LOCKS).map(|_| Padded(L::mutex(()))).collect(),
            loan: Lock::new(()),
            is_lent: AtomicBool::new(false),
        }
    }

    #[inline]
    pub(super) fn lock(&self, key: &[u8]) -> L::Guard<'_, ()> {
        L::lock(&self.locks[Self::number(key)].0)
    }

    pub(super) fn lock_each<'k>(
        &self,
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Vec<L::Guard<'_, ()>> {
        self.lock_set(keys.fold(0, |set, key| set | 1 << Self::number(key)))
    }

    pub(super) fn lock_all(&self) -> AllLocked<'_, L> {
        AllLocked {
            _guards: self.lock_set(u64::MAX),
        }
    }

    /// Runs a caller's code, in which [`check_not_lent`](Self::check_not_lent) fails.
    pub(super) fn lend<T>(&self, _: &AllLocked<'_, L>, borrower: impl FnOnce() -> T) -> Result<T> {
        struct Lent<'a>(&'a AtomicBool);

        impl Drop for Lent<'_> {
            fn drop(&mut self) {
                self.0.store(false, Relaxed);
            }
        }

        let _loan = self.loan.write()?;
        self.is_lent.store(true, Relaxed);
        let _lent = Lent(&self.is_lent);
        Ok(borrower())
    }

    /// Fails if this thread would wait for itself at any of the locks.
    #[inline]
    pub(super) fn check_not_lent(&self) -> Result<()> {
        match self.is_lent.load(Relaxed) && L::with_held(|held| held.contains(&self.loan.id())) {
            true => Err(Error::Reentrant),
            false => Ok(()),
        }
    }

    /// Runs `act` under every lock, which it takes unless they are `held` already.
    pub(super) fn with_all<T>(
        &self,
        held: Option<&AllLocked<'_, L>>,
        act: impl FnOnce(&AllLocked<'_, L>) -> T,
    ) -> T {
        match held {
            Some(locked) => act(locked),
            None => act(&self.lock_all()),
        }
    }

    /// Ascending, so that no two threads can each wait for the other.
    fn lock_set(&self, set: u64) -> Vec<L::Guard<'_, ()>> {
        let numbers = (0..L::KEY_LOCKS).filter(|number| set >> number & 1 == 1);
        numbers
            .map(|number| L::lock(&self.locks[number].0))
            .collect()
    }

    #[inline]
    fn number(key: &[u8]) -> usize {
        (xxh3_64(key) % L::KEY_LOCKS as u64) as usize
    }
}
