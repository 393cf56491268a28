//! What a leaf keeps of a key beyond its slice, when that is too long for the slot itself.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::ptr::NonNull;

use crate::reclaim::Garbage;

/// Owns a length and that many bytes after it, which never change.
pub(super) struct Suffix(NonNull<usize>);

// SAFETY: It owns plain bytes.
unsafe impl Send for Suffix {}

impl Suffix {
    /// The address of a new suffix that nothing owns yet.
    pub(super) fn allocate(bytes: &[u8]) -> NonNull<()> {
        let layout = layout(bytes.len());
        // SAFETY: The layout is not empty, and has room for the length and then for the bytes.
        unsafe {
            let start = NonNull::new(alloc::alloc(layout).cast::<usize>());
            let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
            start.write(bytes.len());
            let contents = start.add(1).cast::<u8>().as_ptr();
            contents.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
            start.cast()
        }
    }

    /// # Safety
    /// `address` came from [`allocate`](Self::allocate), and is not freed during `'a`.
    #[inline(always)]
    pub(super) unsafe fn bytes<'a>(address: NonNull<()>) -> &'a [u8] {
        let start = address.cast::<usize>();
        // SAFETY: `allocate` wrote both, and nothing writes them again.
        unsafe { std::slice::from_raw_parts(start.add(1).cast().as_ptr(), start.read()) }
    }
}

impl Garbage for Suffix {
    fn address(&self) -> NonNull<()> {
        self.0.cast()
    }

    unsafe fn from_address(address: NonNull<()>) -> Self {
        Self(address.cast())
    }
}

impl Drop for Suffix {
    fn drop(&mut self) {
        // SAFETY: This owns the allocation, whose layout follows from the length at its start.
        unsafe { alloc::dealloc(self.0.cast().as_ptr(), layout(self.0.read())) }
    }
}

fn layout(length: usize) -> Layout {
    Layout::from_size_align(size_of::<usize>() + length, align_of::<usize>())
        .expect("a key is far shorter than the address space")
}
