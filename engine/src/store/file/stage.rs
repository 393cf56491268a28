//! The objects that have been written since the last publish.

use super::block::{self, Block, Draft};
use super::device::Device;
use super::ids::{IdSet, Serial};
use super::space::{Appender, Space, Stream};
use crate::Result;

/// A block here holds only consecutive serials, so it cannot enclose any other block.
#[derive(Default)]
pub(super) struct Stage {
    /// Blocks in the file that no commit names yet.
    pub spilled: Vec<Block>,
    /// Blocks in memory. The last may still grow.
    pub drafts: Vec<Draft>,
    /// The bytes of the objects in `drafts`.
    pub draft_bytes: u64,
    /// How many objects there are in all, and their bytes.
    pub objects: u64,
    pub bytes: u64,
    /// The lengths of the objects that count as large.
    pub large_lengths: Vec<u64>,
    /// Objects that were deleted again.
    pub deleted: IdSet,
}

impl Stage {
    pub(super) fn is_empty(&self) -> bool {
        self.spilled.is_empty() && self.drafts.is_empty()
    }

    pub(super) fn push(&mut self, serial: Serial, object: &[u8], block_bytes: u64) {
        let length = object.len() as u64;
        match self.drafts.last_mut() {
            Some(draft)
                if draft.ids.last().next() == serial && draft.has_room(length, block_bytes) =>
            {
                draft.push(serial, object);
            }
            _ => {
                let mut draft = Draft::default();
                // Blocks that follow a full one are likely to fill too.
                let previous = self.drafts.last().map_or(0, |it| it.bytes.len());
                draft
                    .bytes
                    .reserve(previous.min(block_bytes as usize) * 9 / 8);

                draft.push(serial, object);
                self.drafts.push(draft);
            }
        }
        self.draft_bytes += length;
        self.objects += 1;
        self.bytes += length;
    }

    /// Writes the drafts to the file, and returns the blocks that they are there.
    pub(super) fn place(&self, device: &Device, space: &mut Space) -> Result<Vec<Block>> {
        let mut appender = Appender::new(device, space);
        let place = |draft: &Draft| Ok(draft.placed(appender.append(&draft.bytes, Stream::Main)?));
        let placed = self.drafts.iter().map(place).collect::<Result<_>>()?;
        appender.flush()?;
        Ok(placed)
    }

    /// Gives up the drafts for the blocks that [`place`](Self::place) made of them.
    pub(super) fn spill(&mut self, placed: Vec<Block>) {
        self.spilled.extend(placed);
        self.drafts.clear();
        self.draft_bytes = 0;
    }

    /// Makes drafts again of the blocks in the file, whose places are then free.
    pub(super) fn take_back(&mut self, device: &Device) -> Result<()> {
        let load = |block: &Block| {
            let (bytes, ids) = (block.load(device)?, block.ids.clone());
            Ok(Draft { bytes, ids })
        };
        let drafts: Vec<_> = self.spilled.iter().map(load).collect::<Result<_>>()?;
        self.drafts.splice(..0, drafts);
        self.spilled.clear();
        self.draft_bytes = self.bytes;
        Ok(())
    }

    pub(super) fn serials(&self) -> impl Iterator<Item = Serial> {
        let spilled = self.spilled.iter().map(|block| &block.ids);
        let lists = spilled.chain(self.drafts.iter().map(|draft| &draft.ids));
        let serials = lists.flat_map(|ids| ids.iter());
        serials.filter(|&serial| !self.deleted.contains(serial))
    }

    pub(super) fn contains(&self, serial: Serial) -> bool {
        self.spilled.iter().any(|block| block.ids.contains(serial))
            || self.drafts.iter().any(|draft| draft.ids.contains(serial))
    }

    /// Reads an object, and returns whether it is here.
    pub(super) fn read(&self, device: &Device, serial: Serial, out: &mut Vec<u8>) -> Result<bool> {
        if self.deleted.contains(serial) {
            return Ok(false);
        }
        if let Some(block) = self.spilled.iter().find(|block| block.ids.contains(serial)) {
            block::object(block.extent, &block.load(device)?, serial)?.clone_into(out);
            return Ok(true);
        }
        let draft = self.drafts.iter().find(|draft| draft.ids.contains(serial));
        let object = draft.and_then(|draft| draft.object(serial));
        Ok(object.map(|object| object.clone_into(out)).is_some())
    }
}
