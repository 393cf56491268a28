//! Loom's atomics, cells and condition variables.

use std::cell::Cell;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::atomic::{AtomicU64, fence};
use loom::sync::{Condvar, Mutex, MutexGuard};
use treefall_engine::harness::{Threads, Word};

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

/// An atomic at which loom can switch threads, and from which it can read a stale value.
#[derive(Default)]
pub struct LoomWord(AtomicU64);

impl Word for LoomWord {
    fn load(&self, order: Ordering) -> u64 {
        self.0.load(weakened(order))
    }

    fn store(&self, value: u64, order: Ordering) {
        self.0.store(value, weakened(order));
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        self.0.compare_exchange(old, new, SeqCst, Relaxed).is_ok()
    }
}

impl Threads for LoomLocks {
    type Mutex<T> = Mutex<T>;
    type Guard<'a, T: 'a> = MutexGuard<'a, T>;
    type Condvar = Condvar;
    type Word = LoomWord;
    type Witness = UnsafeCell<()>;

    const KEY_LOCKS: usize = 2;

    fn mutex<T>(value: T) -> Mutex<T> {
        Mutex::new(value)
    }

    fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
        mutex.lock().unwrap()
    }

    fn wait<'a, T>(condvar: &Condvar, guard: Self::Guard<'a, T>) -> Self::Guard<'a, T> {
        condvar.wait(guard).unwrap()
    }

    fn notify_all(condvar: &Condvar) {
        condvar.notify_all();
    }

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

    fn witness_read(witness: &UnsafeCell<()>) {
        witness.with(|_| ());
    }

    fn witness_write(witness: &UnsafeCell<()>) {
        witness.with_mut(|_| ());
    }
}
