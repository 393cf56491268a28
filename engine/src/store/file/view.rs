//! What readers see: the last checkpoint, and the commits and deletes since.

use std::collections::BTreeMap;

use super::block::Block;
use super::codec::Extent;
use super::device::Device;
use super::header::{DATA_START, Header};
use super::ids::{IdSet, Serial};
use super::space::{Geometry, Segment};
use super::table::{Manifest, Page, entry_bytes};
use crate::Result;
use crate::store::Usage;

pub(super) struct View {
    pub header: Header,
    pub manifest: Manifest,
    /// Where the manifest is.
    manifest_pieces: Vec<Extent>,
    /// The blocks committed since the checkpoint, by their first serial.
    pub recent: BTreeMap<Serial, Block>,
    /// The commits since the checkpoint that are stored outside the journal.
    large_commits: Vec<Extent>,
    /// Objects that are deleted, although the table or `recent` still lists them.
    pub dead: IdSet,
    /// The objects, and their bytes, that the table and `recent` list.
    listed: Tally,
    /// The bytes of the blocks in `recent`.
    recent_bytes: u64,
    /// The bytes of the header, the manifest and the table.
    overhead_bytes: u64,
    /// How much of the segments it would take to write the manifest and the table again.
    table_room_bytes: u64,
    /// How much more than their length the blocks in the journal will take once they are moved out.
    pub journal_slack_bytes: u64,
    /// The objects that `recent` lists.
    recent_objects: u64,
}

#[derive(Default)]
struct Tally {
    objects: u64,
    bytes: u64,
}

impl Tally {
    fn add(&mut self, objects: u64, bytes: u64) {
        self.objects = self.objects.saturating_add(objects);
        self.bytes = self.bytes.saturating_add(bytes);
    }
}

impl View {
    pub(super) fn new(header: Header, manifest: Manifest, manifest_pieces: Vec<Extent>) -> Self {
        let mut listed = Tally::default();
        let manifest_bytes: u64 = manifest_pieces.iter().map(|piece| piece.length).sum();
        let mut overhead_bytes = DATA_START + manifest_bytes;
        // The next may be longer, and in pieces.
        let mut table_room_bytes = 2 * manifest_bytes;
        for page in &manifest.pages {
            listed.add(page.objects, page.live_bytes);
            overhead_bytes = overhead_bytes.saturating_add(page.extent.length);
            let room = manifest.geometry.room_for(page.extent.length);
            table_room_bytes = table_room_bytes.saturating_add(room);
        }
        Self {
            header,
            manifest,
            manifest_pieces,
            table_room_bytes,
            recent: BTreeMap::new(),
            large_commits: Vec::new(),
            dead: IdSet::default(),
            listed,
            recent_bytes: 0,
            overhead_bytes,
            journal_slack_bytes: 0,
            recent_objects: 0,
        }
    }

    pub(super) fn add(&mut self, blocks: Vec<Block>, large_commit: Option<Extent>) {
        for block in blocks {
            self.listed.add(block.ids.count(), block.live_bytes());
            self.recent_bytes = self.recent_bytes.saturating_add(block.extent.length);
            self.recent_objects = self.recent_objects.saturating_add(block.ids.count());
            if self.manifest.journal.contains(&block.extent.offset) {
                let slack = self.manifest.geometry.slack(block.extent.length);
                self.journal_slack_bytes = self.journal_slack_bytes.saturating_add(slack);
            }
            self.recent.insert(block.ids.first(), block);
        }
        self.large_commits.extend(large_commit);
    }

    /// Takes segments of another size. `pages` are those of the table, summed up for that size.
    pub(super) fn divide(&mut self, geometry: Geometry, pages: Vec<Page>) {
        let manifest = Manifest {
            geometry,
            pages,
            ..self.manifest.clone()
        };
        let divided = Self::new(self.header, manifest, self.manifest_pieces.clone());
        let before = std::mem::replace(self, divided);
        self.add(before.recent.into_values().collect(), None);
        (self.large_commits, self.dead) = (before.large_commits, before.dead);
    }

    /// Where the manifest is, and the commits that are outside the journal.
    pub(super) fn records(&self) -> impl Iterator<Item = &Extent> {
        self.manifest_pieces.iter().chain(&self.large_commits)
    }

    pub(super) fn recent_block(&self, serial: Serial) -> Option<&Block> {
        let (_, block) = self.recent.range(..=serial).next_back()?;
        block.ids.contains(serial).then_some(block)
    }

    /// Calls `visit` with every block, the table's in order and then the recent ones.
    pub(super) fn for_each_block(
        &self,
        device: &Device,
        mut visit: impl FnMut(&Block) -> Result<()>,
    ) -> Result<()> {
        for page in &self.manifest.pages {
            page.load(device)?.iter().try_for_each(&mut visit)?;
        }
        self.recent.values().try_for_each(visit)
    }

    /// The segments that hold anything which recovery could need. Some come more than once.
    pub(super) fn segments_in_use(&self) -> impl Iterator<Item = Segment> {
        let Manifest {
            geometry,
            journal,
            pages,
            ..
        } = &self.manifest;
        let extents = (pages.iter().map(|page| &page.extent))
            .chain(self.recent.values().map(|block| &block.extent))
            .chain(self.records());
        let spans = extents.map(Extent::span).chain([journal.clone()]);
        let of_blocks = pages.iter().flat_map(|page| &page.segments);
        let segments = spans.flat_map(|span| geometry.segments(span));
        segments.chain(of_blocks.map(|&(segment, _)| segment))
    }

    /// An estimate, which takes the dead to be of average size.
    fn dead_bytes(&self) -> u64 {
        let Tally { objects, bytes } = self.listed;
        let dead = u128::from(self.dead.count().min(objects));
        (u128::from(bytes) * dead / u128::from(objects.max(1))) as u64
    }

    pub(super) fn live_bytes(&self) -> u64 {
        self.listed.bytes - self.dead_bytes()
    }

    pub(super) fn live_objects(&self) -> u64 {
        self.listed.objects.saturating_sub(self.dead.count())
    }

    /// About how much room the next checkpoint's manifest and table take, at most.
    pub(super) fn table_bytes(&self) -> u64 {
        let recent = entry_bytes(self.recent.len(), self.recent_objects);
        self.table_room_bytes.saturating_add(recent)
    }

    /// How much has been written, or deleted if that is more, since the checkpoint.
    pub(super) fn churn_bytes(&self) -> u64 {
        self.recent_bytes.max(self.dead_bytes())
    }

    pub(super) fn usage(&self, total_bytes: u64) -> Usage {
        self.usage_with(self.live_objects(), self.live_bytes(), total_bytes)
    }

    pub(super) fn usage_with(&self, objects: u64, live_bytes: u64, total_bytes: u64) -> Usage {
        let needed = live_bytes.saturating_add(self.overhead_bytes);
        Usage {
            objects,
            live_bytes,
            free_bytes: total_bytes.saturating_sub(needed),
            total_bytes,
        }
    }
}
