//! One file: what reads show, what the medium holds, and the changes that lie between.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::blocks::Blocks;
use crate::bytes::Bytes;
use crate::event::{Event, Verb};
use crate::fault::{Effect, Halfway, Surviving};
use crate::image::{Image, PAGE_BYTES};
use crate::loss::Loss;
use crate::mode::Mode;
use crate::names::FileId;
use crate::operation::Scope;
use crate::path::Name;

/// The number of an operation on a disk, counting from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(pub usize);

impl Tick {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone)]
pub enum Edit {
    Write {
        offset: u64,
        bytes: Bytes,
    },
    Resize {
        length: u64,
    },
    /// It sets the permission bits and the owner.
    Chmod {
        mode: Mode,
    },
}

impl Edit {
    fn apply(&self, image: &mut Image) {
        match self {
            Self::Write { offset, bytes } => image.write_shared(bytes, *offset),
            Self::Resize { length } => image.set_length(*length),
            Self::Chmod { mode } => image.mode = *mode,
        }
    }

    /// The bytes that it covers, if it is a write.
    pub fn span(&self) -> Option<Range<u64>> {
        match self {
            Self::Write { offset, bytes } => Some(*offset..offset + bytes.length()),
            _ => None,
        }
    }

    fn is_whole_page(&self) -> bool {
        let page = PAGE_BYTES as u64;
        (self.span()).is_some_and(|span| span.start % page == 0 && span.end - span.start == page)
    }

    /// The effect that a summary counts when this edit is lost.
    pub(super) fn loss(&self) -> Effect {
        match self {
            Self::Write { .. } => Effect::LostWrite,
            Self::Resize { .. } => Effect::LostLength,
            Self::Chmod { .. } => Effect::LostEntry,
        }
    }

    pub(super) fn event(&self, id: FileId, name: &Name) -> Event {
        let (call, bytes) = match self {
            Self::Write { .. } => (Verb::Write, self.span()),
            Self::Resize { length } => (Verb::Truncate, Some(0..*length)),
            Self::Chmod { .. } => (Verb::Chmod, None),
        };
        Event {
            bytes,
            file: Some(id),
            ..Event::new(call, name)
        }
    }
}

/// An edit that no sync has covered.
#[derive(Clone)]
pub(super) struct Change {
    pub tick: Tick,
    pub edit: Edit,
    pub length_before: u64,
    /// As far as this, the pages that it reaches into had blocks already.
    pub in_place_until: u64,
    /// As for [a change of names](crate::relink::Relink::is_listed_last).
    pub is_listed_last: bool,
    /// The change has reached the medium, and stays in the list only so that edits apply in order.
    landed: bool,
}

impl Change {
    pub(super) fn grew(&self) -> bool {
        match &self.edit {
            Edit::Resize { length } => *length > self.length_before,
            edit => edit
                .span()
                .is_some_and(|span| span.end > self.length_before),
        }
    }

    /// Whether it is a write that takes no new block, and leaves the length as it is.
    pub(super) fn is_overwrite(&self) -> bool {
        let end = self.length_before.min(self.in_place_until);
        self.edit.span().is_some_and(|span| span.end <= end)
    }

