//! The directories: the names that are visible, those that are durable, and the changes between.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::{Component, Path};

use super::contents::Tick;

/// Tells files apart, whatever their names.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(pub u64);

/// A path from the root, with `/` between its parts on every platform. The root is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Name(String);

impl Name {
    /// The working directory is the root, and there are no links.
    pub(super) fn new(path: &Path) -> io::Result<Self> {
        let mut parts = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(part) => {
                    parts.push(part.to_str().ok_or(ErrorKind::InvalidFilename)?);
                }
                Component::ParentDir => drop(parts.pop()),
                Component::Prefix(_) | Component::RootDir | Component::CurDir => {}
            }
        }
        Ok(Self(parts.join("/")))
    }

    pub(super) fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }

    fn split(&self) -> (&str, &str) {
        self.0.rsplit_once('/').unwrap_or(("", &self.0))
    }

    fn parent(&self) -> Self {
        Self(self.split().0.to_owned())
    }

    fn is_in(&self, directory: &Self) -> bool {
        self.split().0 == directory.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.0.is_empty() { "." } else { &self.0 })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Entry {
    Directory,
    File(FileId),
}

/// One atomic change of names.
pub(super) enum Relink {
    Create(Name, Entry),
    Rename(Name, Name, Entry),
    Remove(Name),
}

impl Relink {
    fn apply(&self, entries: &mut BTreeMap<Name, Entry>) {
        if let Self::Rename(name, ..) | Self::Remove(name) = self {
            entries.remove(name);
        }
        if let Self::Create(name, entry) | Self::Rename(_, name, entry) = self {
            entries.insert(name.clone(), *entry);
        }
    }

    fn names(&self) -> [&Name; 2] {
        match self {
            Self::Create(name, _) | Self::Remove(name) => [name, name],
            Self::Rename(from, to, _) => [from, to],
        }
    }

    /// Whether no file system would make this durable without `earlier`.
    fn needs(&self, earlier: &Self) -> bool {
        let touches = |name: &Name| {
            let mut others = earlier.names().into_iter();
            others.any(|other| other == name || other.is_in(name))
        };
        self.names().into_iter().any(touches)
    }
}

impl fmt::Display for Relink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Create(name, _) => write!(f, "create {name}"),
            Self::Rename(from, to, _) => write!(f, "rename {from} to {to}"),
            Self::Remove(name) => write!(f, "remove {name}"),
        }
    }
}

#[derive(Default)]
pub(super) struct Names {
    visible: BTreeMap<Name, Entry>,
    durable: BTreeMap<Name, Entry>,
    unsynced: Vec<(Tick, Relink)>,
}

impl Names {
    /// Directories in which all that is now visible is durable.
    pub(super) fn fork(&self) -> Self {
        Self {
            visible: self.visible.clone(),
            durable: self.visible.clone(),
            unsynced: Vec::new(),
        }
    }

    /// What has this name, if anything. It is an error if the name's directory does not exist.
    pub(super) fn find(&self, name: &Name) -> io::Result<Option<Entry>> {
        if name.0.is_empty() {
            return Ok(Some(Entry::Directory));
        }
        self.directory(&name.parent())?;
        Ok(self.visible.get(name).copied())
    }

    pub(super) fn file(&self, name: &Name) -> io::Result<FileId> {
        match self.find(name)?.ok_or(ErrorKind::NotFound)? {
            Entry::File(id) => Ok(id),
            Entry::Directory => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn directory(&self, name: &Name) -> io::Result<()> {
        match self.find(name)?.ok_or(ErrorKind::NotFound)? {
            Entry::File(_) => Err(ErrorKind::NotADirectory.into()),
            Entry::Directory => Ok(()),
        }
    }

    pub(super) fn list(&self, directory: &Name) -> io::Result<Vec<String>> {
        self.directory(directory)?;
        let names = self.visible.keys().filter(|name| name.is_in(directory));
        Ok(names.map(|name| name.split().1.to_owned()).collect())
    }

    /// The files that have a visible name.
    pub(super) fn files(&self) -> impl Iterator<Item = FileId> {
        self.visible.values().filter_map(file_id)
    }

    /// The files that have a name, or could have one after a power failure.
    pub(super) fn reachable(&self) -> BTreeSet<FileId> {
        let linked = self.unsynced.iter().filter_map(|(_, relink)| match relink {
            Relink::Create(_, entry) | Relink::Rename(_, _, entry) => Some(entry),
            Relink::Remove(_) => None,
        });
        let entries = self.durable.values().chain(linked);
        entries.filter_map(file_id).collect()
    }

    pub(super) fn relink(&mut self, tick: Tick, relink: Relink) {
        relink.apply(&mut self.visible);
        self.unsynced.push((tick, relink));
    }

    /// The unsynced changes, oldest first.
    pub(super) fn in_doubt(&self) -> impl Iterator<Item = (Tick, &Relink)> {
        self.unsynced.iter().map(|(tick, relink)| (*tick, relink))
    }

    /// The changes that a sync of `directory` covers. A rename belongs to its destination.
    pub(super) fn in_doubt_within(&self, directory: &Name) -> Vec<Tick> {
        let within = |(tick, relink): (Tick, &Relink)| {
            let [_, destination] = relink.names();
            destination.is_in(directory).then_some(tick)
        };
        self.in_doubt().filter_map(within).collect()
    }

    /// Makes the chosen changes durable, with the earlier ones that they need, and returns them all.
    pub(super) fn land(&mut self, chosen: impl Fn(Tick) -> bool) -> Vec<(Tick, Relink)> {
        let mut landing: Vec<(Tick, Relink)> = Vec::new();
        for (tick, relink) in std::mem::take(&mut self.unsynced).into_iter().rev() {
            if chosen(tick) || landing.iter().any(|(_, later)| later.needs(&relink)) {
                landing.push((tick, relink));
            } else {
                self.unsynced.push((tick, relink));
            }
        }
        self.unsynced.reverse();
        landing.reverse();
        for (_, relink) in &landing {
            relink.apply(&mut self.durable);
        }
        landing
    }

    /// Undoes every unsynced change, and returns them. A lost directory takes its contents along.
    pub(super) fn revert(&mut self) -> Vec<(Tick, Relink)> {
        if !self.unsynced.is_empty() {
            self.visible.clear();
            // A directory sorts ahead of what is in it.
            for (name, entry) in std::mem::take(&mut self.durable) {
                if self.find(&name).is_ok() {
                    self.visible.insert(name, entry);
                }
            }
            self.durable = self.visible.clone();
        }
        std::mem::take(&mut self.unsynced)
    }
}

fn file_id(entry: &Entry) -> Option<FileId> {
    match entry {
        Entry::File(id) => Some(*id),
        Entry::Directory => None,
    }
}
