//! The next object table: the last one, plus what is recent, less what is dead.
//!
//! One pass in order of serial writes the pages that change, and repacks the blocks that lie in the
//! segments being emptied. It holds one block and one page at a time.

use super::block::{Block, Draft};
use super::checkpoint::Layout;
use super::compaction::Victims;
use super::device::damaged;
use super::ids::{IdSet, Serial};
use super::probes;
use super::shared::Shared;
use super::space::{Appender, Stream};
use super::table::Page;
use super::view::View;
use crate::Result;

pub(super) struct Rewrite<'a, 'b> {
    shared: &'a Shared,
    view: &'a View,
    victims: &'a Victims,
    layout: Layout,
    /// Serials that a later commit may add, and that no block may therefore enclose.
    unpublished: &'a IdSet,
    appender: &'a mut Appender<'b>,
    /// The highest serial so far.
    last: Serial,
    /// The block that moved objects are going into.
    draft: Draft,
    /// The page that is being filled, and its encoding.
    blocks: Vec<Block>,
    encoded: Vec<u8>,
    pages: Vec<Page>,
    moved: bool,
}

impl<'a, 'b> Rewrite<'a, 'b> {
    pub(super) fn new(
        shared: &'a Shared,
        view: &'a View,
        (victims, layout): (&'a Victims, Layout),
        unpublished: &'a IdSet,
        appender: &'a mut Appender<'b>,
    ) -> Self {
        Self {
            shared,
            view,
            victims,
            layout,
            unpublished,
            appender,
            last: Serial::default(),
            draft: Draft::default(),
            blocks: Vec::new(),
            encoded: Vec::new(),
            pages: Vec::new(),
            moved: false,
        }
    }

    /// Returns the pages, and whether any object moved.
    pub(super) fn run(mut self) -> Result<(Vec<Page>, bool)> {
        let view = self.view;
        let mut recent = view.recent.values().peekable();
        for (page, span) in view.manifest.page_spans() {
            let gains = recent.peek().is_some_and(|new| new.ids.first() < span.end);
            let loses = view.dead.range(span.clone()).next().is_some();
            if !(gains || loses || self.must_move(page) || self.can_absorb(page)) {
                self.finish_draft()?;
                self.finish_page()?;
                self.pages.push(page.clone());
                continue;
            }
            for block in page.load(&self.shared.device)? {
                while let Some(new) = recent.next_if(|new| new.ids.first() < block.ids.first()) {
                    self.add(new)?;
                }
                self.add(&block)?;
            }
            while let Some(new) = recent.next_if(|new| new.ids.first() < span.end) {
                self.add(new)?;
            }
        }
        recent.try_for_each(|new| self.add(new))?;
        self.finish_draft()?;
        self.finish_page()?;
        Ok((self.pages, self.moved))
    }

    fn must_move(&self, page: &Page) -> bool {
        let own = self.view.manifest.geometry.segments(page.extent.span());
        let mut segments = own.chain(page.segments.iter().map(|&(segment, _)| segment));
        self.layout != Layout::Mixed || segments.any(|segment| self.victims.contains(&segment))
    }

    /// Pages only shrink, so they have to be merged where they can be.
    fn can_absorb(&self, page: &Page) -> bool {
        let together = self.encoded.len() as u64 + page.extent.length;
        !self.blocks.is_empty() && together <= self.page_bytes()
    }

    /// A page should fit in one segment, with the entry that fills it. On a full disk the free
    /// segments may all lie apart, and no commit could be made if the table had no place.
    fn page_bytes(&self) -> u64 {
        let segment_bytes = self.view.manifest.geometry.segment_bytes();
        self.shared.options.page_bytes.min(segment_bytes / 2)
    }

    fn add(&mut self, block: &Block) -> Result<()> {
        let Some(block) = block.without(&self.view.dead) else {
            return Ok(());
        };
        if std::mem::replace(&mut self.last, block.ids.last()) >= block.ids.first() {
            let how = "shares its ids with another";
            return Err(damaged("a block of objects", block.extent.offset, how));
        }
        let block_bytes = self.shared.options.block_bytes;
        let mut segments = self.view.manifest.geometry.segments(block.extent.span());
        // Blocks only shrink too. One that fits beside a moved neighbour joins it, if there is room
        // to spare for the hole that it leaves.
        if segments.any(|segment| self.victims.contains(&segment))
            || self.layout == Layout::Mixed && self.draft.has_room(block.live_bytes(), block_bytes)
        {
            match block.load(&self.shared.device) {
                Ok(bytes) => return self.repack(&block, &bytes),
                // A copy would give damaged bytes a good checksum, so they stay where they are.
                Err(error) if error.is_corruption() => {}
                Err(error) => return Err(error),
            }
        }
        self.finish_draft()?;
        self.list(block)
    }

    fn repack(&mut self, block: &Block, bytes: &[u8]) -> Result<()> {
        let block_bytes = self.shared.options.block_bytes;
        let gap = self.draft.ids.last()..block.ids.first();
        if self.unpublished.range(gap).next().is_some() {
            self.finish_draft()?;
        }
        for (serial, object) in block.live_objects(bytes)? {
            if !self.draft.has_room(object.len() as u64, block_bytes) {
                self.finish_draft()?;
            }
            self.draft.push(serial, object);
        }
        if !self.view.manifest.journal.contains(&block.extent.offset) {
            self.shared.hooks.reach(probes::OBJECTS_MOVED);
        }
        self.moved = true;
        Ok(())
    }

    fn finish_draft(&mut self) -> Result<()> {
        if self.draft.ids.is_empty() {
            return Ok(());
        }
        let extent = match self.layout {
            Layout::Packed => self.appender.append_packed(&self.draft.bytes)?,
            _ => self.appender.append(&self.draft.bytes, Stream::Main)?,
        };
        let block = self.draft.placed(extent);
        self.draft.bytes.clear();
        self.draft.ids = Default::default();
        self.list(block)
    }

    fn list(&mut self, block: Block) -> Result<()> {
        block.encode(&mut self.encoded);
        self.blocks.push(block);
        if self.encoded.len() as u64 >= self.page_bytes() {
            self.finish_page()?;
        }
        Ok(())
    }

    fn finish_page(&mut self) -> Result<()> {
        if !self.blocks.is_empty() {
            let extent = self
                .appender
                .append(&self.encoded, self.layout.of_table())?;
            let page = Page::new(extent, &self.blocks, self.view.manifest.geometry);
            self.pages.push(page);
            self.blocks.clear();
            self.encoded.clear();
        }
        Ok(())
    }
}
