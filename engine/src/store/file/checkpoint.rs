//! A checkpoint: the journal is folded into the table, and what is dead becomes free space.
//!
//! It changes no object and no record. All that it writes goes to unused space and is synced before
//! the header names it, and the old checkpoint's space is reused only once both copies do.

use super::compaction::{self, Victims};
use super::header::{COPIES, DATA_START};
use super::journal::Journal;
use super::rewrite::Rewrite;
use super::segment_size::has_large_objects;
use super::shared::Shared;
use super::space::{Appender, Stream};
use super::table::Manifest;
use super::view::View;
use super::writer::Writer;
use super::{lock, pieces, probes};
use crate::hooks::Bug;
use crate::{Error, Result};

/// However small a store is, its journal may be this long, and four times this may change between
/// two checkpoints. A larger store gets more, up to its options.
const ALLOWANCE_BYTES_MIN: u64 = 256 << 10;
/// A checkpoint is due once this fraction of the live bytes has changed.
const CHURN_DIVISOR: u64 = 8;
/// Large objects make a short table, so their checkpoints are cheap, and free the dead ones sooner.
const CHURN_DIVISOR_OF_LARGE_OBJECTS: u64 = 16;
/// The journal is this fraction of the live bytes.
const JOURNAL_DIVISOR: u64 = 32;
/// After this many commits in a row whose objects did not go in the journal, the next are expected not to.
const SPILLS_FOR_SHORT_JOURNAL: u32 = 2;
/// A journal of one segment.
pub(super) const LEAST_JOURNAL: u64 = 1;
pub(super) const NO_JOURNAL: u64 = 0;

/// Where a checkpoint puts the table and the manifest.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Layout {
    /// What has changed goes among the blocks. That takes the least room now, and leaves holes there
    /// when it is replaced.
    Mixed,
    /// All of them go in segments of their own, which the next such checkpoint frees whole. So any
    /// number of these in a row lose no room.
    Apart,
    /// The same, and the blocks that move go end to end, across the borders of segments. Otherwise
    /// large blocks leave up to half of each segment unused, and moving them could lose room.
    Packed,
}

impl Layout {
    pub(super) fn of_table(self) -> Stream {
        match self {
            Self::Mixed => Stream::Main,
            Self::Apart | Self::Packed => Stream::Passing,
        }
    }
}

impl Writer {
    /// Readies the file for a commit: the journal has room when this succeeds.
    pub(super) fn checkpoint_if_due(&mut self, shared: &Shared) -> Result<()> {
        self.write_header(shared)?;
        let view = shared.view();
        let (options, live_bytes) = (&shared.options, view.live_bytes());
        let has_large_objects = has_large_objects(shared, &view);
        let churn_divisor = match has_large_objects {
            true => CHURN_DIVISOR_OF_LARGE_OBJECTS,
            false => CHURN_DIVISOR,
        };
        let allowance = (live_bytes / churn_divisor).max(4 * ALLOWANCE_BYTES_MIN);
        if !self.journal.is_full() && view.churn_bytes() < allowance.min(options.checkpoint_bytes) {
            return Ok(());
        }
        drop(view);
        self.find_largest(shared);
        self.fit_segments(shared)?;
        let view = shared.view();
        // A new journal has to be written blank, which is wasted if commits put their objects elsewhere.
        let wanted_bytes =
            match has_large_objects || self.spills_in_a_row >= SPILLS_FOR_SHORT_JOURNAL {
                true => ALLOWANCE_BYTES_MIN,
                false => (live_bytes / JOURNAL_DIVISOR).max(ALLOWANCE_BYTES_MIN),
            };
        let journal_bytes = wanted_bytes.min(options.journal_bytes);
        let victims = compaction::step(&view, self.space.open_segment());
        // The reserve lends one segment for the new journal, if the old one can pay that back.
        let segment_bytes = view.manifest.geometry.segment_bytes();
        let lent_bytes = segment_bytes.min(self.journal.length() as u64);
        let own_bytes = journal_bytes.next_multiple_of(segment_bytes) - lent_bytes;
        drop(view);
        let made = (self.keep_room_for(shared, own_bytes))
            .and_then(|()| self.checkpoint(shared, victims, journal_bytes, Layout::Mixed));
        match made {
            Err(error) if self.is_short_of_room(&error) => {}
            result => return result,
        }
        self.shorten_segments(shared)?;
        match self.least_checkpoint(shared) {
            Err(error) if self.is_short_of_room(&error) && !self.journal.is_full() => Ok(()),
            result => result,
        }
    }

