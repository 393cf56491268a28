//! The locks that order the writers of one key. Readers never take them.

use xxhash_rust::xxh3::xxh3_64;

use crate::Result;
use crate::locks::{Lock, ReadGuard};
use crate::threads::Threads;

#[repr(align(64))]
struct Padded<T>(T);

/// A writer holds its keys' locks from its first read until it has applied its change, so no other
/// change to those keys comes between the two.
pub(super) struct KeyLocks<L: Threads> {
    locks: Box<[Padded<L::Mutex<()>>]>,
    /// A transaction holds this from before it takes the key locks until its body has run. A body may
    /// wait for other structures, and only a wait for this kind of lock is checked for deadlock.
    body: Lock<(), L>,
}

/// Proof that no writer is at work.
pub(super) struct AllLocked<'a, L: Threads> {
    _guards: Vec<L::Guard<'a, ()>>,
}

impl<L: Threads> KeyLocks<L> {
    pub(super) fn new() -> Self {
        Self {
            locks: (0..L::KEY_LOCKS).map(|_| Padded(L::mutex(()))).collect(),
            body: Lock::new(()),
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

    /// Takes every lock and runs a caller's `body`. Returns its result, with the locks still held.
    pub(super) fn lock_all_for<T>(
        &self,
        body: impl FnOnce() -> T,
    ) -> Result<(T, AllLocked<'_, L>)> {
        let _body = self.body.write()?;
        let locked = self.lock_all();
        Ok((body(), locked))
    }

    /// Comes before any key lock is taken. If this thread holds a structure, this waits until no
    /// transaction's body is running, and the guard keeps any from starting. A thread that holds none
    /// cannot be what a body waits for, so it may simply wait at the key locks.
    #[inline]
    pub(super) fn exclude_bodies(&self) -> Result<Option<ReadGuard<'_, (), L>>> {
        let holds_any = L::with_held(|held| !held.is_empty());
        holds_any.then(|| self.body.read()).transpose()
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
