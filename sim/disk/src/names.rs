//! The directories: the names that are visible, those that are durable, and the changes between.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::contents::Tick;
use crate::event::{Event, Verb};
use crate::path::Name;

/// Tells files, directories and symbolic links apart, whatever their names. The default is the root.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    #[default]
    Directory,
    File,
    Symlink,
}

/// What a name leads to. The default is the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    pub id: FileId,
    pub kind: Kind,
}

/// A name in a directory. It stays the same one when the directory is renamed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub directory: FileId,
    pub name: Arc<[u8]>,
}

impl Slot {
    pub fn new(directory: FileId, name: &[u8]) -> Self {
        let name = name.into();
        Self { directory, name }
    }
}

/// One atomic change of names.
pub(super) struct Relink {
    pub event: Event,
    /// What each slot holds afterwards. A rename's destination is the last.
    pub sets: Vec<(Slot, Option<Entry>)>,
    /// The earlier changes of names that every file system makes durable before this one.
    pub needs: Vec<Tick>,
    /// If the change renames a file over another, the file that is renamed.
    pub replacement: Option<FileId>,
}

impl Relink {
    fn apply(&self, entries: &mut BTreeMap<Slot, Entry>) {
        for (slot, entry) in &self.sets {
            match entry {
                Some(entry) => entries.insert(slot.clone(), *entry),
                None => entries.remove(slot),
            };
        }
    }

    /// Whether a sync of `directory` covers it. A rename belongs to its destination.
    pub(super) fn belongs_to(&self, directory: FileId) -> bool {
        let is_renaming = self.event.call == Verb::Rename;
        let mut sets = self.sets.iter().skip(is_renaming.into());
        sets.any(|(slot, _)| slot.directory == directory)
    }

    pub(super) fn touches(&self, id: FileId) -> bool {
        self.event.file == Some(id) || self.sets.iter().any(|(slot, _)| slot.directory == id)
    }
}

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: BTreeMap<Slot, Entry>,
    durable: BTreeMap<Slot, Entry>,
    unsynced: Vec<Arc<Relink>>,
    /// The latest unsynced change to each slot.
    latest: BTreeMap<Slot, Tick>,
    latest_directory_move: Tick,
}

impl Names {
    /// Directories in which all that is now visible is durable.
    pub(super) fn fork(&self) -> Self {
        Self {
            visible: self.visible.clone(),
            durable: self.visible.clone(),
            ..Self::default()
        }
    }

    /// Adds a name that is durable from the start.
    pub(super) fn install(&mut self, slot: Slot, entry: Entry) {
        self.durable.insert(slot.clone(), entry);
        self.visible.insert(slot, entry);
    }

    pub(super) fn get(&self, slot: &Slot) -> Option<Entry> {
        self.visible.get(slot).copied()
    }

    pub(super) fn children(&self, directory: FileId) -> impl Iterator<Item = (&Slot, &Entry)> {
        within(&self.visible, directory)
    }

    /// Each path from the root, with a directory ahead of what is in it.
    pub(super) fn walk(&self) -> Vec<(Name, Entry)> {
        let (mut found, mut next) = (vec![(Name::default(), Entry::default())], 0);
        while let Some((path, entry)) = found.get(next).cloned() {
            let children = self.children(entry.id);
            found.extend(children.map(|(slot, entry)| (path.join(&slot.name), *entry)));
            next += 1;
        }
        found
    }

    /// The entry of each visible name. A file with two names comes twice.
    pub(super) fn entries(&self) -> impl Iterator<Item = Entry> {
        self.visible.values().copied()
    }

    /// What has a name, or could have one after a power failure.
    pub(super) fn reachable(&self) -> BTreeSet<FileId> {
        let sets = self.unsynced.iter().flat_map(|relink| &relink.sets);
        let linked = sets.filter_map(|(_, entry)| entry.as_ref());
        let entries = self.durable.values().chain(linked);
        (entries.map(|entry| entry.id).chain([FileId::default()])).collect()
    }

    pub(super) fn relink(&mut self, event: Event, sets: Vec<(Slot, Option<Entry>)>) {
        let mut needs = Vec::new();
        let is_set = |old: &Entry| sets.iter().any(|(_, new)| *new == Some(*old));
        for (slot, _) in &sets {
            needs.extend(self.latest.insert(slot.clone(), event.tick));
            match self.get(slot).filter(|old| old.kind == Kind::Directory) {
                // Moves of directories keep their order, or one could end up inside itself.
                Some(moved) if is_set(&moved) => {
                    needs.push(std::mem::replace(
                        &mut self.latest_directory_move,
                        event.tick,
                    ));
                }
                Some(gone) => needs.extend(within(&self.latest, gone.id).map(|(_, tick)| *tick)),
                None => {}
            }
        }
        needs.retain(|&tick| tick < event.tick);
        let replacement = match &sets[..] {
            [(_, None), (to, Some(moved))] | [(to, Some(moved))] => self.get(to).map(|_| moved.id),
            _ => None,
        };
        let relink = Relink {
            event,
            sets,
            needs,
            replacement,
        };
        relink.apply(&mut self.visible);
        self.unsynced.push(Arc::new(relink));
    }

    /// The unsynced changes, oldest first.
    pub(super) fn unsynced(&self) -> &[Arc<Relink>] {
        &self.unsynced
    }

    /// Makes the chosen changes durable, with the earlier ones that they need, and returns them all.
    pub(super) fn land(&mut self, chosen: impl Fn(&Relink) -> bool) -> Vec<Arc<Relink>> {
        let (mut landing, mut needed) = (Vec::new(), BTreeSet::<Tick>::new());
        for relink in std::mem::take(&mut self.unsynced).into_iter().rev() {
            if needed.remove(&relink.event.tick) || chosen(&relink) {
                needed.extend(&relink.needs);
                landing.push(relink);
            } else {
                self.unsynced.push(relink);
            }
        }
        self.unsynced.reverse();
        landing.reverse();
        for relink in &landing {
            relink.apply(&mut self.durable);
            for (slot, _) in &relink.sets {
                if self.latest.get(slot) == Some(&relink.event.tick) {
                    self.latest.remove(slot);
                }
            }
        }
        landing
    }

    /// Undoes every unsynced change. A lost directory takes its contents along.
    pub(super) fn revert(&mut self) {
        if !self.unsynced.is_empty() {
            self.visible = std::mem::take(&mut self.durable);
            let reached = BTreeSet::from_iter(self.walk().into_iter().map(|(_, entry)| entry.id));
            (self.visible).retain(|slot, _| reached.contains(&slot.directory));
            *self = self.fork();
        }
    }
}

fn within<T>(slots: &BTreeMap<Slot, T>, directory: FileId) -> impl Iterator<Item = (&Slot, &T)> {
    let slots = slots.range(Slot::new(directory, b"")..);
    slots.take_while(move |(slot, _)| slot.directory == directory)
}