    /// For a full disk: the least that frees what is dead and lets commits go on.
    pub(super) fn least_checkpoint(&mut self, shared: &Shared) -> Result<()> {
        self.frugal_checkpoint(shared, Victims::new(), LEAST_JOURNAL, Layout::Packed)
    }

    /// A checkpoint that loses no room if it can help it, and otherwise takes as little as it can.
    pub(super) fn frugal_checkpoint(
        &mut self,
        shared: &Shared,
        victims: Victims,
        journal_bytes: u64,
        layout: Layout,
    ) -> Result<()> {
        match self.checkpoint(shared, victims.clone(), journal_bytes, layout) {
            Err(error) if self.is_short_of_room(&error) => {
                self.checkpoint(shared, victims, journal_bytes, Layout::Mixed)
            }
            result => result,
        }
    }

    /// Whether `error` says that the disk is full, and something smaller may be tried.
    pub(super) fn is_short_of_room(&self, error: &Error) -> bool {
        error.is_full() && !self.header_pending
    }

    /// Where the last thing in use ends.
    pub(super) fn length_needed(&self, shared: &Shared) -> u64 {
        let view = shared.view();
        let recent = view.recent.values().chain(&self.stage.spilled);
        let extents = recent.map(|block| &block.extent).chain(view.records());
        let ends = extents.map(|extent| extent.end());
        ends.fold(DATA_START.max(view.manifest.reach()), u64::max)
    }

    /// Works the free space out afresh, and goes on filling the same segment.
    pub(super) fn resurvey(&mut self, shared: &Shared) {
        let mut space = self.survey_space(shared);
        space.resume(&self.space);
        self.space = space;
    }

    /// Makes a checkpoint that empties `victims`, with a journal of at least `journal_bytes`.
    pub(super) fn checkpoint(
        &mut self,
        shared: &Shared,
        victims: Victims,
        journal_bytes: u64,
        layout: Layout,
    ) -> Result<()> {
        let length = shared.device.length();
        let written = self.write_checkpoint(shared, victims, journal_bytes, layout);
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
        layout: Layout,
    ) -> Result<(View, Journal)> {
        let view = shared.view();
        let geometry = view.manifest.geometry;
        let (last, mut unpublished) = {
            let allocator = lock(&shared.allocator);
            (allocator.last, allocator.reserved.clone())
        };
        unpublished.extend(self.stage.serials());
        victims.extend(geometry.segments(view.manifest.journal.clone()));
        // A store that fits in one segment would only be made to take two.
        let is_tiny = view.live_bytes() + view.table_bytes() <= geometry.segment_bytes();
        let layout = if is_tiny { Layout::Mixed } else { layout };
        if (self.space.open_segment()).is_some_and(|open| victims.contains(&open)) {
            self.space.close_segment();
        }
        let journal = match journal_bytes {
            NO_JOURNAL => DATA_START..DATA_START,
            bytes => self.space.take_segments(bytes),
        };
        if layout == Layout::Packed {
            self.space.begin_passing();
        }
        let mut appender = Appender::new(&shared.device, &mut self.space);
        let (pages, moved) = Rewrite::new(
            shared,
            &view,
            (&victims, layout),
            &unpublished,
            &mut appender,
        )
        .run()?;
        let manifest = Manifest {
            geometry,
            journal,
            last,
            record: self.record.clone(),
            condemned: self.condemned.iter().collect(),
            pages,
        };
        let pieces = pieces::append(&mut appender, &manifest, layout.of_table())?;
        let header = pieces::header(view.header.generation.saturating_add(1), &pieces);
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
        if pieces.len() > 1 {
            shared.hooks.reach(probes::MANIFEST_IN_PIECES);
        }
        Ok((View::new(header, manifest, pieces), journal))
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
