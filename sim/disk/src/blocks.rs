//! Which blocks of a file take room on the disk.

use std::ops::Range;
use std::sync::Arc;

/// Room is taken in blocks of this size, which is the least that a real file system has.
pub(super) const BLOCK_BYTES: u64 = 512;

/// The blocks that have been written, as runs that ascend and do not touch. A hole is in none.
#[derive(Clone, Default)]
pub(super) struct Blocks(Arc<Vec<Range<u64>>>);

impl Blocks {
    pub(super) fn bytes(&self) -> u64 {
        self.0.iter().map(|run| run.end - run.start).sum::<u64>() * BLOCK_BYTES
    }

    pub(super) fn fill(&mut self, bytes: Range<u64>) {
        let mut new = covering(bytes);
        let first = self.0.partition_point(|run| run.end < new.start);
        let after = self.0.partition_point(|run| run.start <= new.end);
        if let [low, ..] = &self.0[first..after] {
            new = new.start.min(low.start)..new.end.max(self.0[after - 1].end);
        }
        if !new.is_empty() && self.0[first..after] != [new.clone()] {
            Arc::make_mut(&mut self.0).splice(first..after, [new]);
        }
    }

    pub(super) fn cut(&mut self, length: u64) {
        let end = length.div_ceil(BLOCK_BYTES);
        Arc::make_mut(&mut self.0).retain_mut(|run| {
            run.end = run.end.min(end);
            !run.is_empty()
        });
    }

    /// The bytes of each run.
    pub(super) fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        (self.0.iter()).map(|run| run.start * BLOCK_BYTES..run.end * BLOCK_BYTES)
    }

    /// Where the last block that begins before `offset` ends, or 0.
    pub(super) fn end_before(&self, offset: u64) -> u64 {
        let limit = offset.div_ceil(BLOCK_BYTES);
        let before = &self.0[..self.0.partition_point(|run| run.start < limit)];
        before
            .last()
            .map_or(0, |run| run.end.min(limit) * BLOCK_BYTES)
    }

    /// The parts of `bytes` that are in no block.
    pub(super) fn holes(&self, bytes: Range<u64>) -> Vec<Range<u64>> {
        let blocks = covering(bytes.clone());
        let runs = &self.0[self.0.partition_point(|run| run.end <= blocks.start)..];
        let runs = &runs[..runs.partition_point(|run| run.start < blocks.end)];
        let starts = [0].into_iter().chain(runs.iter().map(|run| run.end));
        let ends = runs.iter().map(|run| run.start).chain([u64::MAX]);
        let offset = |block: u64| {
            block
                .saturating_mul(BLOCK_BYTES)
                .min(bytes.end)
                .max(bytes.start)
        };
        let holes = starts
            .zip(ends)
            .map(|(start, end)| offset(start)..offset(end));
        holes.filter(|hole| !hole.is_empty()).collect()
    }

    /// Where a write of `bytes` stops, if `free_bytes` is all the room that there is.
    pub(super) fn reach(&self, bytes: Range<u64>, free_bytes: u64) -> u64 {
        let (mut block, mut free) = (bytes.start / BLOCK_BYTES, free_bytes / BLOCK_BYTES);
        for run in &self.0[self.0.partition_point(|run| run.end <= block)..] {
            match free.checked_sub(run.start.saturating_sub(block)) {
                Some(left) => (block, free) = (run.end, left),
                None => break,
            }
        }
        let stop = block.saturating_add(free).saturating_mul(BLOCK_BYTES);
        stop.clamp(bytes.start, bytes.end)
    }
}

fn covering(bytes: Range<u64>) -> Range<u64> {
    bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES)
}
