//! A checkpoint: the journal is folded into the table, and what is dead becomes free space.
//!
//! It changes no object and no record. All that it writes goes to unused space and is synced before
//! the header names it, and the old checkpoint's space is reused only once both copies do.

use std::cmp::Ordering;

use super::compaction::{self, Sweep, Thoroughness, Victims};
use super::header::{COPIES, DATA_START, Header};
use super::journal::Journal;
use super::reserve::Reserve;
use super::rewrite::Rewrite;
use super::shared::Shared;
use super::space::Appender;
use super::table::Manifest;
use super::view::View;
use super::writer::Writer;
use super::{lock, probes};
use crate::hooks::Bug;
use crate::{Error, Result};

/// However small a store is, its journal may be this long, and four times this may change between
/// two checkpoints. A larger store gets more, up to its options.
const ALLOWANCE_BYTES_MIN: u64 = 256 << 10;
/// A journal of one segment.
pub(super) const LEAST_JOURNAL: u64 = 1;
const NO_JOURNAL: u64 = 0;

impl Writer {
    /// Readies the file for a commit: the journal has room when this succeeds.
    pub(super) fn checkpoint_if_due(&mut self, shared: &Shared) -> Result<()> {
        self.write_header(shared)?;
        let view = shared.view();
        let (options, live_bytes) = (&shared.options, view.live_bytes());
        let allowance = (live_bytes / 8).max(4 * ALLOWANCE_BYTES_MIN);
        if !self.journal.is_full() && view.churn_bytes() < allowance.min(options.checkpoint_bytes) {
            return Ok(());
        }
        let journal_bytes = (live_bytes / 32)
            .max(ALLOWANCE_BYTES_MIN)
            .min(options.journal_bytes);
        let victims = compaction::step(&view, self.space.open_segment());
        let more_than_least = journal_bytes.saturating_sub(view.manifest.geometry.segment_bytes());
        drop(view);
        let made = (self.keep_room_for(shared, more_than_least))
            .and_then(|()| self.checkpoint(shared, victims, journal_bytes));
        match made {
            Err(error) if error.is_full() && !self.header_pending => {}
            result => return result,
        }
        match self.least_checkpoint(shared) {
            Err(error) if error.is_full() && !self.header_pending && !self.journal.is_full() => {
                Ok(())
            }
            result => result,
        }
    }

    /// For a full disk: the least that frees what is dead and lets commits go on.
    pub(super) fn least_checkpoint(&mut self, shared: &Shared) -> Result<()> {
        self.checkpoint(shared, Victims::new(), LEAST_JOURNAL)
    }

    /// Slides everything towards the start of the file, and cuts off the rest.
    pub(super) fn compact(&mut self, shared: &Shared) -> Result<()> {
        self.check_health()?;
        self.write_header(shared)?;
        let mut hindrance = None;
        if !shared.view().header.is_initial() {
            // This makes the manifest say exactly what each segment holds.
            self.checkpoint(shared, Victims::new(), NO_JOURNAL)?;
            hindrance = self.sweep(shared, Thoroughness::WhereItPays, NO_JOURNAL)?;
        }
        let length = self.length_needed(shared);
        if length < shared.device.length() {
            shared.hooks.reach(probes::FILE_SHRANK);
        }
        shared.device.set_length(length)?;
        self.sync(shared)?;
        self.reserve = Reserve::new(length);
        // What a full disk kept from moving is a failure only if it leaves the file mostly unused.
        let usage = shared.view().usage(length);
        hindrance
            .filter(|_| usage.free_bytes > usage.live_bytes)
            .map_or(Ok(()), Err)
    }

    /// Where the last thing in use ends.
    pub(super) fn length_needed(&self, shared: &Shared) -> u64 {
        let view = shared.view();
        let recent = view.recent.values().chain(&self.stage.spilled);
        let extents = (recent.map(|block| &block.extent))
            .chain(&view.large_commits)
            .chain([&view.header.manifest]);
        let ends = extents.map(|extent| extent.end());
        ends.fold(DATA_START.max(view.manifest.reach()), u64::max)
    }

    /// Gives up the journal, and moves the last segments to the front.
    pub(super) fn gather(&mut self, shared: &Shared) -> Result<()> {
        self.checkpoint(shared, Victims::new(), NO_JOURNAL)?;
        self.close_gaps(shared, NO_JOURNAL)
    }

