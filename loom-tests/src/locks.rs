//! Loom's atomics, cells, mutexes and condition variables, of which an engine makes its locks.

use std::cell::RefCell;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};

use loom::cell::UnsafeCell;
use loom::sync::atomic::AtomicU64;
use loom::sync::{Condvar, Mutex, MutexGuard};
use treefall_engine::harness::{Held, Locks, Queue, Word};

use crate::threads::weakened;

/// Primitives at which loom can switch threads.
#[derive(Debug)]
pub struct LoomLocks;

/// An atomic at which loom can switch threads, and from which it can read a stale value.
#[derive(Default)]
pub struct LoomWord {
    atomic: AtomicU64,
    /// What `update` and `subtract` last left there. Loom does not see this.
    latest: std::sync::atomic::AtomicU64,
}

impl Word for LoomWord {
    fn load(&self, order: Ordering) -> u64 {
        self.atomic.load(weakened(order))
    }

    fn store(&self, value: u64, order: Ordering) {
        self.atomic.store(value, weakened(order));
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        self.atomic
            .compare_exchange(old, new, SeqCst, Relaxed)
            .is_ok()
    }

    /// A lock is not given up in a panic. After a deadlock loom has no current thread, and touching
    /// an atomic would abort the process.
    fn subtract(&self, amount: u64, order: Ordering) -> u64 {
        if std::thread::panicking() {
            return amount;
        }
        let old = self.atomic.fetch_sub(amount, weakened(order));
        self.latest.store(old - amount, Relaxed);
        old
    }

    /// One step for loom. A load before each exchange would multiply the schedules by the stale
    /// values that it can read, and a stale value only makes the exchange fail.
    fn update(&self, change: impl Fn(u64) -> Option<u64>) -> bool {
        let mut old = self.latest.load(Relaxed);
        loop {
            let new = change(old);
            let order = if new.is_some() { SeqCst } else { Relaxed };
            match (self.atomic).compare_exchange(old, new.unwrap_or(old), order, Relaxed) {
                Ok(_) => {
                    self.latest.store(new.unwrap_or(old), Relaxed);
                    return new.is_some();
                }
                Err(found) => old = found,
            }
        }
    }
}

impl Locks for LoomLocks {
    type Mutex<T> = Mutex<T>;
    type Guard<'a, T: 'a> = MutexGuard<'a, T>;
    type Condvar = Condvar;
    type Word = LoomWord;
    type Witness = UnsafeCell<()>;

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

    fn witness_read(witness: &UnsafeCell<()>) {
        witness.with(|_| ());
    }

    fn witness_write(witness: &UnsafeCell<()>) {
        witness.with_mut(|_| ());
    }

    fn with_held<R>(use_list: impl FnOnce(&mut Held) -> R) -> R {
        loom::thread_local!(static HELD: RefCell<Held> = RefCell::default());
        // After a deadlock loom has no current thread, and asking for one would abort the process.
        if std::thread::panicking() {
            return use_list(&mut Held::default());
        }
        HELD.with(|held| use_list(&mut held.borrow_mut()))
    }

    fn with_queue<R>(use_queue: impl FnOnce(&Mutex<Queue<Self>>) -> R) -> R {
        loom::lazy_static!(static ref QUEUE: Mutex<Queue<LoomLocks>> = Mutex::default(););
        use_queue(&QUEUE)
    }
}
