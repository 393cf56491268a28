//! What the readers and the writer of an open store share, and how an object is found.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::FileOptions;
use super::block::{self, Place};
use super::cache::{Cache, Sightings};
use super::device::Device;
use super::directory::Directory;
use super::ids::{Allocator, Serial};
use super::view::View;
use crate::hooks::Hooks;
use crate::store::{Neighbours, ObjectId};
use crate::{Counters, Result};

pub(super) struct Shared {
    pub device: Device,
    pub options: FileOptions,
    pub hooks: Hooks,
    pub allocator: Mutex<Allocator>,
    /// A reader holds this until it has its bytes, so no space is reused under it.
    view: RwLock<View>,
    pages: Cache<Directory>,
    blocks: Cache<Arc<Vec<u8>>>,
    /// The blocks that searches have read, and left out of the cache.
    sightings: Sightings,
    /// How much of the journal the frames take.
    pub journal_bytes: AtomicU64,
}

impl Shared {
    pub(super) fn new(
        device: Device,
        options: FileOptions,
        hooks: Hooks,
        view: View,
        last: Serial,
    ) -> Self {
        let allocator = Allocator {
            last,
            ..Allocator::default()
        };
        Self {
            device,
            hooks,
            allocator: Mutex::new(allocator),
            view: RwLock::new(view),
            pages: Cache::new(Directory::memory_bytes),
            blocks: Cache::new(|block| block.len()),
            sightings: Sightings::new(options.cache_bytes / options.block_bytes.max(1)),
            journal_bytes: AtomicU64::new(0),
            options,
        }
    }

    pub(super) fn view(&self) -> RwLockReadGuard<'_, View> {
        self.view.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn view_mut(&self) -> RwLockWriteGuard<'_, View> {
        self.view.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// The hits and misses are those of blocks, so there is one for each read.
    pub(super) fn counters(&self) -> Counters {
        let blocks = self.blocks.counters();
        Counters {
            memory_bytes: blocks.memory_bytes + self.pages.bytes(),
            log_bytes: self.journal_bytes.load(Relaxed),
            file_bytes: self.device.length(),
            ..blocks
        }
    }

    /// Reads a committed object, and returns whether there is one.
    pub(super) fn read(&self, serial: Serial, out: &mut Vec<u8>) -> Result<bool> {
        let view = self.view();
        let Some(Place { extent: block, .. }) = self.block_of(&view, serial)? else {
            return Ok(false);
        };
        let load = || block::load(&self.device, block).map(Arc::new);
        let bytes = self
            .blocks
            .get(block, self.budget_for_blocks(), load, Arc::clone)?;
        block::object(block, &bytes, serial)?.clone_into(out);
        Ok(true)
    }

    /// The same for all of its block up to it. The caller keeps what it needs again, and most blocks
    /// are not needed again soon. So a block is cached only once it has been read twice.
    pub(super) fn read_with_neighbours(
        &self,
        serial: Serial,
        out: &mut Neighbours,
    ) -> Result<bool> {
        out.places.clear();
        let view = self.view();
        let Some(Place { extent, .. }) = self.block_of(&view, serial)? else {
            return Ok(false);
        };
        if let Some(cached) = self.blocks.find(extent, Arc::clone) {
            out.bytes.clone_from(&cached);
        } else {
            self.device.load_into(&mut out.bytes, extent, block::WHAT)?;
            if self.sightings.is_second(extent) {
                let copy = Arc::new(out.bytes.clone());
                self.blocks.insert(extent, copy, self.budget_for_blocks());
            }
        }
        block::list_up_to(extent, serial, out).map(|()| true)
    }

    /// Reads a part of a committed object, unchecked and past the cache, if the object has a block to
    /// itself and has that part. Returns whether it did.
    pub(super) fn read_part(
        &self,
        serial: Serial,
        part: Range<usize>,
        out: &mut Vec<u8>,
    ) -> Result<bool> {
        let view = self.view();
        let object = (self.block_of(&view, serial)?).and_then(|it| it.of_sole_object(serial));
        let has_part =
            |it: &Range<u64>| part.start <= part.end && part.end as u64 <= it.end - it.start;
        let Some(object) = object.filter(has_part) else {
            return Ok(false);
        };
        self.blocks.count_miss();
        let offset = object.start + part.start as u64;
        (self
            .device
            .read_into(out, offset, part.len() as u64, block::WHAT))
        .map(|()| true)
    }

    fn budget_for_blocks(&self) -> u64 {
        self.options.cache_bytes.saturating_sub(self.pages.bytes())
    }

    pub(super) fn contains(&self, serial: Serial) -> Result<bool> {
        Ok(self.block_of(&self.view(), serial)?.is_some())
    }

    /// Where the block is that holds a committed object, if one does.
    fn block_of(&self, view: &View, serial: Serial) -> Result<Option<Place>> {
        if view.dead.contains(serial) {
            return Ok(None);
        }
        if let Some(block) = view.recent_block(serial) {
            return Ok(Some(block.place()));
        }
        let Some(page) = view.manifest.page_for(serial) else {
            return Ok(None);
        };
        let load = || Directory::load(page, &self.device);
        // A page serves far more objects than a block does, so blocks get what the pages leave.
        let budget = self.options.cache_bytes / 4 * 3;
        (self.pages).get(page.extent, budget, load, |page| page.block_of(serial))
    }

    /// Every committed object.
    pub(super) fn list(&self) -> Result<Vec<ObjectId>> {
        let (view, mut ids) = (self.view(), Vec::new());
        view.for_each_block(&self.device, |block| {
            let live = block.ids.without(&view.dead);
            ids.extend(live.iter().filter_map(Serial::id));
            Ok(())
        })?;
        Ok(ids)
    }
}
