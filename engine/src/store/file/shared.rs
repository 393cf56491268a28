//! What the readers and the writer of an open store share, and how an object is found.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::FileOptions;
use super::block::Block;
use super::cache::Cache;
use super::device::Device;
use super::ids::{Allocator, Serial};
use super::view::View;
use crate::hooks::Hooks;
use crate::store::ObjectId;
use crate::{Counters, Result};

pub(super) struct Shared {
    pub device: Device,
    pub options: FileOptions,
    pub hooks: Hooks,
    pub allocator: Mutex<Allocator>,
    /// A reader holds this until it has its bytes, so no space is reused under it.
    view: RwLock<View>,
    pages: Cache<Arc<[Block]>>,
    blocks: Cache<Arc<Vec<u8>>>,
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
            pages: Cache::new(|page| page.iter().map(Block::memory_bytes).sum()),
            blocks: Cache::new(|block| block.len()),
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

    /// The hits and misses are those of blocks, so there is one for each object that is read.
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
        self.with_block(serial, |block| {
            let load = || block.load(&self.device).map(Arc::new);
            let budget = self.options.cache_bytes.saturating_sub(self.pages.bytes());
            let bytes = self.blocks.get(block.extent, budget, load)?;
            block.object(&bytes, serial)?.clone_into(out);
            Ok(())
        })
    }

    pub(super) fn contains(&self, serial: Serial) -> Result<bool> {
        self.with_block(serial, |_| Ok(()))
    }

    /// Calls `visit` with the block that holds a committed object, and returns whether one does.
    fn with_block(&self, serial: Serial, visit: impl FnOnce(&Block) -> Result<()>) -> Result<bool> {
        let view = self.view();
        if view.dead.contains(serial) {
            return Ok(false);
        }
        if let Some(block) = view.recent_block(serial) {
            return visit(block).map(|()| true);
        }
        let Some(page) = view.manifest.page_for(serial) else {
            return Ok(false);
        };
        let load = || page.load(&self.device).map(Arc::from);
        // A page serves far more objects than a block does, so blocks get what the pages leave.
        let budget = self.options.cache_bytes / 4 * 3;
        let blocks = self.pages.get(page.extent, budget, load)?;
        match block_for(&blocks, serial) {
            Some(block) if block.ids.contains(serial) => visit(block).map(|()| true),
            _ => Ok(false),
        }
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

/// The only one of a page's `blocks` that can hold `serial`.
///
/// Blocks mostly hold about as many objects each, so it begins with a guess. Halving would wait for
/// memory at each step.
fn block_for(blocks: &[Block], serial: Serial) -> Option<&Block> {
    let (first, last) = (blocks.first()?.ids.first().0, blocks.last()?.ids.last().0);
    let share = serial.0.checked_sub(first)? as f64 / (last - first).max(1) as f64;
    let guess = ((share * blocks.len() as f64) as usize).min(blocks.len());
    let is_before = |block: &Block| block.ids.last() < serial;
    let (before, after) = blocks.split_at(guess);
    match before
        .iter()
        .rev()
        .take_while(|block| !is_before(block))
        .last()
    {
        None => after.iter().find(|block| !is_before(block)),
        found => found,
    }
}
