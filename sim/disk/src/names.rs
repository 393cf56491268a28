//! The directories: the names that are visible, those that are durable, and the changes between.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::contents::Tick;
use crate::event::Event;
use crate::fault::{Halfway, Surviving};
use crate::loss::Loss;
use crate::path::Name;
use crate::relink::{Need, Part, Relink};

/// Tells files, directories and symbolic links apart, whatever their names. The default is the root.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct FileId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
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
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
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

fn set(entries: &mut BTreeMap<Slot, Entry>, (slot, entry): &(Slot, Option<Entry>)) {
    match entry {
        Some(entry) => entries.insert(slot.clone(), *entry),
        None => entries.remove(slot),
    };
}

#[derive(Clone, Default)]
pub(super) struct Names {
    visible: BTreeMap<Slot, Entry>,
    durable: BTreeMap<Slot, Entry>,
    unsynced: Vec<Arc<Relink>>,
    /// The latest unsynced change to each slot, and the part of that change which sets the slot.
    latest: BTreeMap<Slot, (Tick, Part)>,
    latest_directory_move: Tick,
    /// The files that a renaming has replaced, until the directory is synced.
    replaced: BTreeMap<Slot, Entry>,
    /// Since all was last durable, the names that have been set, and when each file was synced.
    named: BTreeSet<Slot>,
    synced_at: BTreeMap<FileId, Tick>,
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
        let replaced =
            (self.unsynced.iter().flat_map(|it| &it.old_target)).chain(self.replaced.values());
        let entries = self.durable.values().chain(linked).chain(replaced);
        (entries.map(|entry| entry.id).chain([FileId::default()])).collect()
    }

    pub(super) fn relink(&mut self, event: Event, sets: Vec<(Slot, Option<Entry>)>) {
        let replacement = match &sets[..] {
            [(_, None), (to, Some(moved))] | [(to, Some(moved))] => self.get(to).map(|_| moved.id),
            _ => None,
        };
        let (tick, mut needs) = (event.tick, Vec::new());
        let (first, last) = (&sets[0], &sets[sets.len() - 1]);
        let old_target = self.replaced.remove(&first.0).filter(|_| first.1.is_none());
        let target = self
            .get(&last.0)
            .filter(|it| replacement.is_some() && it.kind != Kind::Directory);
        let synced_at = |id| self.synced_at.get(&id);
        let has_new_target = target.zip(replacement).is_some_and(|(target, moved)| {
            self.named.contains(&last.0)
                && synced_at(moved) < synced_at(target.id).max(synced_at(last.0.directory))
        });
        if let Some(target) = target {
            self.replaced.entry(last.0.clone()).or_insert(target);
        }
        let relink = Relink {
            event,
            sets,
            needs: Vec::new(),
            replacement,
            old_target,
            has_new_target,
            is_linked: false,
            is_listed_last: false,
        };
        let is_set = |old: &Entry| relink.sets.iter().any(|(_, new)| *new == Some(*old));
        for (index, (slot, _)) in relink.sets.iter().enumerate() {
            let by = relink.part_for(index);
            let mut earlier = Vec::from_iter(self.latest.insert(slot.clone(), (tick, by)));
            match self.get(slot).filter(|old| old.kind == Kind::Directory) {
                // Moves of directories keep their order, or one could end up inside itself.
                Some(moved) if is_set(&moved) => {
                    let last = std::mem::replace(&mut self.latest_directory_move, tick);
                    earlier.push((last, Part::Whole));
                }
                Some(gone) => earlier.extend(within(&self.latest, gone.id).map(|(_, it)| *it)),
                None => {}
            }
            needs.extend(earlier.into_iter().map(|(tick, of)| Need { tick, of, by }));
        }
        needs.retain(|need| need.tick < tick);
        for change @ (slot, entry) in &relink.sets {
            set(&mut self.visible, change);
            match entry {
                Some(_) => self.named.insert(slot.clone()),
                None => self.named.remove(slot),
            };
        }
        self.unsynced.push(Arc::new(Relink { needs, ..relink }));
    }

    /// The unsynced changes, oldest first.
    pub(super) fn unsynced(&self) -> &[Arc<Relink>] {
        &self.unsynced
    }

    /// Makes the chosen changes durable, with the earlier ones that they need.
    pub(super) fn land(&mut self, chosen: impl Fn(&Relink) -> bool) {
        self.land_parts(|relink| chosen(relink).then_some(Part::Whole));
    }

    /// What a sync of `id` does to names on every file system, which is nothing unless it is a directory.
    /// It began at `tick`.
    pub(super) fn sync(&mut self, Entry { id, kind }: Entry, tick: Tick) {
        self.synced_at.insert(id, tick);
        if kind == Kind::Directory {
            self.replaced.retain(|slot, _| slot.directory != id);
            self.land_parts(|relink| match relink.is_linked {
                _ if relink.event.tick > tick => None,
                true => relink.belongs_to(id).then_some(Part::Whole),
                false => relink.belongs_to(id).then_some(Part::NewName),
            });
        }
    }

    pub(super) fn sync_everything(&mut self) {
        self.land(|_| true);
        (self.replaced, self.named, self.synced_at) = Default::default();
    }

    /// The directories in which `id` has a name.
    pub(super) fn homes(&self, id: FileId) -> impl Iterator<Item = FileId> {
        let names = self.visible.iter().filter(move |(_, entry)| entry.id == id);
        names.map(|(slot, _)| slot.directory)
    }

    /// As [`land`](Self::land), for a part of each change.
    pub(super) fn land_parts(&mut self, chosen: impl Fn(&Relink) -> Option<Part>) {
        // `None` is for a change that only the removal of a moved file's old name needs.
        let (mut landing, mut needed) = (Vec::new(), BTreeMap::<Tick, Option<Part>>::new());
        for mut relink in std::mem::take(&mut self.unsynced).into_iter().rev() {
            let need = needed.remove(&relink.event.tick);
            let part = need.flatten().max(chosen(&relink));
            let part = part.map(|part| if relink.is_move() { part } else { Part::Whole });
            if part.is_none() && need.is_none() {
                self.unsynced.push(relink);
                continue;
            }
            for need in &relink.needs {
                let needed = needed.entry(need.tick).or_default();
                *needed = (*needed).max((Some(need.by) <= part).then_some(need.of));
            }
            landing.extend(part.map(|part| (Arc::clone(&relink), part)));
            if part != Some(Part::Whole) {
                let rest = Arc::make_mut(&mut relink);
                (rest.is_linked, rest.is_listed_last) = (rest.is_linked || part.is_some(), true);
                self.unsynced.push(relink);
            }
        }
        self.unsynced.reverse();
        for (relink, part) in landing.into_iter().rev() {
            for (index, change @ (slot, _)) in relink.open_sets().iter().enumerate() {
                if relink.part_for(index) <= part {
                    set(&mut self.durable, change);
                    if self
                        .latest
                        .get(slot)
                        .is_some_and(|it| it.0 == relink.event.tick)
                    {
                        self.latest.remove(slot);
                    }
                }
            }
        }
    }

    /// Has a Plan list every unsynced change last. Of those for which that is new, it returns the
    /// renamings over another file, each with the file that is renamed.
    pub(super) fn list_all_last(&mut self) -> Vec<(Tick, FileId)> {
        let new = self.unsynced.iter_mut().filter(|it| !it.is_listed_last);
        let marked = new.map(Arc::make_mut).filter_map(|relink| {
            relink.is_listed_last = true;
            Some((relink.event.tick, relink.replacement?))
        });
        marked.collect()
    }

    /// Undoes what `loss` takes of the unsynced changes. A lost directory takes its contents along.
    pub(super) fn lose_power(&mut self, loss: &Loss) {
        let has_changes = !self.unsynced.is_empty();
        for relink in &mut self.unsynced {
            match loss.on(relink.event.tick) {
                Surviving::Halfway(Halfway::OldTarget) => {
                    Arc::make_mut(relink).sets[0].1 = relink.old_target
                }
                Surviving::Halfway(Halfway::NoTarget) => {
                    let Relink { sets, needs, .. } = Arc::make_mut(relink);
                    *sets = vec![(sets[1].0.clone(), None)];
                    needs.retain(|need| need.by == Part::NewName);
                }
                _ => {}
            }
        }
        self.land_parts(|relink| match loss.on(relink.event.tick) {
            Surviving::Halfway(Halfway::NoTarget) => Some(Part::Whole),
            surviving => Part::of(surviving),
        });
        if has_changes {
            self.visible = std::mem::take(&mut self.durable);
            let reached = BTreeSet::from_iter(self.walk().into_iter().map(|(_, entry)| entry.id));
            (self.visible).retain(|slot, _| reached.contains(&slot.directory));
            *self = self.fork();
        }
        self.sync_everything();
    }
}

fn within<T>(slots: &BTreeMap<Slot, T>, directory: FileId) -> impl Iterator<Item = (&Slot, &T)> {
    let slots = slots.range(Slot::new(directory, b"")..);
    slots.take_while(move |(slot, _)| slot.directory == directory)
}
