//! Pointers to nodes, and what both kinds of node share.

#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Release, SeqCst};

use super::inner::Inner;
use super::leaf::Leaf;
use super::version::{Held, Version};
use crate::locks::Word;
use crate::reclaim::{Garbage, Pointer, Reclaiming};
use crate::slab::NodeBox;

/// Set in a pointer to a leaf where an inner node could be too.
const LEAF_TAG: usize = 1;

/// Reads and writes a node's field. A load is sequentially consistent because reclaiming needs it,
/// and costs no more than an acquiring one on x86-64 and little more on AArch64.
pub(super) trait Field<V, Kind> {
    fn get(&self) -> V;
    fn set(&self, value: V);
}

impl<W: Word> Field<u64, u64> for W {
    #[inline(always)]
    fn get(&self) -> u64 {
        self.load(SeqCst)
    }

    #[inline(always)]
    fn set(&self, value: u64) {
        self.store(value, Release);
    }
}

impl<P: Pointer> Field<*mut (), ()> for P {
    #[inline(always)]
    fn get(&self) -> *mut () {
        self.load(SeqCst)
    }

    #[inline(always)]
    fn set(&self, value: *mut ()) {
        self.store(value, Release);
    }
}

/// The first fields of each node.
pub(super) struct Header<T: Reclaiming> {
    pub version: Version<T>,
    /// Null in the root of a layer. The parent's lock guards it, and in a root the node's own.
    pub parent: T::Pointer,
}

impl<T: Reclaiming> Default for Header<T> {
    fn default() -> Self {
        Self {
            version: Version::default(),
            parent: T::Pointer::default(),
        }
    }
}

/// A node that is not freed during `'g`. Unlike a reference, it may be used to retire the node.
pub(super) struct Ref<'g, N>(NonNull<N>, PhantomData<&'g N>);

impl<'g, N> Ref<'g, N> {
    /// Takes over `node`, which the caller goes on to put in the tree.
    pub(super) fn new(node: NodeBox<N>) -> Self {
        Self(node.into_raw(), PhantomData)
    }

    /// # Safety
    /// `pointer` is to an `N` that was in the tree at some time since `pin` was made.
    #[inline(always)]
    pub(super) unsafe fn follow<T: Reclaiming>(pointer: *mut (), pin: &'g T::Pin<'_>) -> Self {
        debug_assert!(!pointer.is_null());
        // SAFETY: It points to a node.
        let address = unsafe { NonNull::new_unchecked(pointer) };
        T::touch(pin, address);
        Self(address.cast(), PhantomData)
    }

    #[inline(always)]
    pub(super) fn pointer(self) -> *mut () {
        self.0.as_ptr().cast()
    }

    #[inline(always)]
    pub(super) fn get(self) -> &'g N {
        // SAFETY: The node is not freed during `'g`, and is changed only through its atomics.
        unsafe { self.0.as_ref() }
    }

    /// # Safety
    /// The node is out of the tree, and nothing else will free it.
    pub(super) unsafe fn into_garbage(self) -> Unlinked<N> {
        Unlinked(self.0)
    }
}

impl<N> Clone for Ref<'_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Ref<'_, N> {}

impl<N> PartialEq for Ref<'_, N> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<N> Deref for Ref<'_, N> {
    type Target = N;

    #[inline(always)]
    fn deref(&self) -> &N {
        self.get()
    }
}

/// Owns a node, and nothing that the node points to.
pub(super) struct Unlinked<N>(NonNull<N>);

// SAFETY: It is a box.
unsafe impl<N: Send> Send for Unlinked<N> {}

impl<N: Send + 'static> Garbage for Unlinked<N> {
    fn address(&self) -> NonNull<()> {
        self.0.cast()
    }

    unsafe fn from_address(address: NonNull<()>) -> Self {
        Self(address.cast())
    }
}

impl<N> Drop for Unlinked<N> {
    fn drop(&mut self) {
        // SAFETY: It came from `Ref::new`, and this owns it.
        drop(unsafe { NodeBox::from_raw(self.0) });
    }
}

pub(super) type LeafRef<'g, T, const W: usize> = Ref<'g, Leaf<T, W>>;
pub(super) type InnerRef<'g, T, const W: usize> = Ref<'g, Inner<T, W>>;

/// A node of either kind.
pub(super) enum Node<'g, T: Reclaiming, const W: usize> {
    Inner(InnerRef<'g, T, W>),
    Leaf(LeafRef<'g, T, W>),
}

impl<'g, T: Reclaiming, const W: usize> Node<'g, T, W> {
    /// # Safety
    /// `link` came from [`link`](Self::link), and is as [`Ref::follow`] needs.
    #[inline(always)]
    pub(super) unsafe fn follow(link: *mut (), pin: &'g T::Pin<'_>) -> Self {
        // SAFETY: The tag says which kind it is.
        unsafe {
            match link.addr() & LEAF_TAG {
                0 => Self::Inner(Ref::follow::<T>(link, pin)),
                _ => Self::Leaf(Ref::follow::<T>(link.map_addr(|it| it ^ LEAF_TAG), pin)),
            }
        }
    }

    /// What a parent, or a layer, holds for it.
    #[inline(always)]
    pub(super) fn link(self) -> *mut () {
        match self {
            Self::Inner(inner) => inner.pointer(),
            Self::Leaf(leaf) => leaf.pointer().map_addr(|it| it | LEAF_TAG),
        }
    }

    pub(super) fn header(self) -> &'g Header<T> {
        match self {
            Self::Inner(inner) => &inner.get().header,
            Self::Leaf(leaf) => &leaf.get().header,
        }
    }

    pub(super) fn lock(self) -> Held<'g, T> {
        self.header().version.lock()
    }

    pub(super) fn set_parent(self, parent: Option<InnerRef<'g, T, W>>) {
        (self.header().parent).set(parent.map_or(ptr::null_mut(), Ref::pointer));
    }

    /// # Safety
    /// As [`Ref::into_garbage`].
    pub(super) unsafe fn retire(self, pin: &T::Pin<'_>) {
        // SAFETY: The caller's promise.
        unsafe {
            match self {
                Self::Inner(inner) => T::retire(pin, inner.into_garbage()),
                Self::Leaf(leaf) => T::retire(pin, leaf.into_garbage()),
            }
        }
    }
}

impl<T: Reclaiming, const W: usize> Clone for Node<'_, T, W> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T: Reclaiming, const W: usize> Copy for Node<'_, T, W> {}

/// Asks for the cache lines of an `N` at `pointer` all at once. Any pointer will do.
#[inline(always)]
pub(super) fn prefetch<N>(pointer: *mut ()) {
    for line in 0..size_of::<N>().div_ceil(64) {
        crate::prefetch::prefetch(pointer.wrapping_byte_add(64 * line));
    }
}
