//! Slides everything towards the start of the file, one checkpoint at a time.

use std::cmp::Ordering;
use std::ops::Range;

use super::checkpoint::{LEAST_JOURNAL, Layout, NO_JOURNAL};
use super::compaction::{Victims, is_packed, needs, stragglers};
use super::probes;
use super::remedies::Swept;
use super::reserve::Reserve;
use super::shared::Shared;
use super::space::Segment;
use super::writer::Writer;
use crate::{Error, Result};

const BATCH_SEGMENTS_MIN: u64 = 16;

/// Why the file is swept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// To shorten it, in a few long steps.
    Compaction,
    /// The same in short steps, with commits between them.
    GradualCompaction,
    /// To win all the room that there is on a full disk.
    Room,
}

/// Empties each segment in turn. What they held goes to the lowest free space, which is the gap that
/// the sweep leaves behind it.
pub(super) struct Sweep {
    purpose: Purpose,
    /// The blocks are packed, or are to be.
    packs: bool,
    ahead: Range<Segment>,
    /// How many segments one checkpoint takes, and so about how far the file may grow meanwhile.
    batch: usize,
    batch_max: usize,
    /// Why something had to stay where it is.
    hindrance: Option<Error>,
}

/// A compaction that is under way.
pub(crate) struct Compaction {
    purpose: Purpose,
    /// `None` before its first step.
    sweep: Option<Sweep>,
}

impl Compaction {
    pub(super) fn at_once() -> Self {
        Self {
            purpose: Purpose::Compaction,
            sweep: None,
        }
    }

    /// One whose steps each move a 64th of the data, or 16 segments if that is more.
    pub(crate) fn gradual() -> Self {
        Self {
            purpose: Purpose::GradualCompaction,
            sweep: None,
        }
    }
}

impl Sweep {
    fn new(shared: &Shared, purpose: Purpose) -> Result<Self> {
        let view = shared.view();
        let segment_bytes = view.manifest.geometry.segment_bytes();
        let packs = purpose == Purpose::Room || is_packed(&view, &shared.device)?;
        let can_stay = |&(index, (segment, need)): &(u64, (Segment, u64))| {
            !packs && segment == Segment(index) && need >= segment_bytes - segment_bytes / 32
        };
        let start = Segment((0..).zip(needs(&view)).take_while(can_stay).count() as u64);
        let (batch_bytes, end) = match purpose {
            // It must not chase what commits add.
            Purpose::GradualCompaction => {
                let last = view.segments_in_use().max().unwrap_or_default();
                (view.live_bytes() / 64, last.0 + 1)
            }
            _ => {
                let quarter = view.live_bytes() / 4;
                (quarter.max(shared.options.checkpoint_bytes), u64::MAX)
            }
        };
        let batch = (batch_bytes / segment_bytes).clamp(BATCH_SEGMENTS_MIN, u32::MAX.into());
        Ok(Self {
            purpose,
            packs,
            ahead: start..Segment(end),
            batch: batch as usize,
            batch_max: batch as usize,
            hindrance: None,
        })
    }

    /// Each step leaves a table and a manifest that the next makes dead. If the steps are short, and
    /// those lay among what is moved, that could cost more than is won.
    fn layout(&self) -> Layout {
        match self.purpose == Purpose::Compaction && self.batch == self.batch_max {
            _ if self.packs => Layout::Packed,
            true => Layout::Mixed,
            false => Layout::Apart,
        }
    }

    fn journal_bytes(&self) -> u64 {
        match self.purpose {
            Purpose::Room => LEAST_JOURNAL,
            _ => NO_JOURNAL,
        }
    }
}

impl Writer {
    /// Makes one step of a compaction, and returns whether there are more.
    pub(super) fn compact_some(
        &mut self,
        shared: &Shared,
        compaction: &mut Compaction,
    ) -> Result<bool> {
        self.check_health()?;
        self.write_header(shared)?;
        if let Some(sweep) = &mut compaction.sweep {
            return self.sweep_some(shared, sweep);
        }
        if !shared.view().header.is_initial() {
            // This makes the manifest say exactly what each segment holds.
            self.checkpoint(shared, Victims::new(), NO_JOURNAL, Layout::Mixed)?;
            compaction.sweep = Some(Sweep::new(shared, compaction.purpose)?);
        }
        Ok(compaction.sweep.is_some())
    }

