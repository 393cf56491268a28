//! What hides a batch from readers while it is being applied, one key after another.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::locks::Word;
use crate::threads::Threads;

/// A reader that has seen any edit of a batch got it through a latch, and so also sees that the
/// curtain was drawn.
pub(super) struct Curtain<L: Threads> {
    /// Held while the curtain is drawn.
    cord: L::Mutex<()>,
    /// Odd while it is drawn.
    moves: L::Word,
}

impl<L: Threads> Curtain<L> {
    pub(super) fn new() -> Self {
        Self {
            cord: L::mutex(()),
            moves: L::Word::default(),
        }
    }

    /// Runs `apply`, which does no I/O, out of readers' sight.
    pub(super) fn behind(&self, apply: impl FnOnce()) {
        let _cord = L::lock(&self.cord);
        let moves = self.moves.load(Relaxed);
        self.moves.store(moves + 1, Release);
        apply();
        self.moves.store(moves + 2, Release);
    }

    /// Follows the reading of one key. If that saw a batch, whatever is read next sees all of it.
    #[inline]
    pub(super) fn await_open(&self) {
        if self.moves.load(Acquire) % 2 == 1 {
            drop(L::lock(&self.cord));
        }
    }

    /// Runs `read` so that it sees each batch whole or not at all. It may run twice.
    pub(super) fn between_batches<T>(&self, mut read: impl FnMut() -> T) -> T {
        let moves = self.moves.load(Acquire);
        if moves.is_multiple_of(2) {
            let result = read();
            if self.moves.load(Acquire) == moves {
                return result;
            }
        }
        let _cord = L::lock(&self.cord);
        read()
    }
}