    pub(super) fn is_in(&self, scope: &Scope) -> bool {
        match (scope, &self.edit, self.edit.span()) {
            (_, Edit::Chmod { .. }, _) => *scope == Scope::All,
            (Scope::Within(bytes), _, Some(span)) => {
                bytes.start <= span.start && span.end <= bytes.end
            }
            _ => true,
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct FileData {
    cache: Image,
    medium: Image,
    unsynced: Vec<Change>,
    /// The file came with this many bytes, of which it is not known whether any are holes.
    inherited: u64,
    /// The last cut, with the bytes that it has taken from the rest of a page. The disk may have them still.
    old_tail: Option<(Tick, u64, Arc<[u8]>)>,
    /// The cache shows bytes that a failed sync dropped.
    stale: bool,
    /// The bits that read back flipped, by offset.
    damage: BTreeMap<u64, u8>,
    /// No bit of it is ever flipped.
    pub is_spared: bool,
    /// It goes up whenever a change may have become durable.
    pub landings: u64,
    /// Each clone of this has one, so that it can be told whether any is alive.
    clones: Arc<()>,
}

impl FileData {
    /// A file that durably holds `image`.
    pub(super) fn holding(image: Image) -> Self {
        Self {
            cache: image.clone(),
            inherited: image.length(),
            medium: image,
            ..Self::default()
        }
    }

    /// What reads show, less any damage.
    pub(super) fn image(&self) -> &Image {
        &self.cache
    }

    /// What reads show.
    pub(super) fn damaged_image(&self) -> Image {
        let mut image = self.cache.clone();
        for &offset in self.damage.keys() {
            let mut byte = [0];
            let count = self.read(&mut byte, offset);
            image.write(&byte[..count], offset);
        }
        image
    }

    pub(super) fn length(&self) -> u64 {
        self.cache.length()
    }

    /// The last cut, if the bytes that it has taken from the rest of a page may be on the disk still.
    pub(super) fn uncleared_cut(&self) -> Option<Tick> {
        self.old_tail.as_ref().map(|(tick, ..)| *tick)
    }

    pub(super) fn durable_length(&self) -> u64 {
        self.medium.length()
    }

    pub(super) fn blocks(&self) -> &Blocks {
        self.cache.blocks()
    }

    pub(super) fn read(&self, buffer: &mut [u8], offset: u64) -> usize {
        let count = self.cache.read(buffer, offset);
        for (at, flipped) in self.damage.range(offset..offset + count as u64) {
            buffer[(at - offset) as usize] ^= flipped;
        }
        count
    }

    pub(super) fn edit(&mut self, tick: Tick, edit: Edit) {
        // A write of no bytes stands for a length that can survive alone.
        let is_length = edit.span().is_some_and(|it| it.is_empty());
        let length_before = if is_length { 0 } else { self.length() };
        let (replaced, end) = match (&edit, edit.span()) {
            (Edit::Resize { length }, _) => (*length..u64::MAX, *length),
            (_, Some(span)) => (span.clone(), span.end),
            _ => (0..0, 0),
        };
        let page = PAGE_BYTES as u64;
        let filled = self.blocks().end_before(end.next_multiple_of(page));
        let in_place_until = filled.max(self.inherited).next_multiple_of(page);
        if let Edit::Resize { length } = edit
            && length < length_before
        {
            self.inherited = self.inherited.min(length);
            let mut bytes = vec![0; (length.next_multiple_of(page) - length) as usize];
            self.cache.read(&mut bytes, length);
            self.old_tail = bytes
                .iter()
                .any(|&it| it != 0)
                .then(|| (tick, length, bytes.into()));
        }
        self.damage.retain(|at, _| !replaced.contains(at));
        edit.apply(&mut self.cache);
        self.unsynced.push(Change {
            tick,
            edit,
            length_before,
            in_place_until,
            is_listed_last: is_length,
            landed: false,
        });
    }

    pub(super) fn sync(&mut self, scope: &Scope, until: Tick) {
        self.land(|change| change.tick <= until && change.is_in(scope));
        let is_overlapped = self.unsynced.last().is_some_and(|it| it.tick > until);
        self.old_tail
            .take_if(|(_, offset, _)| *offset < self.cache.length() && !is_overlapped);
    }

    /// The chosen changes reach the medium.
    pub(super) fn land(&mut self, chosen: impl Fn(&Change) -> bool) {
        for change in &mut self.unsynced {
            change.landed |= chosen(change);
        }
        self.landings += 1;
        // A chmod and a write are unordered, so each waits only for earlier edits of its own sort.
        let mut is_held_up = [false; 2];
        let is_settled = !self.stale && self.unsynced.iter().all(|change| change.landed);
        // If the medium shares the cache's tree, a search compares crash states cheaply, but the next write
        // copies a branch. Without a search it is enough that the two trees share their pages.
        let shares_tree = is_settled
            && (Arc::strong_count(&self.clones) > 1
                || !self.unsynced.iter().all(|it| it.edit.is_whole_page()));
        self.unsynced.retain(|change| {
            let is_held_up =
                &mut is_held_up[usize::from(matches!(change.edit, Edit::Chmod { .. }))];
            *is_held_up |= !change.landed;
            if !*is_held_up && !shares_tree {
                change.edit.apply(&mut self.medium);
            }
            *is_held_up
        });
        if shares_tree {
            self.medium = self.cache.clone();
        }
    }

    pub(super) fn list_last(&mut self, chosen: impl Fn(&Change) -> bool) {
        for change in &mut self.unsynced {
            change.is_listed_last |= chosen(change);
        }
    }

    /// The changes that a crash could still undo, oldest first.
    pub(super) fn unsynced(&self) -> impl Iterator<Item = &Change> {
        self.unsynced.iter().filter(|change| !change.landed)
    }

    /// Drops for good the bytes that `loss` does not keep, though the cache goes on showing them.
    ///
    /// A length is not kept in the pages that a failed sync gives up, so it merely stays unsynced.
    pub(super) fn fail_sync(&mut self, loss: &Loss) {
        self.landings += 1;
        for change in std::mem::take(&mut self.unsynced) {
            let mut keep = |edit, landed| {
                self.unsynced.push(Change {
                    edit,
                    landed,
                    ..change
                });
            };
            let (pieces, keeps_length) = match loss.on(change.tick) {
                Surviving::Nothing if !change.landed => (&[][..], false),
                Surviving::Part { pieces, length } => (&pieces[..], length.is_some()),
                _ => {
                    keep(change.edit.clone(), true);
                    continue;
                }
            };
            let Edit::Write { offset, bytes } = &change.edit else {
                keep(change.edit.clone(), false);
                continue;
            };
            if change.grew() {
                let length = offset + bytes.length();
                keep(Edit::Resize { length }, keeps_length);
            }
            for piece in pieces {
                let (offset, bytes) = (piece.start, bytes.piece(*offset, piece));
                keep(Edit::Write { offset, bytes }, true);
            }
            self.stale = true;
        }
    }

    pub(super) fn lose_power(&mut self, loss: &Loss) {
        let old_tail = self.old_tail.take();
        if self.unsynced.is_empty() && !self.stale {
            return;
        }
        let is_uncleared = |tick| *loss.on(tick) == Surviving::Halfway(Halfway::OldTail);
        let surviving = |change: &Change| match change.landed && !is_uncleared(change.tick) {
            true => &Surviving::All,
            false => loss.on(change.tick),
        };
        let (changes, old_tail) = (
            std::mem::take(&mut self.unsynced),
            old_tail.filter(|it| is_uncleared(it.0)),
        );
        if !self.stale
            && old_tail.is_none()
            && changes.iter().all(|it| *surviving(it) == Surviving::All)
        {
            self.medium = self.cache.clone();
            return;
        }
        // The disk can hold bytes beyond the length, and a later length then shows them.
        let mut length = self.medium.length();
        if let Some((_, offset, bytes)) =
            old_tail.filter(|(cut, ..)| changes.iter().all(|it| it.tick != *cut))
        {
            self.medium.write(&bytes, offset);
        }
        for change in &changes {
            let span = change.edit.span().unwrap_or_default();
            match (surviving(change), &change.edit) {
                (Surviving::All, Edit::Resize { length: new }) if *new >= length => {}
                (Surviving::All, edit) => edit.apply(&mut self.medium),
                (Surviving::Halfway(_), Edit::Resize { length }) => {
                    self.medium
                        .set_length(length.next_multiple_of(PAGE_BYTES as u64));
                }
                (Surviving::Part { pieces, .. }, Edit::Write { bytes, .. }) => {
                    for piece in pieces {
                        self.medium
                            .write_shared(&bytes.piece(span.start, piece), piece.start);
                    }
                }
                (Surviving::Part { pieces, .. }, _) => {
                    for piece in pieces {
                        let zeros = &[0; PAGE_BYTES][..(piece.end - piece.start) as usize];
                        self.medium.write(zeros, piece.start);
                    }
                }
                _ => {}
            }
            length = match (surviving(change), &change.edit) {
                (Surviving::All | Surviving::Halfway(_), Edit::Resize { length }) => *length,
                // If an earlier cut is lost, this length can make the file shorter.
                (
                    Surviving::Part {
                        length: Some(own @ 1..),
                        ..
                    },
                    _,
                ) if !span.is_empty() => {
                    self.medium.set_length(*own);
                    *own
                }
                (surviving, _) => length.max(surviving.length(&span)),
            };
        }
        self.medium.set_length(length);
        self.cache = self.medium.clone();
        self.stale = false;
        self.damage.split_off(&self.medium.length());
    }

    pub(super) fn is_stale(&self) -> bool {
        self.stale
    }

    pub(super) fn drop_cache(&mut self) {
        if std::mem::take(&mut self.stale) {
            self.cache = self.medium.clone();
            for change in &self.unsynced {
                change.edit.apply(&mut self.cache);
            }
        }
    }

    pub(super) fn flip(&mut self, offset: u64, bits: u8) {
        let flipped = self.damage.remove(&offset).unwrap_or(0) ^ bits;
        if flipped != 0 {
            self.damage.insert(offset, flipped);
        }
    }

    /// Makes `bytes` appear at `offset`, as far as the file reaches.
    pub(super) fn overlay(&mut self, bytes: &[u8], offset: u64) {
        let mut shown = vec![0; bytes.len()];
        let count = self.read(&mut shown, offset);
        for ((at, shown), wanted) in (offset..).zip(&shown[..count]).zip(bytes) {
            self.flip(at, shown ^ wanted);
        }
    }

    pub(super) fn is_damaged(&self) -> bool {
        !self.damage.is_empty()
    }

    pub(super) fn heal(&mut self) {
        self.damage.clear();
    }
}
