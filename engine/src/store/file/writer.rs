//! The commit path: objects are staged, and a publish adds one frame to the journal.
//!
//! Nothing here frees a byte. Only a checkpoint does, so the state before the newest commit is
//! whole for as long as recovery could fall back to it.

use super::block::Block;
use super::codec::Extent;
use super::credit::Credit;
use super::ids::{IdSet, Serial};
use super::journal::{Body, Commit, Journal};
use super::largest::Largest;
use super::remedies::Swept;
use super::reserve::{Reserve, Trend};
use super::shared::Shared;
use super::space::{Appender, Space, Stream};
use super::stage::Stage;
use super::{lock, probes};
use crate::store::{OBJECT_BYTES_MAX, ObjectId, RECORD_BYTES_MAX};
use crate::{Error, Result};

pub(super) struct Writer {
    pub journal: Journal,
    pub space: Space,
    pub stage: Stage,
    /// The last record published.
    pub record: Option<Vec<u8>>,
    /// Garbage that has been published but not deleted, since a snapshot may yet read it.
    pub condemned: IdSet,
    /// The file may not name the current checkpoint yet. Until it does, nothing else is written.
    pub header_pending: bool,
    pub reserve: Reserve,
    pub largest: Largest,
    pub swept: Swept,
    /// How many of the last commits were too large to hold their objects in memory.
    pub spills_in_a_row: u32,
    health: Health,
}

enum Health {
    Sound,
    /// A sync failed during a `write`. As a kernel would, the store says so at the next barrier.
    Failed(Error),
    Poisoned,
}

impl Writer {
    pub(super) fn new(shared: &Shared, journal: Journal, record: Option<Vec<u8>>) -> Self {
        let view = shared.view();
        Self {
            journal,
            space: Space::new(view.manifest.geometry, view.segments_in_use()),
            stage: Stage::default(),
            record,
            condemned: IdSet::default(),
            header_pending: false,
            reserve: Reserve::new(shared.device.length()),
            largest: Largest::default(),
            swept: Swept::default(),
            spills_in_a_row: 0,
            health: Health::Sound,
        }
    }

    pub(super) fn is_sound(&self) -> bool {
        matches!(self.health, Health::Sound)
    }

    pub(super) fn check_health(&mut self) -> Result<()> {
        if self.is_sound() {
            return Ok(());
        }
        match std::mem::replace(&mut self.health, Health::Poisoned) {
            Health::Failed(error) => Err(error),
            _ => Err(Error::Poisoned),
        }
    }

    pub(super) fn sync(&mut self, shared: &Shared) -> Result<()> {
        let synced = shared.device.sync();
        synced.inspect_err(|_| self.health = Health::Poisoned)
    }

    /// The free space, worked out afresh from what is committed and what is staged.
    pub(super) fn survey_space(&self, shared: &Shared) -> Space {
        let view = shared.view();
        let geometry = view.manifest.geometry;
        let spilled = self.stage.spilled.iter();
        let staged = spilled.flat_map(|block| geometry.segments(block.extent.span()));
        Space::new(geometry, view.segments_in_use().chain(staged))
    }

    pub(super) fn write<'a>(
        &mut self,
        shared: &Shared,
        objects: impl Iterator<Item = (ObjectId, &'a [u8])>,
    ) -> Result<()> {
        match self.health {
            Health::Poisoned => return Err(Error::Poisoned),
            // By now the last commit's garbage is deleted, so a checkpoint can give this commit
            // its space.
            Health::Sound if self.stage.is_empty() || self.header_pending => {
                let result = self.checkpoint_if_due(shared);
                self.defer_failed_sync(result)?;
            }
            _ => {}
        }
        let segment_bytes = shared.view().manifest.geometry.segment_bytes();
        let spill_bytes = segment_bytes.max(self.journal.length() as u64 / 4);
        let large_bytes = shared.options.large_bytes();
        for (id, object) in objects {
            check_size("an object", object, OBJECT_BYTES_MAX)?;
            let serial = Serial::of(id);
            if !lock(&shared.allocator).reserved.remove(serial) {
                return Err(Error::NoSuchObject(id));
            }
            self.stage.push(serial, object, shared.options.block_bytes);
            if object.len() as u64 > large_bytes {
                self.stage.large_lengths.push(object.len() as u64);
            }
            if self.stage.draft_bytes >= spill_bytes && self.is_sound() {
                let result = self.with_room(shared, Trend::Shrinks, |writer| writer.spill(shared));
                self.defer_failed_sync(result)?;
            }
        }
        Ok(())
    }

    /// Makes checkpoints whose failure nobody can be told of. With nothing staged, even a failed sync
    /// loses only what no header names yet, or a header that is then written again.
    pub(super) fn at_no_risk(&mut self, checkpoints: impl FnOnce(&mut Self) -> Result<()>) {
        debug_assert!(self.is_sound() && self.stage.is_empty());
        let _ = checkpoints(self);
        self.health = Health::Sound;
    }

    fn defer_failed_sync(&mut self, result: Result<()>) -> Result<()> {
        match result {
            Err(error) if !self.is_sound() => self.health = Health::Failed(error),
            result => result?,
        }
        Ok(())
    }

    /// Moves the drafts to the file. After an error they are still drafts.
    fn spill(&mut self, shared: &Shared) -> Result<()> {
        self.find_largest(shared);
        let placed = self.stage.place(&shared.device, &mut self.space)?;
        self.keep_room_for_upkeep(shared)?;
        self.stage.spill(placed);
        Ok(())
    }

