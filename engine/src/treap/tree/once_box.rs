//! A box that a shared reference can fill once.
//!
//! This is how a search hydrates its path under the read lock. `OnceLock<Box<T>>` would do the same
//! in twice the space, and would make a writer pay for an atomic exchange at each link it moves.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicPtr, Ordering};

use crate::slab::NodeBox;

pub(super) struct OnceBox<T> {
    /// Null, or from `NodeBox::into_raw` and owned by this. Through `&self` it can only leave null.
    pointer: AtomicPtr<T>,
    /// Makes this `Send` and `Sync` on the terms of the type that it stands in for.
    marker: PhantomData<OnceLock<Box<T>>>,
}

impl<T> OnceBox<T> {
    pub(super) fn new(value: Option<NodeBox<T>>) -> Self {
        Self {
            pointer: AtomicPtr::new(value.map_or(ptr::null_mut(), |it| it.into_raw().as_ptr())),
            marker: PhantomData,
        }
    }

    pub(super) fn get(&self) -> Option<&T> {
        // SAFETY: The pointer is null or owned, and `Acquire` sees the value that `fill` released.
        // Only `&mut self` can free or change the value.
        unsafe { self.pointer.load(Ordering::Acquire).as_ref() }
    }

    pub(super) fn get_mut(&mut self) -> Option<&mut T> {
        // SAFETY: The pointer is null or owned, and `&mut self` rules out any other reference.
        unsafe { self.pointer.get_mut().as_mut() }
    }

    pub(super) fn take(&mut self) -> Option<NodeBox<T>> {
        let pointer = std::mem::replace(self.pointer.get_mut(), ptr::null_mut());
        // SAFETY: It came from `NodeBox::into_raw`, and this no longer holds it.
        NonNull::new(pointer).map(|pointer| unsafe { NodeBox::from_raw(pointer) })
    }

    /// Puts `value` in, unless another thread was first. Returns what is in, and whether it won.
    pub(super) fn fill(&self, value: NodeBox<T>) -> (&T, bool) {
        let mut ours = Self::new(Some(value));
        let pointer = *ours.pointer.get_mut();
        let raced = self.pointer.compare_exchange(
            ptr::null_mut(),
            pointer,
            Ordering::AcqRel,
            Ordering::Acquire,
        );
        if raced.is_ok() {
            std::mem::forget(ours);
        }
        // SAFETY: Whichever pointer won is not null and is now owned by `self`, as in `get`.
        (unsafe { &*raced.err().unwrap_or(pointer) }, raced.is_ok())
    }
}

impl<T> Drop for OnceBox<T> {
    fn drop(&mut self) {
        self.take();
    }
}
