//! The seam for freeing memory that other threads may still be reading.

#![allow(unsafe_code)]

mod collector;
mod thread_index;

use std::ptr::NonNull;
use std::sync::atomic::{AtomicPtr, Ordering};

use collector::{Collector, Pin};

use crate::locks::StdLocks;
use crate::threads::Threads;

/// A family of primitives that can also defer a free.
///
/// # Safety
/// [`Locks::Word`](crate::locks::Locks::Word) and [`Pointer`] must behave as the standard library's atomics do. Garbage must
/// outlive each pin that existed when it was retired, and whoever pins later must see, by a
/// sequentially consistent load, every store that came before the retiring.
pub unsafe trait Reclaiming: Threads {
    /// An atomic pointer.
    type Pointer: Pointer;
    /// Holds one structure's garbage, and frees what is left when it is dropped.
    type Collector: Send + Sync + 'static;
    /// While it lives, nothing that is retired is freed.
    type Pin<'a>;

    /// Makes a collector.
    fn collector() -> Self::Collector;
    /// Makes a pin.
    fn pin(collector: &Self::Collector) -> Self::Pin<'_>;
    /// Drops `garbage` once each pin that exists now is gone, and so never during this call.
    fn retire(pin: &Self::Pin<'_>, garbage: impl Garbage);
    /// Hands over what this thread has retired, and then acts as a new pin would.
    fn refresh(pin: &mut Self::Pin<'_>);
    /// The object at `address` is about to be read. A checker can tell if it may be gone.
    #[inline(always)]
    fn touch(_pin: &Self::Pin<'_>, _address: NonNull<()>) {}
}

/// The part of [`AtomicPtr`] that the engines use. The default is null.
pub trait Pointer: Default + Send + Sync {
    /// As [`AtomicPtr::load`].
    fn load(&self, order: Ordering) -> *mut ();
    /// As [`AtomicPtr::store`].
    fn store(&self, value: *mut (), order: Ordering);
}

/// Owns an object that no new reader can reach, and frees it when dropped.
pub trait Garbage: Send + 'static {
    /// Where the object is.
    fn address(&self) -> NonNull<()>;

    /// Takes the object back.
    ///
    /// # Safety
    /// `address` is that of a `Self` that was forgotten, or of an object that a `Self` could own and
    /// that nothing else will free.
    unsafe fn from_address(address: NonNull<()>) -> Self;
}

impl Pointer for AtomicPtr<()> {
    #[inline(always)]
    fn load(&self, order: Ordering) -> *mut () {
        self.load(order)
    }

    #[inline(always)]
    fn store(&self, value: *mut (), order: Ordering) {
        self.store(value, order);
    }
}

// SAFETY: These are the standard library's atomics, and `collector` says why it keeps the rest.
unsafe impl Reclaiming for StdLocks {
    type Pointer = AtomicPtr<()>;
    type Collector = Collector;
    type Pin<'a> = Pin<'a>;

    fn collector() -> Collector {
        Collector::default()
    }

    #[inline(always)]
    fn pin(collector: &Collector) -> Pin<'_> {
        collector.pin()
    }

    #[inline]
    fn retire(pin: &Pin<'_>, garbage: impl Garbage) {
        pin.retire(garbage);
    }

    fn refresh(pin: &mut Pin<'_>) {
        pin.refresh();
    }
}
