//! The room that the file keeps free, so that a full disk can be escaped.
//!
//! Deleting takes room before it frees any: the commit copies what it changes, and a checkpoint
//! copies what lies beside the dead. So the file is kept longer than its data, in two parts.
//!
//! - Room for **upkeep** lets a checkpoint run and compact a little. No commit may take it.
//! - Room for **removals** is for commits that leave the store no larger. It holds a copy of the
//!   heaviest path that a tree of these objects is likely to have, or a batch of lighter ones.

use super::credit::Credit;
use super::ids::IdList;
use super::probes;
use super::reserve_size::Parts;
use super::shared::Shared;
use super::writer::Writer;
use crate::Result;

/// A retry may take this fraction of the room for one removal.
const SPARED_SHARE: u64 = 16;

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

pub(super) struct Reserve {
    credit: Credit,
    /// The file's length when no commit is under way.
    settled_length: u64,
    /// The log has just been given room, which must not be taken back for what may never be written.
    has_yielded: bool,
    /// Set if the last attempt found room, and was refused because it would not leave the reserve.
    pub withheld: Option<Withheld>,
}

#[derive(Clone, Copy)]
pub(super) struct Withheld {
    added_bytes: u64,
    /// It would leave enough room, but not enough of that in one piece.
    is_scattered: bool,
}

impl Reserve {
    pub(super) fn new(settled_length: u64) -> Self {
        Self {
            credit: Credit::default(),
            settled_length,
            has_yielded: false,
            withheld: None,
        }
    }

    pub(super) fn settled_length(&self) -> u64 {
        self.settled_length
    }

    pub(super) fn settle(&mut self, length: u64, credit: Credit) {
        (self.settled_length, self.credit, self.has_yielded) = (length, credit, false);
    }

    /// Notes that the commit under way is refused.
    pub(super) fn refuse(&mut self) {
        (self.credit).refuse(self.withheld.map_or(u64::MAX, |it| it.added_bytes));
    }
}

impl Writer {
    /// Whether the commit under way may lack only room in one piece. One that is larger than the
    /// reserve was never promised any.
    pub(super) fn may_lack_unbroken_room(&self, shared: &Shared) -> bool {
        let is_scattered = self.reserve.withheld.is_none_or(|it| it.is_scattered);
        is_scattered && self.stage.bytes <= self.parts(shared, 0).removal_bytes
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
        self.keep_whole(shared, self.parts(shared, 0), bytes)
    }

    fn keep_whole(&self, shared: &Shared, parts: Parts, bytes: u64) -> Result<()> {
        shared.device.fill_holes()?;
        let free_bytes = parts.bytes(Trend::Grows) + bytes;
        self.keep_free(shared, parts, free_bytes, Trend::Grows)
    }

    /// Refuses a commit, whose objects have their places, unless it leaves the reserve that it must.
    pub(super) fn admit(&mut self, shared: &Shared, garbage: &IdList) -> Result<Credit> {
        if shared.options.logged.is_some() {
            return (self.admit_removal(shared, garbage)).map(|()| Credit::default());
        }
        let parts = self.parts_without(shared, 0, &self.largest.freed_by(garbage));
        match self.keep_whole(shared, parts, 0) {
            Err(error) if error.is_full() => self.admit_on_full_disk(shared, garbage),
            result => result.map(|()| Credit::default()),
        }
    }

    /// Only now is it worth reading the garbage, to learn how much the commit frees.
    #[cold]
    fn admit_on_full_disk(&mut self, shared: &Shared, garbage: &IdList) -> Result<Credit> {
        let plenty = self.stage.bytes + self.parts(shared, 0).removal_bytes;
        let garbage_bytes = bytes_of(shared, garbage, plenty)?;
        let mut freed = self.largest.freed_by(garbage);
        (freed.objects, freed.bytes) = (garbage.count(), garbage_bytes);
        let parts = self.parts_without(shared, 0, &freed);
        let full = match self.keep_whole(shared, parts, 0) {
            Err(error) if error.is_full() => error,
            result => return result.map(|()| Credit::default()),
        };
        let credit = self.reserve.credit;
        let added_bytes = credit.lacking_bytes(self.stage.bytes, garbage_bytes);
        // The room for one removal is reckoned generously, so a small part of it can be spared.
        let kept = parts.whole(parts.upkeep_bytes) + parts.whole(parts.path_bytes);
        let can_spare = added_bytes <= parts.path_bytes / SPARED_SHARE
            || self.free_bytes(shared) + garbage_bytes >= kept;
        if added_bytes > 0 && !(can_spare && credit.is_retry(added_bytes)) {
            let in_pieces =
                self.keep_free(shared, parts, parts.bytes(Trend::Grows), Trend::Shrinks);
            self.reserve.withheld = Some(Withheld {
                added_bytes,
                is_scattered: in_pieces.is_ok(),
            });
            return Err(full);
        }
        let credit = credit.after(self.stage.bytes, garbage_bytes, parts.removal_bytes);
        self.admit_removal(shared, garbage)?;
        shared.hooks.reach(probes::RESERVE_USED);
        Ok(credit)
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

    /// What a logged store keeps free besides the room for its next commit.
    fn logged_reserve(&self, parts: Parts, trend: Trend) -> u64 {
        // The log of a removal needs room too, and what is in the journal has yet to be moved out.
        let log_bytes = u64::from(trend == Trend::Grows) * parts.segment_bytes;
        parts.bytes(trend) + log_bytes + self.journal.used_bytes()
    }

    /// Makes sure of room for a commit of `bytes`, and returns for how many there is room.
    pub(super) fn secure(&mut self, shared: &Shared, bytes: u64, trend: Trend) -> Result<u64> {
        self.check_health()?;
        self.find_largest(shared);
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
            Err(error) if error.is_full() => self
                .with_room(shared, trend, |it| keep(it, bytes))
                .map(|()| bytes),
            result => result.map(|()| ample),
        };
        self.reserve.settled_length = shared.device.length();
        secured
    }

    /// Cuts the file down to its data and the reserve that goes with `trend`, so that its log can grow.
    pub(super) fn yield_room(&mut self, shared: &Shared, trend: Trend) -> Result<()> {
        self.check_health()?;
        self.make_room(shared, trend)?;
        let parts = self.parts(shared, 0);
        let kept = parts.whole(self.logged_reserve(parts, trend));
        shared.device.shrink(self.space.end() + kept);
        (self.reserve.settled_length, self.reserve.has_yielded) = (shared.device.length(), true);
        Ok(())
    }
}

/// The bytes of the objects in `garbage`, counted only until there are `enough`.
fn bytes_of(shared: &Shared, garbage: &IdList, enough: u64) -> Result<u64> {
    let (mut bytes, mut object) = (0, Vec::new());
    for serial in garbage.iter() {
        if bytes >= enough {
            break;
        }
        match shared.read(serial, &mut object) {
            Ok(true) => bytes += object.len() as u64,
            Err(error) if !error.is_corruption() => return Err(error),
            _ => {}
        }
    }
    Ok(bytes)
}
