//! The room that the file keeps free, so that a full disk can be escaped.
//!
//! Deleting takes room before it frees any: the commit copies what it changes, and a checkpoint
//! copies what lies beside the dead. So the file is kept longer than its data, in two parts.
//!
//! - Room for **upkeep** lets a checkpoint run and compact a little. No commit may take it.
//! - Room for **removals** is for commits that leave the store no larger. No other may take it.

use super::block::Draft;
use super::checkpoint::{LEAST_JOURNAL, Layout};
use super::ids::IdList;
use super::probes;
use super::shared::Shared;
use super::table::entry_bytes;
use super::writer::Writer;
use crate::Result;
use crate::hooks::Bug;

/// Each part is at least this fraction of the data.
const SHARE: u64 = 64;
/// The room for removals holds this many segments, and this many objects of average size.
const REMOVAL_SEGMENTS: u64 = 4;
const REMOVAL_OBJECTS: u64 = 16;

/// What a change does to the amount of data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trend {
    Grows,
    /// It may also stay the same.
    Shrinks,
}

/// A store whose owner logs each write beside the file, having first secured room for it in the file.
#[derive(Clone, Copy)]
pub(crate) struct Logged {
    /// A removal drops larger objects than this, but does not write them again.
    pub rewritten_bytes_max: u64,
}

/// The bytes that commits have freed since the reserve was last whole. Others may add as many.
#[derive(Clone, Copy, Default)]
pub(super) struct Credit(u64);

pub(super) struct Reserve {
    credit: Credit,
    /// The file's length when no commit is under way.
    settled_length: u64,
    /// How much of the segments in use held nothing after the last sweep. That much cannot be won.
    waste_bytes_min: u64,
    /// The log has just been given room, which must not be taken back for what may never be written.
    has_yielded: bool,
}

impl Reserve {
    pub(super) fn new(settled_length: u64) -> Self {
        Self {
            credit: Credit::default(),
            settled_length,
            waste_bytes_min: 0,
            has_yielded: false,
        }
    }

    pub(super) fn settle(&mut self, length: u64, credit: Credit) {
        (self.settled_length, self.credit, self.has_yielded) = (length, credit, false);
    }
}

/// The sizes of the two parts.
#[derive(Clone, Copy)]
struct Parts {
    upkeep_bytes: u64,
    /// How much of that should be in one piece, for what is longer than a segment. No table is.
    unbroken_bytes: u64,
    removal_bytes: u64,
    segment_bytes: u64,
}

impl Parts {
    fn bytes(self, trend: Trend) -> u64 {
        match trend {
            Trend::Grows => self.upkeep_bytes + self.removal_bytes,
            Trend::Shrinks => self.upkeep_bytes,
        }
    }

    fn whole(self, bytes: u64) -> u64 {
        bytes.next_multiple_of(self.segment_bytes)
    }
}

impl Writer {
    /// The reserve that goes with what is committed and staged, and `coming` bytes more.
    fn parts(&self, shared: &Shared, coming: u64) -> Parts {
        let (view, stage) = (shared.view(), &self.stage);
        let segment_bytes = view.manifest.geometry.segment_bytes();
        let stored = view.live_bytes() + stage.bytes;
        let (live, average) = (
            stored + coming,
            stored / (view.live_objects() + stage.objects).max(1),
        );
        let blocks = stage.spilled.len() + stage.drafts.len();
        // The first table that is set apart frees no segment, and the second needs room beside it. An
        // owner with a log cannot take back what it has accepted, so it keeps enough for a third.
        let tables = 2 + u64::from(shared.options.logged.is_some());
        let table = tables * (view.table_bytes() + entry_bytes(blocks, stage.objects));
        // The least that can be copied is a segment, with the whole of each block that lies in it.
        let unit_bytes = segment_bytes.max(shared.options.block_bytes);
        let copied = self.journal.length() as u64 + unit_bytes.max(live / SHARE);
        // Blocks lie side by side in the journal, but none straddles two segments when it has left.
        let slack = |draft: &Draft| view.manifest.geometry.slack(draft.bytes.len() as u64);
        let slack = view.journal_slack_bytes + stage.drafts.iter().map(slack).sum::<u64>();
        // A checkpoint writes a journal, the table and what it copies, and leaves a segment part used.
        let upkeep_bytes = segment_bytes + segment_bytes / 2 + table + copied.min(live) + slack;
        let (object_bytes, removal_bytes_max) = match shared.options.logged {
            // Its owner asks for twice the room that it may need, and logs the key besides.
            Some(logged) => (logged.rewritten_bytes_max, 3 * live),
            None => (average, live / 2),
        };
        let removal_bytes = (REMOVAL_SEGMENTS * segment_bytes).max(REMOVAL_OBJECTS * object_bytes);
        let is_kept = u64::from(!shared.hooks.planted(Bug::NoReserve));
        Parts {
            upkeep_bytes: is_kept * upkeep_bytes,
            unbroken_bytes: is_kept * (upkeep_bytes - table),
            removal_bytes: is_kept * removal_bytes.clamp(live / SHARE, removal_bytes_max),
            segment_bytes,
        }
    }