    /// Moves everything to the front, in steps as large as the disk has room for. What there is no
    /// room to move stays where it is, and the error that said so is returned.
    pub(super) fn sweep(
        &mut self,
        shared: &Shared,
        thoroughness: Thoroughness,
        journal_bytes: u64,
    ) -> Result<Option<Error>> {
        let mut sweep = Sweep::new(
            &shared.view(),
            shared.options.checkpoint_bytes,
            thoroughness,
        );
        let (occupied_bytes, mut hindrance) = (self.space.occupied_bytes(), None);
        loop {
            let has_lost = self.space.occupied_bytes() > occupied_bytes;
            let victims = sweep.victims(&shared.view(), has_lost);
            let Some(&last) = victims.last() else { break };
            let count = victims.len();
            match self.checkpoint(shared, victims, journal_bytes) {
                Ok(()) => sweep.pass(last, self.free_bytes(shared)),
                Err(error) if !error.is_full() || self.header_pending => return Err(error),
                Err(_) if count > 1 => sweep.slow_down(count, self.free_bytes(shared)),
                Err(error) => {
                    hindrance = Some(error);
                    sweep.pass(last, 0);
                }
            }
        }
        match self.close_gaps(shared, journal_bytes) {
            Err(error) if error.is_full() && !self.header_pending => Ok(Some(error)),
            result => result.map(|()| hindrance),
        }
    }

    /// Moves the last segments into the gaps before them, for as long as that helps.
    pub(super) fn close_gaps(&mut self, shared: &Shared, journal_bytes: u64) -> Result<()> {
        let stragglers = || compaction::stragglers(&shared.view());
        let mut victims = stragglers();
        while let Some(&last) = victims.last() {
            self.checkpoint(shared, victims, journal_bytes)?;
            victims = stragglers();
            match victims.last().cmp(&Some(&last)) {
                Ordering::Less => {}
                Ordering::Equal => break,
                // Something too large for any gap went further out. Its old place is free again.
                Ordering::Greater => return self.checkpoint(shared, victims, journal_bytes),
            }
        }
        Ok(())
    }

    /// Works the free space out afresh, and goes on filling the same segment.
    pub(super) fn resurvey(&mut self, shared: &Shared) {
        let mut space = self.survey_space(shared);
        space.resume(&self.space);
        self.space = space;
    }

    /// Makes a checkpoint that empties `victims`, with a journal of at least `journal_bytes`.
    fn checkpoint(&mut self, shared: &Shared, victims: Victims, journal_bytes: u64) -> Result<()> {
        let length = shared.device.length();
        let written = self.write_checkpoint(shared, victims, journal_bytes);
        let (view, journal) = written.inspect_err(|_| {
            self.space = self.survey_space(shared);
            shared.device.shrink(length);
        })?;
        *shared.view_mut() = view;
        self.journal = journal;
        self.resurvey(shared);
        self.header_pending = true;
        self.write_header(shared)
    }

    /// Writes all of a checkpoint but its header, durably.
    fn write_checkpoint(
        &mut self,
        shared: &Shared,
        mut victims: Victims,
        journal_bytes: u64,
    ) -> Result<(View, Journal)> {
        let view = shared.view();
        let geometry = view.manifest.geometry;
        let (last, mut unpublished) = {
            let allocator = lock(&shared.allocator);
            (allocator.last, allocator.reserved.clone())
        };
        unpublished.extend(self.stage.serials());
        victims.extend(geometry.segments(view.manifest.journal.clone()));
        if (self.space.open_segment()).is_some_and(|open| victims.contains(&open)) {
            self.space.close_segment();
        }
        let journal = match journal_bytes {
            NO_JOURNAL => DATA_START..DATA_START,
            bytes => self.space.take_segments(bytes),
        };
        let mut appender = Appender::new(&shared.device, &mut self.space);
        let (pages, moved) =
            Rewrite::new(shared, &view, &victims, &unpublished, &mut appender).run()?;
        let manifest = Manifest {
            geometry,
            journal,
            last,
            record: self.record.clone(),
            condemned: self.condemned.iter().collect(),
            pages,
        };
        let header = Header {
            generation: view.header.generation.saturating_add(1),
            manifest: appender.append(&manifest.encode())?,
        };
        appender.flush()?;
        let journal = Journal::new(manifest.journal.clone(), &header);
        journal.write_blank(&shared.device)?;
        if !(moved && shared.hooks.planted(Bug::MoveBeforeSync)) {
            self.sync(shared)?;
        }
        if !manifest.condemned.is_empty() {
            shared.hooks.reach(probes::CHECKPOINT_UNDER_SNAPSHOT);
        }
        if manifest.pages.len() > 1 {
            shared.hooks.reach(probes::TABLE_PAGED);
        }
        if header.manifest.offset < view.header.manifest.offset {
            shared.hooks.reach(probes::SPACE_REUSED);
        }
        Ok((View::new(header, manifest), journal))
    }

    /// Writes the header, if it is pending. One copy is durable before the other is touched.
    pub(super) fn write_header(&mut self, shared: &Shared) -> Result<()> {
        if self.header_pending {
            let header = shared.view().header.encode();
            for offset in COPIES {
                shared.device.write(&header, offset)?;
                self.sync(shared)?;
            }
            self.header_pending = false;
        }
        Ok(())
    }
}