    pub(super) fn publish(
        &mut self,
        shared: &Shared,
        record: &[u8],
        garbage: &[ObjectId],
    ) -> Result<()> {
        self.check_health()?;
        check_size("a record", record, RECORD_BYTES_MAX)?;
        if self.stage.is_empty() || self.header_pending || self.journal.is_full() {
            self.checkpoint_if_due(shared)?;
        }
        let last = lock(&shared.allocator).last;
        let garbage = garbage.iter().map(|&id| Serial::of(id));
        let mut garbage: Vec<_> = garbage.filter(|&serial| serial <= last).collect();
        garbage.sort_unstable();
        garbage.dedup();
        let mut commit = Commit {
            last,
            record: record.to_vec(),
            blocks: Vec::new(),
            garbage: garbage.into_iter().collect(),
        };
        let (elsewhere, credit) =
            self.with_room(shared, Trend::Shrinks, |it| it.append(shared, &mut commit))?;
        self.sync(shared)?;
        self.journal.synced();
        self.reserve.settle(shared.device.length(), credit);

        self.largest.follow(shared, &commit.blocks, &commit.garbage);
        self.swept.outdate();
        self.spills_in_a_row = match self.stage.spilled.is_empty() {
            true => 0,
            false => self.spills_in_a_row.saturating_add(1),
        };
        shared.view_mut().add(commit.blocks, elsewhere);
        self.stage = Stage::default();
        self.condemned.extend(commit.garbage.iter());
        self.record = Some(commit.record);
        Ok(())
    }

    /// Completes `commit` with the staged blocks and writes it, with as much as fits in its frame.
    /// Returns where its body went, if that did not fit, and what is left of the [`Credit`].
    fn append(&mut self, shared: &Shared, commit: &mut Commit) -> Result<(Option<Extent>, Credit)> {
        if self.journal.is_full() {
            self.checkpoint_if_due(shared)?;
        }
        if !self.stage.large_lengths.is_empty() {
            self.find_largest(shared);
        }
        let device = &shared.device;
        if self.stage.spilled.is_empty() {
            let mut offset = self.journal.blocks_offset();
            commit.blocks = self.still_wanted(self.stage.drafts.iter().map(|draft| {
                let extent = Extent::of(&draft.bytes, offset);
                offset = extent.end();
                draft.placed(extent)
            }));
            let blocks_bytes = (offset - self.journal.blocks_offset()) as usize;
            let body = commit.encode_body();
            if self.journal.fits(blocks_bytes + body.len()) {
                shared.hooks.reach(probes::COMMIT_IN_ONE_WRITE);
                let credit = self.admit(shared, &commit.garbage)?;
                let drafts = self.stage.drafts.iter();
                let blocks: Vec<_> = drafts.map(|draft| &draft.bytes[..]).collect();
                self.journal.append(device, &blocks, &body)?;
                return Ok((None, credit));
            }
        }
        shared.hooks.reach(probes::COMMIT_SPILLED);
        self.find_largest(shared);
        let placed = self.stage.place(device, &mut self.space)?;
        commit.blocks = self.still_wanted(self.stage.spilled.iter().cloned().chain(placed));
        let (mut body, mut elsewhere) = (commit.encode_body(), None);
        if !self.journal.fits(body.len()) {
            shared.hooks.reach(probes::COMMIT_OUTGREW_JOURNAL);
            let mut appender = Appender::new(device, &mut self.space);
            let extent = appender.append(&body, Stream::Main)?;
            appender.flush()?;
            (body, elsewhere) = (Body::encode_elsewhere(extent), Some(extent));
        }
        let credit = self.admit(shared, &commit.garbage)?;
        self.journal.append(device, &[], &body)?;
        Ok((elsewhere, credit))
    }

    fn still_wanted(&self, blocks: impl Iterator<Item = Block>) -> Vec<Block> {
        let wanted = blocks.filter_map(|block| block.without(&self.stage.deleted));
        wanted.collect()
    }

    pub(super) fn abandon(&mut self, shared: &Shared) {
        let stage = std::mem::take(&mut self.stage);
        lock(&shared.allocator).reserved.extend(stage.serials());
        self.space = self.survey_space(shared);
        self.give_back_growth(shared);
    }

    /// Makes the last commit one that no recovery goes back from, even if it is damaged.
    pub(super) fn seal(&mut self, shared: &Shared) -> Result<()> {
        self.check_health()?;
        self.write_header(shared)?;
        self.journal.seal(&shared.device)?;
        self.sync(shared)
    }

    pub(super) fn delete(&mut self, shared: &Shared, ids: &[ObjectId]) -> Result<()> {
        let mut serials: Vec<_> = ids.iter().map(|&id| Serial::of(id)).collect();
        serials.sort_unstable();
        let (condemned, others): (Vec<_>, Vec<_>) = serials
            .into_iter()
            .partition(|&serial| self.condemned.remove(serial));
        shared.view_mut().dead.extend(condemned);
        for serial in others {
            if lock(&shared.allocator).reserved.remove(serial) {
                continue;
            }
            if self.stage.contains(serial) {
                self.stage.deleted.extend([serial]);
            } else if shared.contains(serial)? {
                shared.view_mut().dead.extend([serial]);
            }
        }
        Ok(())
    }

    pub(super) fn close(&mut self, shared: &Shared) {
        if self.is_sound() {
            // Without the seal the next recovery only has more to do.
            let _ = self.journal.close(&shared.device);
        }
    }
}

fn check_size(what: &str, bytes: &[u8], limit: usize) -> Result<()> {
    match bytes.len() {
        length if length > limit => Err(Error::InvalidInput(format!(
            "{what} has {length} bytes, and the limit is {limit}"
        ))),
        _ => Ok(()),
    }
}
