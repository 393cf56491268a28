//! Asks the processor for memory that a search is about to read.

const LINE_BYTES: usize = 64;

/// Starts to fetch the cache line at `address`, which need not be valid.
#[inline(always)]
#[allow(unsafe_code)]
pub(crate) fn prefetch<T>(_address: *const T) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse"))]
    {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: the target has SSE, and a prefetch reads nothing, so any address will do.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(_address.cast()) };
    }
}

/// Starts to fetch the `bytes` from `address` on, at least one, which need not be valid.
#[inline(always)]
pub(crate) fn prefetch_span<T>(address: *const T, bytes: usize) {
    for offset in (0..bytes).step_by(LINE_BYTES).chain([bytes - 1]) {
        prefetch(address.wrapping_byte_add(offset));
    }
}
