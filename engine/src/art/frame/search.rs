//! What a search asks of the processor: comparing a node's whole index at once, and prefetching.

/// The place of `byte` among the first `count` of `index`.
#[inline(always)]
pub(super) fn among_4(index: [u8; 4], count: usize, byte: u8) -> Option<usize> {
    const ONES: u32 = u32::MAX / 0xff;
    // A borrow can flag a byte wrongly, but only above one that is flagged rightly.
    let differences = u32::from_le_bytes(index) ^ (ONES * u32::from(byte));
    let zeros = differences.wrapping_sub(ONES) & !differences & ONES << 7;
    Some(zeros.trailing_zeros() as usize / 8).filter(|&place| place < count)
}

/// As [`among_4`].
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[inline(always)]
#[allow(unsafe_code)]
pub(super) fn among_16(index: [u8; 16], count: usize, byte: u8) -> Option<usize> {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: the target has SSE2, and the load takes the 16 bytes of `index` at any alignment.
    let matches = unsafe {
        let index = _mm_loadu_si128(index.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(index, _mm_set1_epi8(byte as i8)))
    };
    Some(matches.trailing_zeros() as usize).filter(|&place| place < count)
}

#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
pub(super) use among_16_portably as among_16;

#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline(always)]
pub(super) fn among_16_portably(index: [u8; 16], count: usize, byte: u8) -> Option<usize> {
    const ONES: u128 = u128::MAX / 0xff;
    let differences = u128::from_le_bytes(index) ^ (ONES * u128::from(byte));
    let zeros = differences.wrapping_sub(ONES) & !differences & ONES << 7;
    Some(zeros.trailing_zeros() as usize / 8).filter(|&place| place < count)
}

/// Asks for the cache lines that follow the one at `position`. A frame is packed with each node
/// ahead of its children, so they hold the rest of the node and most of a small subtree.
#[inline(always)]
pub(super) fn prefetch_after(frame: &[u8], position: usize) {
    for line in 1..=4 {
        crate::prefetch::prefetch(frame.as_ptr().wrapping_add(position + line * 64));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_search_agrees_with_a_plain_one() {
        for (first, stride) in (0..=255u8).flat_map(|first| [(first, 1), (first, 17), (first, 128)])
        {
            let index: [u8; 16] =
                std::array::from_fn(|place| first.wrapping_add((place * stride) as u8));
            for (count, byte) in [0, 1, 3, 4, 9, 16]
                .into_iter()
                .flat_map(|count| (0..=255u8).map(move |byte| (count, byte)))
            {
                let plain = index[..count].iter().position(|&other| other == byte);
                assert_eq!(among_16(index, count, byte), plain);
                assert_eq!(among_16_portably(index, count, byte), plain);
                if count <= 4 {
                    assert_eq!(among_4(*index.first_chunk().unwrap(), count, byte), plain);
                }
            }
        }
    }
}
