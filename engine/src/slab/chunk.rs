//! Memory in the size and the alignment of a huge page.

use std::ptr::NonNull;

pub(super) const CHUNK_BYTES: usize = 2 << 20;

/// Owns [`CHUNK_BYTES`] at a multiple of that.
pub(super) struct Chunk(NonNull<u8>);

// SAFETY: It is plain memory.
unsafe impl Send for Chunk {}

impl Chunk {
    pub(super) fn start(&self) -> NonNull<u8> {
        self.0
    }
}

/// It is mapped afresh, since memory that the heap has used before is on small pages already.
#[cfg(target_os = "linux")]
impl Chunk {
    pub(super) fn new() -> Option<Self> {
        let (access, kind) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
        );
        // SAFETY: The mapping is new, and each later call stays within it. Where there are no huge
        // pages the advice fails, and changes nothing.
        unsafe {
            let wide = libc::mmap(std::ptr::null_mut(), 2 * CHUNK_BYTES, access, kind, -1, 0);
            if wide == libc::MAP_FAILED {
                return None;
            }
            // The upper end is kept, so that one chunk adjoins the last and they share a mapping.
            let before = CHUNK_BYTES - wide.addr() % CHUNK_BYTES;
            let start = wide.byte_add(before);
            libc::munmap(wide, before);
            if before < CHUNK_BYTES {
                libc::munmap(start.byte_add(CHUNK_BYTES), CHUNK_BYTES - before);
            }
            libc::madvise(start, CHUNK_BYTES, libc::MADV_HUGEPAGE);
            NonNull::new(start.cast()).map(Self)
        }
    }
}

#[cfg(target_os = "linux")]
impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: This owns the mapping.
        unsafe { libc::munmap(self.0.as_ptr().cast(), CHUNK_BYTES) };
    }
}

#[cfg(not(target_os = "linux"))]
impl Chunk {
    fn layout() -> std::alloc::Layout {
        std::alloc::Layout::from_size_align(CHUNK_BYTES, CHUNK_BYTES).expect("it is a power of two")
    }

    pub(super) fn new() -> Option<Self> {
        // SAFETY: The size is not zero.
        NonNull::new(unsafe { std::alloc::alloc(Self::layout()) }).map(Self)
    }
}

#[cfg(not(target_os = "linux"))]
impl Drop for Chunk {
    fn drop(&mut self) {
        // SAFETY: It was allocated so.
        unsafe { std::alloc::dealloc(self.0.as_ptr(), Self::layout()) };
    }
}
