//! Locks and atomics that are scheduling points in a race, and ordinary ones outside it.
//!
//! They are sequentially consistent. The loom models cover weaker orderings.

use std::ops::{Deref, DerefMut};
use std::rc::Rc;
use std::sync::atomic::Ordering::{self, Relaxed};
use std::sync::atomic::{AtomicPtr, AtomicU64};
use std::sync::{self, TryLockError, TryLockResult};

use treefall_engine::harness::{self, Locks, Pointer, Queue, Threads, Word};

use super::turns::{self, CLIENT, QUEUE};

/// The family of primitives that an engine in a race is built with.
#[derive(Debug)]
pub(crate) struct Scheduled;

/// An atomic, each use of which is a scheduling point.
#[derive(Default)]
pub(crate) struct Point<A>(A);

impl Word for Point<AtomicU64> {
    #[inline]
    fn load(&self, order: Ordering) -> u64 {
        turns::point();
        self.0.load(order)
    }

    #[inline]
    fn store(&self, value: u64, order: Ordering) {
        turns::point();
        self.0.store(value, order);
    }

    fn replace(&self, old: u64, new: u64) -> bool {
        turns::point();
        self.0.replace(old, new)
    }

    fn subtract(&self, amount: u64, order: Ordering) -> u64 {
        turns::point();
        self.0.subtract(amount, order)
    }
}

impl Pointer for Point<AtomicPtr<()>> {
    #[inline]
    fn load(&self, order: Ordering) -> *mut () {
        turns::point();
        self.0.load(order)
    }

    #[inline]
    fn store(&self, value: *mut (), order: Ordering) {
        turns::point();
        self.0.store(value, order);
    }
}

/// A held lock, with its mutex, which a condition variable has to take again. Letting go of it is a
/// scheduling point too.
pub(crate) struct Held<'a, T>(sync::MutexGuard<'a, T>, &'a sync::Mutex<T>);

impl<T> Deref for Held<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Held<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> Drop for Held<'_, T> {
    fn drop(&mut self) {
        turns::point();
    }
}

fn taken<G>(attempt: TryLockResult<G>) -> Option<G> {
    match attempt {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

fn until<R>(mut attempt: impl FnMut() -> Option<R>) -> R {
    turns::point();
    let mut tries = 0;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        tries += 1;
        turns::wait(tries);
    }
}

impl Locks for Scheduled {
    type Mutex<T> = sync::Mutex<T>;
    type Guard<'a, T: 'a> = Held<'a, T>;
    /// Counts the notifications.
    type Condvar = AtomicU64;
    type Word = Point<AtomicU64>;
    type Witness = ();

    fn mutex<T>(value: T) -> sync::Mutex<T> {
        sync::Mutex::new(value)
    }

    fn lock<T>(mutex: &sync::Mutex<T>) -> Self::Guard<'_, T> {
        Held(until(|| taken(mutex.try_lock())), mutex)
    }

    fn wait<'a, T>(condvar: &AtomicU64, guard: Self::Guard<'a, T>) -> Self::Guard<'a, T> {
        let (mutex, heard) = (guard.1, condvar.load(Relaxed));
        drop(guard);
        until(|| (condvar.load(Relaxed) != heard).then_some(()));
        Self::lock(mutex)
    }

    fn notify_all(condvar: &AtomicU64) {
        turns::point();
        condvar.fetch_add(1, Relaxed);
    }

    fn with_held<R>(use_list: impl FnOnce(&mut harness::Held) -> R) -> R {
        CLIENT.with_borrow_mut(|client| use_list(&mut client.held))
    }

    fn with_queue<R>(use_queue: impl FnOnce(&sync::Mutex<Queue<Self>>) -> R) -> R {
        use_queue(&QUEUE.with_borrow(Rc::clone))
    }
}

impl Threads for Scheduled {
    /// Few, so that keys often share one, and enough that they often do not.
    const KEY_LOCKS: usize = 4;

    fn seats() -> usize {
        2
    }

    fn usual_seat(steps: usize) -> usize {
        CLIENT.with_borrow_mut(|client| {
            client.seat += steps;
            client.seat
        })
    }

    fn pause(tries: u32) {
        turns::wait(tries);
    }
}
