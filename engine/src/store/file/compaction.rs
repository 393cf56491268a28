//! Chooses the segments that a checkpoint empties. None of this is part of the format.

use std::collections::{BTreeMap, BTreeSet};

use super::device::Device;
use super::space::Segment;
use super::view::View;
use crate::Result;

/// The segments to be emptied.
pub(super) type Victims = BTreeSet<Segment>;

/// Compaction keeps the segments that are in use this full, on average, in percent.
const FILL_MIN: u64 = 75;
/// One step copies at most this many times what has changed since the last checkpoint.
const STEP_FACTOR: u64 = 2;

/// How many bytes each segment in use would still need after a checkpoint.
///
/// The dead of a page are taken to be spread evenly over it, which saves reading it.
pub(super) fn needs(view: &View) -> BTreeMap<Segment, u64> {
    let geometry = view.manifest.geometry;
    let mut needs = BTreeMap::new();
    let mut charge = |(segment, bytes): (Segment, u64)| {
        let need: &mut u64 = needs.entry(segment).or_default();
        *need = need.saturating_add(bytes).min(geometry.segment_bytes());
    };
    for (page, span) in view.manifest.page_spans() {
        // Recent serials lie beyond the last page, but for a few that were reserved long ago.
        let span = span.start..span.end.min(view.manifest.last.next());
        let dead = view.dead.range(span).count() as u64;
        let live = page.objects.saturating_sub(dead);
        if live > 0 {
            let left = |bytes: u64| bytes.saturating_mul(live).div_ceil(page.objects);
            let blocks = page.segments.iter();
            blocks.for_each(|&(segment, bytes)| charge((segment, left(bytes))));
        }
        if dead == 0 {
            (geometry.charges(page.extent, page.extent.length)).for_each(&mut charge);
        }
    }
    let recent = view.recent.values();
    for block in recent.filter_map(|block| block.without(&view.dead)) {
        if !view.manifest.journal.contains(&block.extent.offset) {
            (geometry.charges(block.extent, block.live_bytes())).for_each(&mut charge);
        }
    }
    needs
}

/// Whether blocks lie end to end, so that moving them could take more room than they have.
pub(super) fn is_packed(view: &View, device: &Device) -> Result<bool> {
    let (geometry, mut is_packed) = (view.manifest.geometry, false);
    let read = view.for_each_block(device, |block| {
        is_packed |= geometry.straddles(block.extent);
        Ok(())
    });
    match read {
        Err(error) if !error.is_corruption() => Err(error),
        _ => Ok(is_packed),
    }
}

/// The emptiest segments: enough to restore [`FILL_MIN`], if one step may copy that much.
pub(super) fn step(view: &View, open: Option<Segment>) -> Victims {
    let segment_bytes = view.manifest.geometry.segment_bytes();
    let needs = needs(view).into_iter();
    let closed = needs.filter(|&(segment, _)| Some(segment) != open);
    let mut candidates: Vec<_> = closed.map(|(segment, need)| (need, segment)).collect();
    candidates.sort_unstable();

    let needed: u64 = candidates.iter().map(|(need, _)| need).sum();
    let tolerated = needed * 100 / FILL_MIN + segment_bytes;
    let mut occupied = candidates.len() as u64 * segment_bytes;
    let mut budget = (view.churn_bytes().saturating_mul(STEP_FACTOR)).max(segment_bytes);
    let mut victims = Victims::new();
    for (need, segment) in candidates {
        if occupied <= tolerated || need > budget {
            break;
        }
        victims.insert(segment);
        occupied -= segment_bytes - need;
        budget -= need;
    }
    victims
}

/// The segments in use that lie beyond where the file would end if it had no gaps.
pub(super) fn stragglers(view: &View) -> Victims {
    let mut in_use: Victims = view.segments_in_use().collect();
    in_use.split_off(&Segment(in_use.len() as u64))
}
