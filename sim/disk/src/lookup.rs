//! The calls that a subject makes on names, and how a path leads to a file.

use std::io::{self, ErrorKind};

use crate::Metadata;
use crate::contents::Edit;
use crate::fault::Call;
use crate::mode::Mode;
use crate::names::{Entry, FileId, Kind, Slot};
use crate::operation::{Home, Operation};
use crate::path::{Name, Text};
use crate::state::DiskState;

/// As on Linux.
const LINKS_FOLLOWED_MAX: usize = 40;

impl DiskState {
    /// The same place as `name`, by a path with no symbolic link but perhaps its last part.
    pub(super) fn resolve(&self, name: &Name, follows_last: bool) -> io::Result<Name> {
        let mut name = name.clone();
        'again: for _ in 0..=LINKS_FOLLOWED_MAX {
            let (parts, mut directory) = (Vec::from_iter(name.parts()), FileId::default());
            for (index, part) in parts.iter().enumerate() {
                let Some(entry) = self.names.get(&Slot::new(directory, part)) else {
                    break;
                };
                if entry.kind == Kind::Symlink && (follows_last || index + 1 < parts.len()) {
                    let join = |start, parts: &[&[u8]]| {
                        (parts.iter()).fold(start, |name: Name, part| name.join(part))
                    };
                    let link = join(Name::default(), &parts[..=index]);
                    name = join(
                        link.through(&self.image(entry.id).to_vec()),
                        &parts[index + 1..],
                    );
                    continue 'again;
                }
                directory = entry.id;
            }
            return Ok(name);
        }
        Err(io::Error::other("too many levels of symbolic links"))
    }

    /// What has this resolved name, if anything. It is an error if its directory does not exist.
    pub(super) fn find(&self, name: &Name) -> io::Result<Option<Entry>> {
        name.parts()
            .try_fold(Some(Entry::default()), |above, part| {
                let directory = as_directory(above)?;
                Ok(self.names.get(&Slot::new(directory, part)))
            })
    }

    fn existing(&self, name: &Name, follows_last: bool) -> io::Result<Entry> {
        let found = self.find(&self.resolve(name, follows_last)?)?;
        found.ok_or(ErrorKind::NotFound.into())
    }

    pub(super) fn directory(&self, name: &Name) -> io::Result<FileId> {
        as_directory(Some(self.existing(name, true)?))
    }

    fn slot(&self, name: &Name) -> io::Result<Slot> {
        match name.is_root() {
            true => Err(ErrorKind::ResourceBusy.into()),
            false => Ok(Slot::new(self.directory(&name.parent())?, name.last())),
        }
    }

    fn free_slot(&self, name: &Name) -> io::Result<Slot> {
        match self.find(&self.resolve(name, false)?)? {
            Some(_) => Err(ErrorKind::AlreadyExists.into()),
            None => self.slot(name),
        }
    }

    pub(super) fn create(
        &mut self,
        name: &Name,
        kind: Kind,
        mode: Mode,
        target: &[u8],
    ) -> io::Result<Entry> {
        let entry = self.next_entry(kind);
        self.apply(&Operation::Create {
            home: Home::Slot(self.free_slot(name)?),
            entry,
            mode,
            target: target.into(),
        });
        Ok(entry)
    }

    pub(super) fn create_dir(&mut self, name: &Name) -> io::Result<()> {
        self.serve_name(Call::Open, "create directory", name, |state| {
            (state.create(name, Kind::Directory, Mode::DIRECTORY, &[])).map(drop)
        })
    }

    pub(super) fn symlink(&mut self, target: &[u8], name: &Name) -> io::Result<()> {
        let verb = format!("create a link to {} as", Text(target));
        self.serve_name(Call::Open, &verb, name, |state| {
            (state.create(name, Kind::Symlink, Mode::of(0o777), target)).map(drop)
        })
    }

    pub(super) fn hard_link(&mut self, original: &Name, link: &Name) -> io::Result<()> {
        self.serve_name(Call::Open, &format!("link {original} to"), link, |state| {
            let entry = state.existing(original, false)?;
            if entry.kind == Kind::Directory {
                return Err(ErrorKind::PermissionDenied.into());
            }
            state.apply(&Operation::Link(state.free_slot(link)?, entry));
            Ok(())
        })
    }

    pub(super) fn read_link(&mut self, name: &Name) -> io::Result<Vec<u8>> {
        self.serve_name(Call::List, "read link", name, |state| {
            let entry = state.existing(name, false)?;
            let target = (entry.kind == Kind::Symlink).then(|| state.image(entry.id).to_vec());
            target.ok_or(ErrorKind::InvalidInput.into())
        })
    }

    pub(super) fn chmod(&mut self, name: &Name, mode: Mode) -> io::Result<()> {
        self.serve_name(Call::Open, "chmod", name, |state| {
            let id = state.existing(name, true)?.id;
            state.apply(&Operation::Edit(id, Edit::Chmod { mode }));
            Ok(())
        })
    }

    pub(super) fn remove_file(&mut self, name: &Name) -> io::Result<()> {
        self.serve_name(Call::Delete, "remove", name, |state| {
            if state.existing(name, false)?.kind == Kind::Directory {
                return Err(ErrorKind::IsADirectory.into());
            }
            state.apply(&Operation::Remove(state.slot(name)?));
            Ok(())
        })
    }

    pub(super) fn remove_dir(&mut self, name: &Name) -> io::Result<()> {
        self.serve_name(Call::Delete, "remove directory", name, |state| {
            state.check_empty(as_directory(Some(state.existing(name, false)?))?)?;
            state.apply(&Operation::Remove(state.slot(name)?));
            Ok(())
        })
    }

    fn check_empty(&self, directory: FileId) -> io::Result<()> {
        match self.names.children(directory).next() {
            Some(_) => Err(ErrorKind::DirectoryNotEmpty.into()),
            None => Ok(()),
        }
    }

    pub(super) fn rename(&mut self, from: &Name, to: &Name) -> io::Result<()> {
        self.serve_name(Call::Rename, &format!("rename {from} to"), to, |state| {
            let (from, to) = (state.resolve(from, false)?, state.resolve(to, false)?);
            let moved = state.existing(&from, false)?;
            match (moved.kind, state.find(&to)?.filter(|old| *old != moved)) {
                _ if to.below(&from).is_some() => return Err(ErrorKind::InvalidInput.into()),
                (Kind::Directory, old @ Some(_)) => state.check_empty(as_directory(old)?)?,
                (_, Some(old)) if old.kind == Kind::Directory => {
                    return Err(ErrorKind::IsADirectory.into());
                }
                _ => {}
            }
            state.apply(&Operation::Rename(state.slot(&from)?, state.slot(&to)?));
            Ok(())
        })
    }

    pub(super) fn list(&mut self, directory: &Name) -> io::Result<Vec<String>> {
        self.serve_name(Call::List, "list", directory, |state| {
            let children = state.names.children(state.directory(directory)?);
            let name = |slot: &Slot| String::from_utf8_lossy(&slot.name).into_owned();
            Ok(children.map(|(slot, _)| name(slot)).collect())
        })
    }

    pub(super) fn stat(&mut self, name: &Name, follows_last: bool) -> io::Result<Metadata> {
        self.serve_name(Call::List, "stat", name, |state| {
            Ok(state.metadata(state.existing(name, follows_last)?))
        })
    }

    pub(super) fn metadata(&self, Entry { id, kind }: Entry) -> Metadata {
        let (length, mode) = (self.image(id).length(), self.image(id).mode);
        Metadata { kind, length, mode }
    }
}

fn as_directory(entry: Option<Entry>) -> io::Result<FileId> {
    match entry.ok_or(ErrorKind::NotFound)? {
        entry if entry.kind == Kind::Directory => Ok(entry.id),
        _ => Err(ErrorKind::NotADirectory.into()),
    }
}
