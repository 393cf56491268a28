//! The locks that order the writers of one key. Readers never take them.

use xxhash_rust::xxh3::xxh3_64;

use crate::threads::Threads;

#[repr(align(64))]
struct Padded<T>(T);

/// A writer holds its keys' locks from its first read until it has applied its change, so no other
/// change to those keys comes between the two.
pub(super) struct KeyLocks<L: Threads>(Box<[Padded<L::Mutex<()>>]>);

/// Proof that no writer is at work.
pub(super) struct AllLocked<'a, L: Threads> {
    _guards: Vec<L::Guard<'a, ()>>,
}

impl<L: Threads> KeyLocks<L> {
    pub(super) fn new() -> Self {
        Self((0..L::KEY_LOCKS).map(|_| Padded(L::mutex(()))).collect())
    }

    #[inline]
    pub(super) fn lock(&self, key: &[u8]) -> L::Guard<'_, ()> {
        L::lock(&self.0[Self::number(key)].0)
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

    /// Ascending, so that no two threads can each wait for the other.
    fn lock_set(&self, set: u64) -> Vec<L::Guard<'_, ()>> {
        let numbers = (0..L::KEY_LOCKS).filter(|number| set >> number & 1 == 1);
        numbers.map(|number| L::lock(&self.0[number].0)).collect()
    }

    #[inline]
    fn number(key: &[u8]) -> usize {
        (xxh3_64(key) % L::KEY_LOCKS as u64) as usize
    }
}