    /// The bytes of the free segments in the file.
    pub(super) fn free_bytes(&self, shared: &Shared) -> u64 {
        let segment_bytes = shared.view().manifest.geometry.segment_bytes();
        let beyond = shared.device.length().saturating_sub(self.space.end());
        self.space.gap_bytes() + beyond / segment_bytes * segment_bytes
    }

    /// Grows the file until `free_bytes` of it are free. Some of that should be in one piece, but a
    /// removal does not wait for that.
    fn keep_free(
        &self,
        shared: &Shared,
        parts: Parts,
        free_bytes: u64,
        trend: Trend,
    ) -> Result<()> {
        let grow = |beyond| match parts.whole(beyond) {
            0 => Ok(()),
            beyond => shared.device.grow(self.space.end().saturating_add(beyond)),
        };
        let beyond = free_bytes.saturating_sub(self.space.gap_bytes());
        if beyond.max(self.space.widest_gap_bytes()) >= parts.unbroken_bytes {
            return grow(beyond);
        }
        match grow(parts.unbroken_bytes) {
            Err(error) if error.is_full() && trend == Trend::Shrinks => grow(beyond),
            result => result,
        }
    }

    pub(super) fn keep_room_for_upkeep(&self, shared: &Shared) -> Result<()> {
        let parts = self.parts(shared, 0);
        // A logged store's commit has been promised already, so it is refused only as a last resort.
        let least = parts.upkeep_bytes >> u32::from(shared.options.logged.is_some());
        self.keep_free(shared, parts, least, Trend::Shrinks)
    }

    /// Grows the file until `bytes` are free besides the whole reserve.
    pub(super) fn keep_room_for(&self, shared: &Shared, bytes: u64) -> Result<()> {
        shared.device.fill_holes()?;
        let parts = self.parts(shared, 0);
        self.keep_free(
            shared,
            parts,
            parts.bytes(Trend::Grows) + bytes,
            Trend::Grows,
        )
    }

    /// Refuses a commit, whose objects have their places, unless it leaves the reserve that it must.
    pub(super) fn admit(&self, shared: &Shared, garbage: &IdList) -> Result<Credit> {
        if shared.options.logged.is_some() {
            return self.admit_removal(shared, garbage).map(|()| Credit(0));
        }
        let full = match self.keep_room_for(shared, 0) {
            Err(error) if error.is_full() => error,
            result => return result.map(|()| Credit(0)),
        };
        let (mut credit, mut object) = (self.reserve.credit.0, Vec::new());
        let plenty = self.stage.bytes + self.parts(shared, 0).removal_bytes;
        for serial in garbage.iter() {
            if credit >= plenty {
                break;
            }
            match shared.read(serial, &mut object) {
                Ok(true) => credit += object.len() as u64,
                Err(error) if !error.is_corruption() => return Err(error),
                _ => {}
            }
        }
        let credit = credit.checked_sub(self.stage.bytes).ok_or(full)?;
        self.admit_removal(shared, garbage)?;
        shared.hooks.reach(probes::RESERVE_USED);
        Ok(Credit(credit))
    }

    fn admit_removal(&self, shared: &Shared, garbage: &IdList) -> Result<()> {
        let view = shared.view();
        // A commit that replaces everything by next to nothing needs no compaction to pay off.
        let empties = garbage.count() >= view.live_objects().max(1)
            && self.stage.bytes < view.manifest.geometry.segment_bytes() / 4;
        drop(view);
        // One that writes no object can only make the next checkpoint smaller.
        let only_frees = self.stage.is_empty() && !garbage.is_empty();
        match self.keep_room_for_upkeep(shared) {
            Err(error) if error.is_full() && (empties || only_frees) => Ok(()),
            result => result,
        }
    }

    /// Runs `attempt`, and while it finds the disk full, frees what it can and runs it again.
    pub(super) fn with_room<T>(
        &mut self,
        shared: &Shared,
        mut attempt: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut remedies = [Self::tidy, Self::sweep_if_worthwhile].into_iter();
        loop {
            let full = match attempt(self) {
                Err(error) if error.is_full() => error,
                result => return result,
            };
            self.resurvey(shared);
            loop {
                match remedies.next().map(|remedy| remedy(self, shared)) {
                    Some(Ok(true)) => break,
                    Some(Err(error)) if !self.is_short_of_room(&error) => {
                        return Err(error);
                    }
                    Some(_) => {}
                    None => return Err(full),
                }
            }
        }
    }

