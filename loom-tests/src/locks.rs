//! Loom's locks, made to prefer writers as the standard library's do.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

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

/// A write lock that is not given up in a panic. After a deadlock loom has no current thread, and
/// giving it up would abort the process.
pub struct Exclusive<'a, T>(Option<RwLockWriteGuard<'a, T>>);

impl<T> Deref for Exclusive<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().unwrap()
    }
}

impl<T> DerefMut for Exclusive<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        self.0.as_mut().unwrap()
    }
}

impl<T> Drop for Exclusive<'_, T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::mem::forget(self.0.take());
        }
    }
}

impl Locks for LoomLocks {
    type RwLock<T> = WriterFirst<T>;
    type Read<'a, T: 'a> = RwLockReadGuard<'a, T>;
    type Write<'a, T: 'a> = Exclusive<'a, T>;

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
        Exclusive(Some(lock.lock.write().unwrap()))
    }

    fn try_write<T>(lock: &WriterFirst<T>) -> Option<Self::Write<'_, T>> {
        Some(Exclusive(Some(lock.lock.try_write().ok()?)))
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
