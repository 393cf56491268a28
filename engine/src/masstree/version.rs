//! A node's lock, and the count of its changes, in one word.
//!
//! A writer sets `CHANGING` before its first store and counts the change as it unlocks. Its stores
//! release and a reader's loads acquire, so a reader that saw any of them also sees that the word
//! is not as it was. The count has 61 bits, and does not come round.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crate::locks::Word;
use crate::threads::Threads;

/// Keeps other writers out. Readers pay it no heed.
const LOCKED: u64 = 1;
const CHANGING: u64 = 2;
/// The node is out of the tree, for good.
const REMOVED: u64 = 4;
const ONE_CHANGE: u64 = 8;

/// A version word.
pub struct Version<T: Threads>(T::Word);

/// What a version was while its node was not changing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stable(u64);

impl Stable {
    #[inline(always)]
    pub(super) fn is_removed(self) -> bool {
        self.0 & REMOVED != 0
    }
}

impl<T: Threads> Default for Version<T> {
    fn default() -> Self {
        Self(T::Word::default())
    }
}

impl<T: Threads> Version<T> {
    /// Waits out a change that is under way. That is a few stores, and never a wait for a lock.
    #[inline(always)]
    pub fn stable(&self) -> Stable {
        Stable(self.without(CHANGING) & !LOCKED)
    }

    /// Whether all that was read of the node since `seen` belongs to that version.
    #[inline(always)]
    pub fn is_still(&self, seen: Stable) -> bool {
        self.0.load(SeqCst) & !LOCKED == seen.0
    }

    /// Takes the lock, unless the node is no longer as `seen`.
    #[inline(always)]
    pub fn lock_if_still(&self, seen: Stable) -> Option<Held<'_, T>> {
        while !self.0.replace(seen.0, seen.0 | LOCKED) {
            if self.without(LOCKED) != seen.0 {
                return None;
            }
        }
        Some(Held {
            word: &self.0,
            locked: seen,
            unlocked: seen,
        })
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> Held<'_, T> {
        loop {
            if let Some(held) = self.lock_if_still(Stable(self.without(LOCKED))) {
                return held;
            }
        }
    }

    /// Whether a thread holds the lock, and whether the node is removed.
    #[cfg(feature = "harness")]
    pub(super) fn flags(&self) -> (bool, bool) {
        let word = self.0.load(SeqCst);
        (word & (LOCKED | CHANGING) != 0, word & REMOVED != 0)
    }

    /// The word, once `bit` is clear.
    #[inline(always)]
    fn without(&self, bit: u64) -> u64 {
        let mut tries = 0u32;
        loop {
            let word = self.0.load(SeqCst);
            if word & bit == 0 {
                return word;
            }
            tries = tries.saturating_add(1);
            T::pause(tries);
        }
    }
}

/// A held lock.
pub struct Held<'a, T: Threads> {
    word: &'a T::Word,
    locked: Stable,
    /// What the version will be once this is dropped.
    unlocked: Stable,
}

impl<T: Threads> Held<'_, T> {
    /// Makes `change`, of which a reader will accept all or nothing.
    #[inline(always)]
    pub fn change<R>(&mut self, change: impl FnOnce() -> R) -> R {
        self.word
            .store(self.unlocked.0 | LOCKED | CHANGING, Relaxed);
        self.unlocked.0 += ONE_CHANGE;
        change()
    }

    /// Lets readers at what has been changed so far, and keeps the lock.
    #[inline]
    pub(super) fn publish(&mut self) {
        self.word.store(self.unlocked.0 | LOCKED, Release);
    }

    pub(super) fn mark_removed(&mut self) {
        self.unlocked.0 |= REMOVED;
        self.publish();
    }

    /// Whether the node was out of the tree when the lock was taken.
    pub(super) fn found_removed(&self) -> bool {
        self.locked.is_removed()
    }
}

impl<T: Threads> Drop for Held<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.word.store(self.unlocked.0, Release);
    }
}
