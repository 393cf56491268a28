//! The sizes of the largest objects, which decide how much room one removal can take.
//!
//! They are not stored. A writer follows its own commits, and finds the older objects in the table.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::block::Block;
use super::ids::{IdList, Serial};
use super::shared::Shared;
use super::writer::Writer;

/// How many objects are remembered, which is more than a path through any tree has.
const KEPT: usize = 128;
/// The most pages of the table that one search reads. Those that list the most bytes come first.
const SEARCHED_PAGES: usize = 64;

#[derive(Default)]
pub(super) struct Largest {
    objects: BTreeMap<Serial, u64>,
    /// The same objects, longest first.
    ranked: Vec<(u64, Serial)>,
    is_searched: bool,
    /// Some large objects were left out, so the table is searched again when few of these remain.
    is_partial: bool,
}

/// Garbage that the reserve need not cover, since no removal will copy it.
#[derive(Default)]
pub(super) struct Freed {
    /// The large objects among it, ascending.
    large: Vec<Serial>,
    pub objects: u64,
    pub bytes: u64,
}

impl Largest {
    /// The lengths of the committed objects that count as large, longest first, but for `freed`.
    pub(super) fn lengths_without(&self, freed: &Freed) -> impl Iterator<Item = u64> {
        let kept = (self.ranked.iter()).filter(|it| freed.large.binary_search(&it.1).is_err());
        kept.map(|&(bytes, _)| bytes)
    }

    pub(super) fn longest_bytes(&self) -> u64 {
        self.ranked.first().map_or(0, |&(bytes, _)| bytes)
    }

    /// What is known of `garbage` without reading it.
    pub(super) fn freed_by(&self, garbage: &IdList) -> Freed {
        let mut freed = Freed::default();
        if !self.objects.is_empty() {
            for (&serial, bytes) in garbage
                .iter()
                .filter_map(|it| self.objects.get_key_value(&it))
            {
                freed.large.push(serial);
                freed.objects += 1;
                freed.bytes += bytes;
            }
        }
        freed
    }

    /// Takes note of a commit.
    pub(super) fn follow(&mut self, shared: &Shared, blocks: &[Block], garbage: &IdList) {
        let freed = self.freed_by(garbage);
        let mut has_changed = freed.objects > 0;
        for serial in &freed.large {
            self.objects.remove(serial);
        }
        for block in blocks {
            has_changed |= self.add(shared, block);
        }
        if has_changed {
            self.is_searched &= !self.is_partial || self.objects.len() >= KEPT / 2;
            self.rank();
        }
    }

    /// Returns whether the block is one large object.
    fn add(&mut self, shared: &Shared, block: &Block) -> bool {
        let is_large = block.extent.length > shared.options.large_bytes() && block.ids.count() == 1;
        if is_large {
            self.objects.insert(block.ids.first(), block.live_bytes());
        }
        is_large
    }

    fn rank(&mut self) {
        let mut ranked = Vec::from_iter(self.objects.iter().map(|(&id, &bytes)| (bytes, id)));
        ranked.sort_unstable_by_key(|&object| Reverse(object));
        for (_, serial) in ranked.drain(KEPT.min(ranked.len())..) {
            self.objects.remove(&serial);
            self.is_partial = true;
        }
        self.ranked = ranked;
    }
}

impl Writer {
    /// Searches the table, unless that has been done. A small commit that stays in the journal takes
    /// none of the reserve, so it need not call this.
    pub(super) fn find_largest(&mut self, shared: &Shared) {
        if self.largest.is_searched {
            return;
        }
        let view = shared.view();
        let mut pages = Vec::from_iter(&view.manifest.pages);
        pages.retain(|page| page.live_bytes > shared.options.large_bytes());
        pages.sort_by_key(|page| Reverse(page.live_bytes));
        let mut found = Largest {
            is_searched: true,
            is_partial: false,
            ..std::mem::take(&mut self.largest)
        };
        let mut blocks = Vec::from_iter(view.recent.values().cloned());
        for page in pages.into_iter().take(SEARCHED_PAGES) {
            // A page that cannot be read is reported by whoever needs its objects.
            match page.load(&shared.device) {
                Ok(listed) => blocks.extend(listed),
                Err(error) => found.is_searched &= error.is_corruption(),
            }
        }
        for block in blocks {
            let serial = block.ids.first();
            if !view.dead.contains(serial) && !self.condemned.contains(serial) {
                found.add(shared, &block);
            }
        }
        found.rank();
        self.largest = found;
    }
}
