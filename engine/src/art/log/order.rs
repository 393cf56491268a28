//! Has writers apply their changes in the order of their records.
//!
//! Changes to different keys commute, but a crash keeps a prefix of the log. If a reader could see
//! the second record's change without the first's, a recovery could show a state that never was.

use std::sync::atomic::Ordering::{Acquire, Release};

use crate::locks::Word;
use crate::threads::Threads;

/// A record's place in the line. Dropping it lets the next writer go on.
///
/// Each earlier record's I/O is over by the time that this one's is, so a wait is only for work in
/// memory.
pub(in crate::art) struct Ticket<'a, L: Threads> {
    /// How many tickets have been dropped.
    pub(super) served: &'a L::Word,
    pub(super) number: u64,
}

impl<L: Threads> Ticket<'_, L> {
    #[inline]
    pub(super) fn await_turn(&self) {
        let mut tries = 0u32;
        while self.served.load(Acquire) != self.number {
            tries = tries.saturating_add(1);
            L::pause(tries);
        }
    }
}

impl<L: Threads> Drop for Ticket<'_, L> {
    #[inline]
    fn drop(&mut self) {
        self.await_turn();
        self.served.store(self.number + 1, Release);
    }
}