    /// Frees the segments that are wholly dead, and gathers them at the end of the file. Returns
    /// whether that changed anything.
    fn tidy(&mut self, shared: &Shared) -> Result<bool> {
        let generation = shared.view().header.generation;
        self.write_header(shared)?;
        let view = shared.view();
        let has_long_journal =
            self.journal.length() as u64 > view.manifest.geometry.segment_bytes();
        let can_free = view.dead.count() > 0 || self.journal.used_bytes() > 0 || has_long_journal;
        drop(view);
        if can_free {
            self.least_checkpoint(shared)?;
        }
        self.close_gaps(shared, LEAST_JOURNAL, Layout::Apart)?;
        Ok(shared.view().header.generation != generation)
    }

    /// A sweep copies all of the data, so it waits until there is something to gain.
    fn sweep_if_worthwhile(&mut self, shared: &Shared) -> Result<bool> {
        let waste = |writer: &Self| {
            let used = shared.view().live_bytes() + writer.stage.bytes - writer.stage.draft_bytes;
            (writer.space.occupied_bytes()).saturating_sub(used + writer.journal.length() as u64)
        };
        let gain = waste(self).saturating_sub(self.reserve.waste_bytes_min);
        if gain <= shared.view().live_bytes() / (2 * SHARE) {
            self.reserve.waste_bytes_min = self.reserve.waste_bytes_min.min(waste(self));
            return Ok(false);
        }
        shared.hooks.reach(probes::SWEPT_FOR_ROOM);
        self.sweep_for_room(shared)?;
        self.reserve.waste_bytes_min = waste(self);
        Ok(true)
    }

    /// Gives back what the file has grown by since the last commit, as far as it can.
    pub(super) fn give_back_growth(&mut self, shared: &Shared) {
        let settled = self.reserve.settled_length;
        if !self.is_sound() || self.header_pending || shared.device.length() <= settled {
            return;
        }
        if self.space.end() > settled {
            // A checkpoint that was made meanwhile lies beyond what has been abandoned.
            self.at_no_risk(|writer| writer.gather(shared));
        }
        if !self.header_pending {
            shared
                .device
                .shrink(settled.max(self.length_needed(shared)));
        }
    }

    /// What a logged store keeps free besides the room for its next commit.
    fn logged_reserve(&self, parts: Parts, trend: Trend) -> u64 {
        // The log of a removal needs room too, and what is in the journal has yet to be moved out.
        let log_bytes = u64::from(trend == Trend::Grows) * parts.segment_bytes;
        parts.bytes(trend) + log_bytes + self.journal.used_bytes()
    }

    /// Makes sure of room for a commit of `bytes`, and returns for how many there is room.
    pub(super) fn secure(&mut self, shared: &Shared, bytes: u64, trend: Trend) -> Result<u64> {
        self.check_health()?;
        let keep = |writer: &mut Self, bytes| {
            if trend == Trend::Grows {
                shared.device.fill_holes()?;
            }
            let parts = writer.parts(shared, bytes / 2);
            writer.keep_free(
                shared,
                parts,
                writer.logged_reserve(parts, trend) + bytes,
                trend,
            )
        };
        // Some more than is needed spares the next few writes from asking.
        let ample = match self.reserve.has_yielded {
            true => bytes,
            false => bytes + bytes / 8 + shared.view().manifest.geometry.segment_bytes() / 4,
        };
        let secured = match keep(self, ample) {
            Err(error) if error.is_full() => {
                self.with_room(shared, |it| keep(it, bytes)).map(|()| bytes)
            }
            result => result.map(|()| ample),
        };
        self.reserve.settled_length = shared.device.length();
        secured
    }

    /// Cuts the file down to its data and the reserve that goes with `trend`, so that its log can grow.
    pub(super) fn yield_room(&mut self, shared: &Shared, trend: Trend) -> Result<()> {
        self.check_health()?;
        for remedy in [Self::tidy, Self::sweep_if_worthwhile] {
            match remedy(self, shared) {
                Err(error) if !self.is_short_of_room(&error) => return Err(error),
                _ => {}
            }
        }
        let parts = self.parts(shared, 0);
        let kept = parts.whole(self.logged_reserve(parts, trend));
        shared.device.shrink(self.space.end() + kept);
        (self.reserve.settled_length, self.reserve.has_yielded) = (shared.device.length(), true);
        Ok(())
    }
}
