//! What latches and logs need of loom, and ways to weaken it on purpose.

use std::cell::Cell;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

use loom::sync::atomic::fence;
use treefall_engine::harness::Threads;

use crate::LoomLocks;

// Loom runs all of a model's threads on the thread of its test.
std::thread_local! {
    static FENCED: Cell<bool> = const { Cell::new(true) };
    static RELAXED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `model` with each load and store relaxed, which no engine withstands.
pub fn all_relaxed<T>(model: impl FnOnce() -> T) -> T {
    RELAXED.set(true);
    let result = model();
    RELAXED.set(false);
    result
}

pub(crate) fn weakened(order: Ordering) -> Ordering {
    if RELAXED.get() { Relaxed } else { order }
}

/// Runs `model` with latches that use only acquire and release, which is not enough.
pub fn without_fences<T>(model: impl FnOnce() -> T) -> T {
    FENCED.set(false);
    let result = model();
    FENCED.set(true);
    result
}

impl Threads for LoomLocks {
    const KEY_LOCKS: usize = 2;

    fn seats() -> usize {
        2
    }

    /// Every thread starts at the same seat, which is the hard case.
    fn usual_seat(steps: usize) -> usize {
        loom::thread_local!(static SEAT: Cell<usize> = Cell::new(0));
        SEAT.with(|seat| seat.replace(seat.get() + steps) + steps)
    }

    fn pause(_: u32) {
        loom::thread::yield_now();
    }

    /// Loom gives sequential consistency only to fences.
    fn order() {
        if FENCED.get() {
            fence(SeqCst);
        }
    }
}
