//! How large the two parts of the [reserve](super::reserve) are.

use super::block::Draft;
use super::largest::Freed;
use super::reserve::Trend;
use super::shared::Shared;
use super::table::entry_bytes;
use super::writer::Writer;
use crate::hooks::Bug;

/// Each part is at least this fraction of the data.
const SHARE: u64 = 64;
/// A removal copies at most this many objects for each doubling of their number. That is a little
/// more than the height of a treap, which is the tallest of the trees.
const PATH_OBJECTS_PER_DOUBLING: u32 = 3;
/// The room for a batch of removals holds this many objects of average size, within these numbers
/// of segments of the size in the options.
const BATCH_OBJECTS: u64 = 512;
const BATCH_SEGMENTS_MIN: u64 = 4;
const BATCH_SEGMENTS_MAX: u64 = 16;
/// The room for a logged store's removal holds this many of the objects that it writes again.
const LOGGED_PATH_OBJECTS: u64 = 16;

/// The sizes of the two parts.
#[derive(Clone, Copy)]
pub(super) struct Parts {
    pub upkeep_bytes: u64,
    /// How much of the reserve should be in one piece, for what is longer than a segment. No table is.
    pub unbroken_bytes: u64,
    /// The room for one removal.
    pub path_bytes: u64,
    /// The room for a batch of removals, which includes that.
    pub removal_bytes: u64,
    pub segment_bytes: u64,
}

impl Parts {
    /// A commit takes whole segments, so the two parts cannot share one.
    pub(super) fn bytes(self, trend: Trend) -> u64 {
        match trend {
            Trend::Grows => self.whole(self.upkeep_bytes) + self.removal_bytes,
            Trend::Shrinks => self.upkeep_bytes,
        }
    }

    pub(super) fn whole(self, bytes: u64) -> u64 {
        bytes.next_multiple_of(self.segment_bytes)
    }
}

impl Writer {
    /// The reserve that goes with what is committed and staged, and `coming` bytes more.
    pub(super) fn parts(&self, shared: &Shared, coming: u64) -> Parts {
        self.parts_without(shared, coming, &Freed::default())
    }

    /// The same once `freed` is gone.
    pub(super) fn parts_without(&self, shared: &Shared, coming: u64, freed: &Freed) -> Parts {
        let (view, stage, options) = (shared.view(), &self.stage, &shared.options);
        let geometry = view.manifest.geometry;
        let segment_bytes = geometry.segment_bytes();
        let stored = view.live_bytes().saturating_sub(freed.bytes) + stage.bytes;
        let objects = (view.live_objects().saturating_sub(freed.objects) + stage.objects).max(1);
        let (live, average) = (stored + coming, stored / objects);
        let blocks = stage.spilled.len() + stage.drafts.len();
        // The first table that is set apart frees no segment, and the second needs room beside it. An
        // owner with a log cannot take back what it has accepted, so it keeps enough for a third.
        let tables = 2 + u64::from(options.logged.is_some());
        let table = tables * (view.table_bytes() + entry_bytes(blocks, stage.objects));
        // The least that can be copied is a segment, with the whole of each block that lies in it.
        let straddling_bytes = self.largest.longest_bytes().min(segment_bytes);
        let unit_bytes = segment_bytes.max(options.block_bytes) + straddling_bytes;
        let copied = self.journal.length() as u64 + unit_bytes.max(live / SHARE);
        // Blocks lie side by side in the journal, but none straddles two segments when it has left.
        let slack = |draft: &Draft| geometry.slack(draft.bytes.len() as u64);
        let slack = view.journal_slack_bytes + stage.drafts.iter().map(slack).sum::<u64>();
        // A checkpoint writes a journal, the table and what it copies, and leaves a segment part used.
        let upkeep_bytes = segment_bytes + segment_bytes / 2 + table + copied.min(live) + slack;

        let power = u128::from(objects).saturating_pow(PATH_OBJECTS_PER_DOUBLING);
        let path_objects = u64::from(power.ilog2() + 1);
        let large = self.largest_lengths(path_objects as usize, freed);
        let longest_bytes = large.first().map_or(0, |&bytes| geometry.room_for(bytes));
        let path_bytes = match options.logged {
            // Its owner asks for twice the room that it may need, and logs the key besides.
            Some(logged) => (LOGGED_PATH_OBJECTS * logged.rewritten_bytes_max)
                .max(BATCH_SEGMENTS_MIN * segment_bytes)
                .min(3 * live),
            None => {
                let others = (path_objects - large.len() as u64) * average;
                let others = others.min(live.saturating_sub(large.iter().sum()));
                let large: u64 = large.iter().map(|&bytes| geometry.room_for(bytes)).sum();
                // The others have sizes that are not known, and leave room unused between them.
                large + others + others / 2
            }
        };
        let batch_bytes = (BATCH_OBJECTS * average).clamp(
            BATCH_SEGMENTS_MIN * options.segment_bytes,
            BATCH_SEGMENTS_MAX * options.segment_bytes,
        );
        let removal_bytes = batch_bytes.clamp(live / SHARE, live).max(path_bytes);
        let is_kept = u64::from(!shared.hooks.planted(Bug::NoReserve));
        let unbroken_bytes = match longest_bytes > segment_bytes {
            true => upkeep_bytes + longest_bytes,
            false => upkeep_bytes - table,
        };
        Parts {
            upkeep_bytes: is_kept * upkeep_bytes,
            unbroken_bytes: is_kept * unbroken_bytes,
            path_bytes: is_kept * path_bytes,
            removal_bytes: is_kept * removal_bytes,
            segment_bytes,
        }
    }

    /// The lengths of up to `count` large objects, committed or staged, longest first.
    fn largest_lengths(&self, count: usize, freed: &Freed) -> Vec<u64> {
        let committed = self.largest.lengths_without(freed).take(count);
        let mut lengths = Vec::from_iter(committed.chain(self.stage.large_lengths.iter().copied()));
        lengths.sort_unstable_by_key(|&bytes| std::cmp::Reverse(bytes));
        lengths.truncate(count);
        lengths
    }
}
