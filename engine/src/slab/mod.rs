//! Allocates the nodes of a large tree side by side, on huge pages where the system has them.
//!
//! Left to the heap, a million nodes lie on some 40,000 pages, and a search waits for the page tables
//! at most of its steps. Here they lie on a hundred. A small tree has little to gain, and so its
//! nodes stay on the heap, and it holds nothing in reserve.

#![allow(unsafe_code)]

mod chunk;
mod pool;

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::{Arc, OnceLock};

use pool::Pool;

/// A tree whose nodes in memory take less than this is small.
const TREE_BYTES_MIN: u64 = 4 << 20;

/// Where nodes of one type come from.
#[derive(Default)]
pub(crate) struct Slab(OnceLock<Option<Arc<Pool>>>);

impl Slab {
    /// Boxes a node of a tree that has so many `nodes` in memory.
    #[inline]
    pub(crate) fn boxed<N>(&self, node: N, nodes: u64) -> NodeBox<N> {
        let layout = Layout::new::<Slot<N>>();
        let is_large = nodes.saturating_mul(layout.size() as u64) >= TREE_BYTES_MIN;
        let pool = is_large.then(|| self.0.get_or_init(|| Pool::new(layout).map(Arc::new)));
        let pool = pool.and_then(Option::as_ref);
        let Some((place, pool)) = pool.and_then(|pool| Some((pool.take(layout)?, pool))) else {
            return NodeBox::new(node);
        };
        let (slot, home) = (place.cast(), Some(Arc::clone(pool)));
        // SAFETY: The pool has given this place to nobody else, and it suits `layout`.
        unsafe { slot.write(Slot { node, home }) };
        NodeBox(slot, PhantomData)
    }
}

/// The node comes first, so that a pointer to one is a pointer to the other.
#[repr(C)]
struct Slot<N> {
    node: N,
    /// `None` if the slot is a `Box`. A pool outlives its slots, and so may outlive its tree.
    home: Option<Arc<Pool>>,
}

/// Owns a node, as a `Box` does.
pub(crate) struct NodeBox<N>(NonNull<Slot<N>>, PhantomData<Box<N>>);

// SAFETY: It owns the node, and a pool may be used from any thread.
unsafe impl<N: Send> Send for NodeBox<N> {}
// SAFETY: It lends out only the node.
unsafe impl<N: Sync> Sync for NodeBox<N> {}

impl<N> NodeBox<N> {
    /// On the heap.
    pub(crate) fn new(node: N) -> Self {
        let slot = Box::new(Slot { node, home: None });
        Self(NonNull::from(Box::leak(slot)), PhantomData)
    }

    pub(crate) fn into_inner(self) -> N {
        // SAFETY: This owns the slot, and is not dropped.
        unsafe { vacate(ManuallyDrop::new(self).0) }
    }

    pub(crate) fn into_raw(self) -> NonNull<N> {
        ManuallyDrop::new(self).0.cast()
    }

    /// # Safety
    /// `node` came from [`into_raw`](Self::into_raw), and nothing else owns it.
    pub(crate) unsafe fn from_raw(node: NonNull<N>) -> Self {
        Self(node.cast(), PhantomData)
    }
}

/// Takes the node out and frees its place. The node is dropped afterwards, so that a destructor may
/// panic, or free other nodes.
///
/// # Safety
/// The caller owns `slot`, and does not use it again.
#[inline]
unsafe fn vacate<N>(slot: NonNull<Slot<N>>) -> N {
    // SAFETY: The caller's promise. What is left behind is freed without being dropped.
    unsafe {
        let Slot { node, home } = slot.read();
        match home {
            Some(pool) => pool.give_back(slot.cast()),
            None => drop(Box::from_raw(slot.cast::<MaybeUninit<Slot<N>>>().as_ptr())),
        }
        node
    }
}

impl<N> Drop for NodeBox<N> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: This owns the slot.
        drop(unsafe { vacate(self.0) });
    }
}

impl<N> Deref for NodeBox<N> {
    type Target = N;

    #[inline]
    fn deref(&self) -> &N {
        // SAFETY: This owns the slot.
        unsafe { &self.0.as_ref().node }
    }
}

impl<N> DerefMut for NodeBox<N> {
    #[inline]
    fn deref_mut(&mut self) -> &mut N {
        // SAFETY: This owns the slot.
        unsafe { &mut self.0.as_mut().node }
    }
}

#[cfg(test)]
mod tests;
