//! One change of names: a creation, a link, a renaming or a removal.

use crate::contents::Tick;
use crate::event::{Event, Verb};
use crate::fault::{Halfway, Surviving};
use crate::names::{Entry, FileId, Kind, Slot};

/// How much of a change of names.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Part {
    /// Of a [move](Relink::is_move), only the name that the file gets. Of any other change, all.
    NewName,
    Whole,
}

impl Part {
    pub(super) fn of(surviving: &Surviving) -> Option<Self> {
        match surviving {
            Surviving::Nothing | Surviving::Halfway(Halfway::NoTarget) => None,
            Surviving::Halfway(Halfway::BothNames) => Some(Self::NewName),
            _ => Some(Self::Whole),
        }
    }
}

/// An earlier change of names that every file system makes durable before a later one.
#[derive(Clone, Copy)]
pub(super) struct Need {
    pub tick: Tick,
    /// How much of the earlier change is needed, and by how much of the later one.
    pub of: Part,
    pub by: Part,
}

/// One change of names.
#[derive(Clone)]
pub(super) struct Relink {
    pub event: Event,
    /// What each slot holds afterwards. A rename's destination is the last.
    pub sets: Vec<(Slot, Option<Entry>)>,
    pub needs: Vec<Need>,
    /// If the change renames a file over another, the file that is renamed.
    pub replacement: Option<FileId>,
    /// If it takes a name from a file that had replaced another there, with no sync since, that other file.
    pub old_target: Option<Entry>,
    /// It replaces a name that has been made and synced since the file that it renames was last synced.
    pub has_new_target: bool,
    /// It is a move whose new name is durable, so that only the removal of the old name is left.
    pub is_linked: bool,
    /// A Plan lists its fate after those of the other changes, since a sync has covered it but for
    /// what few file systems do.
    pub is_listed_last: bool,
}

impl Relink {
    /// Whether it renames a file, and no directory, into another directory.
    pub(super) fn is_move(&self) -> bool {
        matches!(&self.sets[..], [(from, None), (to, Some(moved))]
            if from.directory != to.directory && moved.kind != Kind::Directory)
    }

    /// The least part of it that sets the slot at `index`.
    pub(super) fn part_for(&self, index: usize) -> Part {
        match self.is_move() && index == 0 {
            true => Part::Whole,
            false => Part::NewName,
        }
    }

    /// What it has yet to set.
    pub(super) fn open_sets(&self) -> &[(Slot, Option<Entry>)] {
        &self.sets[..self.sets.len() - usize::from(self.is_linked)]
    }

    /// The directory whose sync makes the change durable. Of a move, that is only its new name at first.
    fn directory(&self) -> FileId {
        let last = self.open_sets().last();
        last.expect("a change sets a slot").0.directory
    }

    /// Whether a sync of `directory` covers it, as far as [`directory`](Self::directory) says.
    pub(super) fn belongs_to(&self, directory: FileId) -> bool {
        let is_exchange = self.event.call == Verb::Exchange;
        self.directory() == directory || is_exchange && self.sets[0].0.directory == directory
    }

    /// The file that it names, and the directories that it changes.
    pub(super) fn files(&self) -> impl Iterator<Item = FileId> {
        (self.sets.iter().map(|(slot, _)| slot.directory)).chain(self.event.file)
    }

    pub(super) fn touches(&self, id: FileId) -> bool {
        self.files().any(|it| it == id)
    }
}
