//! Data behind a [`RawLock`].

#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use super::{Access, LockId, Locks, RawLock};
use crate::Result;

/// A reader-writer lock that returns an error where waiting would deadlock.
///
/// That is [`Reentrant`](crate::Error::Reentrant) if the thread holds this lock already, and
/// [`Deadlock`](crate::Error::Deadlock) if its holder waits for a lock that the thread holds.
pub(crate) struct Lock<T, L: Locks> {
    raw: RawLock<L>,
    witness: L::Witness,
    value: UnsafeCell<T>,
}

// SAFETY: The terms of `std::sync::RwLock`. The witness is used only under the lock, as the value is.
unsafe impl<T: Send + Sync, L: Locks> Sync for Lock<T, L> {}

impl<T, L: Locks> Lock<T, L> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            raw: RawLock::new(),
            witness: L::Witness::default(),
            value: UnsafeCell::new(value),
        }
    }

    pub(crate) fn id(&self) -> LockId {
        self.raw.id()
    }

    /// For [taking it together](super::take_together) with others.
    pub(crate) fn raw(&self) -> &RawLock<L> {
        &self.raw
    }

    #[inline]
    pub(crate) fn read(&self) -> Result<ReadGuard<'_, T, L>> {
        self.raw.acquire(Access::Read)?;
        L::witness_read(&self.witness);
        Ok(ReadGuard {
            raw: &self.raw,
            value: NonNull::new(self.value.get()).expect("a reference is not null"),
        })
    }

    #[inline]
    pub(crate) fn write(&self) -> Result<WriteGuard<'_, T, L>> {
        self.raw.acquire(Access::Write)?;
        Ok(self.write_guard())
    }

    pub(crate) fn try_write(&self) -> Option<WriteGuard<'_, T, L>> {
        self.raw.try_acquire_write().then(|| self.write_guard())
    }

    fn write_guard(&self) -> WriteGuard<'_, T, L> {
        L::witness_write(&self.witness);
        WriteGuard(self, PhantomData)
    }
}

/// Neither guard is `Send`, since a lock is on the list of the thread that took it.
pub(crate) struct ReadGuard<'a, T, L: Locks> {
    raw: &'a RawLock<L>,
    /// A reference would have to stay valid until the guard's destructor has returned.
    value: NonNull<T>,
}

pub(crate) struct WriteGuard<'a, T, L: Locks>(&'a Lock<T, L>, PhantomData<*const ()>);

// SAFETY: A shared guard lends out only `&T`.
unsafe impl<T: Sync, L: Locks> Sync for ReadGuard<'_, T, L> {}
// SAFETY: A shared guard lends out only `&T`.
unsafe impl<T: Sync, L: Locks> Sync for WriteGuard<'_, T, L> {}

impl<T, L: Locks> Deref for ReadGuard<'_, T, L> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: The lock outlives this guard, which keeps writers out.
        unsafe { self.value.as_ref() }
    }
}

impl<T, L: Locks> Deref for WriteGuard<'_, T, L> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: This is the lock's only guard.
        unsafe { &*self.0.value.get() }
    }
}

impl<T, L: Locks> DerefMut for WriteGuard<'_, T, L> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: This is the lock's only guard, and it is borrowed exclusively.
        unsafe { &mut *self.0.value.get() }
    }
}

impl<T, L: Locks> Drop for ReadGuard<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        self.raw.release(Access::Read);
    }
}

impl<T, L: Locks> Drop for WriteGuard<'_, T, L> {
    #[inline]
    fn drop(&mut self) {
        self.0.raw.release(Access::Write);
    }
}
