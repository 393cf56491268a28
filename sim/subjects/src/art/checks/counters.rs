//! `stats`, for what `Art::counters` returns.

use treefall_core::{Check, Residency, Violation};
use treefall_engine::Counters;

use crate::art::Survey;

/// The memory that is reported is that of the frames and the outlines which are there.
pub(super) fn memory(survey: &Survey) -> Result<(), Violation> {
    let frames = survey.frames.iter();
    let resident = frames.filter(|frame| frame.residency != Residency::Evicted);
    Check::Stats.same(
        "the memory in `counters`",
        resident.map(|frame| frame.weight).sum::<u64>() + survey.claims.outline_bytes(),
        survey.claims.memory_bytes,
    )
}

/// A get of `key`, in the tree of `survey`, counts each frame on its way once.
pub(in crate::art) fn counted_search(
    survey: &Survey,
    key: &[u8],
    [before, after]: [Counters; 2],
) -> Result<(), Violation> {
    let frames = survey.frames.iter();
    let access = frames.filter(|frame| key.starts_with(&frame.path));
    let (misses, hits): (Vec<_>, Vec<_>) =
        access.partition(|frame| frame.residency == Residency::Evicted);
    Check::Stats.same(
        "the hits and the misses of a get",
        (hits.len() as u64, misses.len() as u64),
        (
            after.cache_hits.wrapping_sub(before.cache_hits),
            after.cache_misses.wrapping_sub(before.cache_misses),
        ),
    )
}