    /// Makes the steps that are left, and cuts off the rest of the file.
    pub(super) fn compact(&mut self, shared: &Shared, mut compaction: Compaction) -> Result<()> {
        while self.compact_some(shared, &mut compaction)? {}
        let mut hindrance = None;
        if let Some(sweep) = compaction.sweep {
            if self.journal.length() > 0 {
                // Commits have come between the steps.
                self.frugal_checkpoint(shared, Victims::new(), NO_JOURNAL, Layout::Apart)?;
            }
            hindrance = self.finish_sweep(shared, sweep)?;
        }
        let length = self.length_needed(shared);
        if length < shared.device.length() {
            shared.hooks.reach(probes::FILE_SHRANK);
        }
        shared.device.set_length(length)?;
        self.sync(shared)?;
        (self.reserve, self.swept) = (Reserve::new(length), Swept::default());
        // What a full disk kept from moving is a failure only if it leaves the file mostly unused.
        let usage = shared.view().usage(length);
        hindrance
            .filter(|_| usage.free_bytes > usage.live_bytes)
            .map_or(Ok(()), Err)
    }

    /// Moves everything to the front, in steps as large as the disk has room for. What there is no
    /// room to move stays where it is.
    pub(super) fn sweep_for_room(&mut self, shared: &Shared) -> Result<()> {
        let mut sweep = Sweep::new(shared, Purpose::Room)?;
        while self.sweep_some(shared, &mut sweep)? {}
        self.finish_sweep(shared, sweep).map(drop)
    }

    /// Gives up the journal, and moves the last segments to the front.
    pub(super) fn gather(&mut self, shared: &Shared) -> Result<()> {
        self.checkpoint(shared, Victims::new(), NO_JOURNAL, Layout::Mixed)?;
        self.close_gaps(shared, NO_JOURNAL, Layout::Mixed)
    }

    /// Returns whether there was a step left to make.
    fn sweep_some(&mut self, shared: &Shared, sweep: &mut Sweep) -> Result<bool> {
        let (ahead, segment_bytes) = {
            let view = shared.view();
            let ahead = view.segments_in_use().filter(|it| sweep.ahead.contains(it));
            (
                Victims::from_iter(ahead),
                view.manifest.geometry.segment_bytes(),
            )
        };
        let victims = Victims::from_iter(ahead.into_iter().take(sweep.batch));
        let (Some(&last), count) = (victims.last(), victims.len()) else {
            return Ok(false);
        };
        let made = self.checkpoint(shared, victims, sweep.journal_bytes(), sweep.layout());
        // Some of the room goes to the table and the journal.
        let spare_bytes = (self.free_bytes(shared)).saturating_sub(shared.view().table_bytes());
        let fitting = usize::try_from(spare_bytes / segment_bytes * 2 / 3).unwrap_or(usize::MAX);
        match made {
            Ok(()) => sweep.batch = fitting.clamp(sweep.batch, sweep.batch_max),
            Err(error) if !self.is_short_of_room(&error) => return Err(error),
            Err(_) if count > 1 => {
                sweep.batch = fitting.min(count / 2).max(1);
                return Ok(true);
            }
            Err(error) => sweep.hindrance = Some(error),
        }
        sweep.ahead.start = Segment(last.0 + 1);
        Ok(true)
    }

    /// Returns the error that kept something from moving, if one did.
    fn finish_sweep(&mut self, shared: &Shared, sweep: Sweep) -> Result<Option<Error>> {
        match self.close_gaps(shared, sweep.journal_bytes(), sweep.layout()) {
            Err(error) if self.is_short_of_room(&error) => Ok(Some(error)),
            result => result.map(|()| sweep.hindrance),
        }
    }

    /// Moves the last segments into the gaps before them, for as long as that helps.
    pub(super) fn close_gaps(
        &mut self,
        shared: &Shared,
        journal_bytes: u64,
        layout: Layout,
    ) -> Result<()> {
        let empty = |writer: &mut Self, victims| match layout {
            Layout::Mixed => writer.checkpoint(shared, victims, journal_bytes, layout),
            _ => writer.frugal_checkpoint(shared, victims, journal_bytes, layout),
        };
        let mut victims = stragglers(&shared.view());
        while let Some(&last) = victims.last() {
            empty(self, victims)?;
            victims = stragglers(&shared.view());
            match victims.last().cmp(&Some(&last)) {
                Ordering::Less => {}
                Ordering::Equal => break,
                // Something too large for any gap went further out. Its old place is free again.
                Ordering::Greater => return empty(self, victims),
            }
        }
        Ok(())
    }
}
