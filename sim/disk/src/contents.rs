//! One file: what reads show, what the medium holds, and the changes that lie between.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::blocks::Blocks;
use crate::event::{Event, Verb};
use crate::fault::{Effect, Surviving};
use crate::image::{Image, Mode, PAGE_BYTES};
use crate::loss::Loss;
use crate::names::FileId;
use crate::operation::Scope;
use crate::path::Name;

/// The number of an operation on a disk, counting from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(pub usize);

impl Tick {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone)]
pub enum Edit {
    Write { offset: u64, bytes: Arc<[u8]> },
    Resize { length: u64 },
    Chmod { mode: Mode },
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
            Self::Write { offset, bytes } => Some(*offset..offset + bytes.len() as u64),
            _ => None,
        }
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
    /// It changes the file's length, or fills a hole in it.
    pub takes_room: bool,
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
    /// The cache shows bytes that a failed sync dropped.
    stale: bool,
    /// The bits that read back flipped, by offset.
    damage: BTreeMap<u64, u8>,
}

impl FileData {
    /// A file that durably holds `image`.
    pub(super) fn holding(image: Image) -> Self {
        Self {
            cache: image.clone(),
            medium: image,
            ..Self::default()
        }
    }

    /// What reads show, less any damage.
    pub(super) fn image(&self) -> &Image {
        &self.cache
    }

    pub(super) fn length(&self) -> u64 {
        self.cache.length()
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
        let length_before = self.length();
        let (replaced, takes_room) = match (&edit, edit.span()) {
            (Edit::Resize { length }, _) => (*length..u64::MAX, true),
            (_, Some(span)) => {
                let takes_room =
                    span.end > length_before || self.blocks().lacks_any(&span, PAGE_BYTES as u64);
                (span, takes_room)
            }
            _ => (0..0, false),
        };
        self.damage.retain(|at, _| !replaced.contains(at));
        edit.apply(&mut self.cache);
        self.unsynced.push(Change {
            tick,
            edit,
            length_before,
            takes_room,
            landed: false,
        });
    }

    pub(super) fn sync(&mut self, scope: &Scope) {
        self.land(|change| change.is_in(scope));
    }

    /// The chosen changes reach the medium.
    pub(super) fn land(&mut self, chosen: impl Fn(&Change) -> bool) {
        for change in &mut self.unsynced {
            change.landed |= chosen(change);
        }
        // A chmod and a write are unordered, so each waits only for earlier edits of its own sort.
        let mut is_held_up = [false; 2];
        let is_settled = !self.stale && self.unsynced.iter().all(|change| change.landed);
        self.unsynced.retain(|change| {
            let is_held_up =
                &mut is_held_up[usize::from(matches!(change.edit, Edit::Chmod { .. }))];
            *is_held_up |= !change.landed;
            if !*is_held_up && !is_settled {
                change.edit.apply(&mut self.medium);
            }
            *is_held_up
        });
        if is_settled {
            self.medium = self.cache.clone();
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
                Surviving::Part {
                    pieces,
                    keeps_length,
                } => (&pieces[..], *keeps_length),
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
                let length = offset + bytes.len() as u64;
                keep(Edit::Resize { length }, keeps_length);
            }
            for piece in pieces {
                let within = (piece.start - offset) as usize..(piece.end - offset) as usize;
                let (offset, bytes) = (piece.start, bytes[within].into());
                keep(Edit::Write { offset, bytes }, true);
            }
            self.stale = true;
        }
    }

    pub(super) fn lose_power(&mut self, loss: &Loss) {
        if self.unsynced.is_empty() && !self.stale {
            return;
        }
        self.fail_sync(loss);
        let count = self.unsynced.len();
        self.unsynced.retain(|change| change.landed);
        self.stale |= self.unsynced.len() < count;
        self.land(|_| true);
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
