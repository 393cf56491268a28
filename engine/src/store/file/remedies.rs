//! What a writer does when the file cannot grow: it wins back the room that is dead inside it.

use super::checkpoint::{LEAST_JOURNAL, Layout};
use super::probes;
use super::reserve::Trend;
use super::shared::Shared;
use super::writer::Writer;
use crate::Result;

/// A sweep copies all of the data, so it waits until it can win this fraction of that.
const WORTHWHILE_SHARE: u64 = 128;

/// Returns whether it changed anything.
type Remedy = fn(&mut Writer, &Shared) -> Result<bool>;

/// What may help a change of this trend, from the cheapest on.
fn remedies(trend: Trend) -> impl Iterator<Item = Remedy> {
    let for_any: [Remedy; 3] = [
        Writer::shorten_segments,
        Writer::tidy,
        Writer::sweep_if_worthwhile,
    ];
    let for_removals: Remedy = Writer::sweep_for_unbroken_room;
    (for_any.into_iter()).chain((trend == Trend::Shrinks).then_some(for_removals))
}

/// What the last sweep left.
#[derive(Default)]
pub(super) struct Swept {
    /// How much of the segments in use held nothing. That much cannot be won.
    waste_bytes: u64,
    /// No commit has been made since, and no staged object was in its way.
    is_current: bool,
}

impl Swept {
    pub(super) fn outdate(&mut self) {
        self.is_current = false;
    }
}

impl Writer {
    /// Runs `attempt`, and while it finds the disk full, frees what it can and runs it again.
    /// A commit that has yet to name its garbage counts as one that shrinks.
    pub(super) fn with_room<T>(
        &mut self,
        shared: &Shared,
        trend: Trend,
        mut attempt: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let mut remedies = remedies(trend);
        loop {
            self.reserve.withheld = None;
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
                    None => {
                        self.reserve.refuse();
                        return Err(full);
                    }
                }
            }
        }
    }

    /// Frees what it can, with no commit under way.
    pub(super) fn make_room(&mut self, shared: &Shared, trend: Trend) -> Result<()> {
        for remedy in remedies(trend) {
            match remedy(self, shared) {
                Err(error) if !self.is_short_of_room(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// Frees the segments that are wholly dead, and gathers them at the end of the file.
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
        match self.close_gaps(shared, LEAST_JOURNAL, Layout::Packed) {
            Err(error) if !self.is_short_of_room(&error) => Err(error),
            _ => Ok(shared.view().header.generation != generation),
        }
    }

    fn waste_bytes(&self, shared: &Shared) -> u64 {
        let used = shared.view().live_bytes() + self.stage.bytes - self.stage.draft_bytes;
        (self.space.occupied_bytes()).saturating_sub(used + self.journal.length() as u64)
    }

    fn sweep_if_worthwhile(&mut self, shared: &Shared) -> Result<bool> {
        let waste_bytes = self.waste_bytes(shared);
        let gain = waste_bytes.saturating_sub(self.swept.waste_bytes);
        if gain <= shared.view().live_bytes() / WORTHWHILE_SHARE {
            self.swept.waste_bytes = self.swept.waste_bytes.min(waste_bytes);
            return Ok(false);
        }
        self.sweep(shared)
    }

    /// The reserve may be all there, but in gaps too short for a large object. Then a commit gets a
    /// sweep however little that wins, with its own objects out of the way.
    fn sweep_for_unbroken_room(&mut self, shared: &Shared) -> Result<bool> {
        if self.swept.is_current || !self.may_lack_unbroken_room(shared) {
            return Ok(false);
        }
        self.stage.take_back(&shared.device)?;
        self.resurvey(shared);
        self.least_checkpoint(shared)?;
        self.sweep(shared)
    }

    fn sweep(&mut self, shared: &Shared) -> Result<bool> {
        shared.hooks.reach(probes::SWEPT_FOR_ROOM);
        self.sweep_for_room(shared)?;
        self.swept = Swept {
            waste_bytes: self.waste_bytes(shared),
            is_current: self.stage.spilled.is_empty(),
        };
        Ok(true)
    }

    /// Gives back what the file has grown by since the last commit, as far as it can.
    pub(super) fn give_back_growth(&mut self, shared: &Shared) {
        let settled = self.reserve.settled_length();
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
}
