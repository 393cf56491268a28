//! Loom's locks, made to prefer writers as the standard library's do.

use std::cell::RefCell;

use loom::sync::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use treefall_engine::harness::{LockId, Locks};

/// Locks at which loom can switch threads.
#[derive(Debug)]
pub struct LoomLocks;

/// A lock at which a waiting writer holds up new readers.
///
/// Loom's `RwLock` lets them pass, which would hide each deadlock that needs a waiting writer.
pub struct WriterFirst<T> {
    /// Held by whoever waits for `lock`.
    turnstile: Mutex<()>,
    lock: RwLock<T>,
}

impl Locks for LoomLocks {
    type RwLock<T> = WriterFirst<T>;
    type Read<'a, T: 'a> = RwLockReadGuard<'a, T>;
    type Write<'a, T: 'a> = RwLockWriteGuard<'a, T>;

    fn rw_lock<T>(value: T) -> WriterFirst<T> {
        WriterFirst {
            turnstile: Mutex::new(()),
            lock: RwLock::new(value),
        }
    }

    fn read<T>(lock: &WriterFirst<T>) -> Self::Read<'_, T> {
        let _turn = lock.turnstile.lock().unwrap();
        lock.lock.read().unwrap()
    }

    fn write<T>(lock: &WriterFirst<T>) -> Self::Write<'_, T> {
        let _turn = lock.turnstile.lock().unwrap();
        lock.lock.write().unwrap()
    }

    fn try_write<T>(lock: &WriterFirst<T>) -> Option<Self::Write<'_, T>> {
        lock.lock.try_write().ok()
    }

    fn with_held<R>(use_list: impl FnOnce(&mut Vec<LockId>) -> R) -> R {
        loom::thread_local!(static HELD: RefCell<Vec<LockId>> = RefCell::default());
        // After a deadlock loom has no current thread, and asking for one would abort the process.
        if std::thread::panicking() {
            return use_list(&mut Vec::new());
        }
        HELD.with(|held| use_list(&mut held.borrow_mut()))
    }
}
