//! The lock of each structure, and the seam for the primitives that it is made of.
//!
//! A caller's code runs under these locks: in a transaction, in a callback, or beside a reader. It
//! may use other structures in any order, so no order of locks can be imposed. Three rules keep
//! threads from waiting for ever instead.
//!
//! 1. A call that needs several locks holds none of them while it waits ([`take_together`]).
//! 2. A thread that another is waiting for goes to the front of every queue.
//! 3. A thread whose wait would close a circle of waiting threads gets an error.

mod held;
mod lock;
mod queue;
mod raw;

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::ops::DerefMut;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{self, PoisonError};

pub use held::Held;
pub(crate) use held::{Access, LockId};
pub(crate) use lock::{Lock, ReadGuard, WriteGuard};
pub use queue::Queue;
pub(crate) use raw::{RawLock, take_together};

/// A family of primitives. Applications get the standard library's; a model checker puts in its own.
///
/// No mutex is ever poisoned: engines keep their state whole through a panic.
pub trait Locks: Sized + 'static {
    /// A lock.
    type Mutex<T>;
    /// A held lock.
    type Guard<'a, T: 'a>: DerefMut<Target = T>;
    /// A condition variable.
    type Condvar: Default;
    /// An atomic integer.
    type Word: Word;
    /// Stands beside locked data, so that a model checker can see each access to it.
    type Witness: Default + Send;

    /// How often a thread looks at a structure's lock again before it goes to sleep.
    const SPINS: u32 = 0;
    /// How often a thread may lose a race for a structure's lock before others must wait behind it.
    const LOSSES_MAX: u32 = 1;

    /// Makes a lock.
    fn mutex<T>(value: T) -> Self::Mutex<T>;
    /// Waits for a lock.
    fn lock<T>(mutex: &Self::Mutex<T>) -> Self::Guard<'_, T>;
    /// Gives up a lock until `condvar` is notified.
    fn wait<'a, T>(condvar: &Self::Condvar, guard: Self::Guard<'a, T>) -> Self::Guard<'a, T>;
    /// Wakes all who wait.
    fn notify_all(condvar: &Self::Condvar);
    /// Locked data is being read.
    fn witness_read(_: &Self::Witness) {}
    /// Locked data is being written.
    fn witness_write(_: &Self::Witness) {}
    /// Lends out a list that belongs to the calling thread, as this family understands threads.
    fn with_held<R>(use_list: impl FnOnce(&mut Held) -> R) -> R;
    /// Lends out the one queue that all of this family's threads share.
    fn with_queue<R>(use_queue: impl FnOnce(&Self::Mutex<Queue<Self>>) -> R) -> R;
}

/// The part of [`AtomicU64`] that the engines use. The default is zero.
pub trait Word: Default + Send + Sync {
    /// As [`AtomicU64::load`].
    fn load(&self, order: Ordering) -> u64;
    /// As [`AtomicU64::store`].
    fn store(&self, value: u64, order: Ordering);
    /// Replaces `old` by `new`, with sequential consistency. Returns whether it held `old`.
    fn replace(&self, old: u64, new: u64) -> bool;
    /// As [`AtomicU64::fetch_sub`].
    fn subtract(&self, amount: u64, order: Ordering) -> u64;

    /// Replaces the value by what `change` makes of it, unless that is `None`. Returns whether it did.
    #[inline(always)]
    fn update(&self, change: impl Fn(u64) -> Option<u64>) -> bool {
        loop {
            let old = self.load(Ordering::Relaxed);
            let Some(new) = change(old) else {
                return false;
            };
            if self.replace(old, new) {
                return true;
            }
        }
    }
}

impl Word for AtomicU64 {
    #[inline(always)]
    fn load(&self, order: Ordering) -> u64 {
        self.load(order)
    }

    #[inline(always)]
    fn store(&self, value: u64, order: Ordering) {
        self.store(value, order);
    }

    #[inline(always)]
    fn replace(&self, old: u64, new: u64) -> bool {
        (self.compare_exchange(old, new, Ordering::SeqCst, Ordering::Relaxed)).is_ok()
    }

    #[inline(always)]
    fn subtract(&self, amount: u64, order: Ordering) -> u64 {
        self.fetch_sub(amount, order)
    }
}

/// The primitives of `std::sync`.
#[derive(Debug)]
pub struct StdLocks;

impl Locks for StdLocks {
    type Mutex<T> = sync::Mutex<T>;
    type Guard<'a, T: 'a> = sync::MutexGuard<'a, T>;
    type Condvar = sync::Condvar;
    type Word = AtomicU64;
    type Witness = ();

    const SPINS: u32 = 100;
    const LOSSES_MAX: u32 = 4;

    fn mutex<T>(value: T) -> Self::Mutex<T> {
        sync::Mutex::new(value)
    }

    fn lock<T>(mutex: &Self::Mutex<T>) -> Self::Guard<'_, T> {
        mutex.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn wait<'a, T>(condvar: &Self::Condvar, guard: Self::Guard<'a, T>) -> Self::Guard<'a, T> {
        condvar.wait(guard).unwrap_or_else(PoisonError::into_inner)
    }

    fn notify_all(condvar: &Self::Condvar) {
        condvar.notify_all();
    }

    #[inline]
    fn with_held<R>(use_list: impl FnOnce(&mut Held) -> R) -> R {
        HELD.with(|held| {
            let mut held = held.borrow_mut();
            let result = use_list(&mut held);
            let is_exiting = HELD_BUFFER.try_with(|_| ()).is_err();
            if is_exiting {
                held.shrink_to_fit();
            }
            result
        })
    }

    fn with_queue<R>(use_queue: impl FnOnce(&Self::Mutex<Queue<Self>>) -> R) -> R {
        static QUEUE: sync::Mutex<Queue<StdLocks>> = sync::Mutex::new(Queue::new());
        use_queue(&QUEUE)
    }
}

thread_local! {
    /// It has no destructor, since another thread-local's may yet take a lock or give one up.
    static HELD: ManuallyDrop<RefCell<Held>> =
        const { ManuallyDrop::new(RefCell::new(Held::new())) };
    static HELD_BUFFER: HeldBuffer = const { HeldBuffer };
}

/// Frees the spare room of `HELD` as the thread exits. From then on, each use of the list does so.
struct HeldBuffer;

impl Drop for HeldBuffer {
    fn drop(&mut self) {
        HELD.with(|held| held.borrow_mut().shrink_to_fit());
    }
}
