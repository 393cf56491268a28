//! What a call that is about to be made means for the folder.

use std::fs::{self, Metadata};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use libc::c_int;
use treefall_disk::model::{Entry, FileId, Kind, Operation, PAGE_BYTES, Scope, Slot};

use super::Observer;
use crate::recorder::Identity;
use crate::recorder::arch::CHANGES_ON_OPEN;
use crate::recorder::sys::Tid;
use crate::recorder::syscall::{Fd, Offset, Place, Source, Syscall, Target, Write};

/// No more of the paths that were written outside the folder are kept.
const OUTSIDE_MAX: usize = 1000;

/// A name that a call changes: its path for this process, and its slot if it is in the folder.
pub(super) struct Named {
    pub path: PathBuf,
    pub slot: Option<Slot>,
}

/// Where a write goes, and the flags that its file was opened with.
#[derive(Clone, Copy)]
pub(super) struct Placed {
    pub offset: u64,
    pub flags: c_int,
}

impl Placed {
    /// Of a write that has got `done` bytes into a file which had `length`.
    pub(super) fn of(tid: Tid, write: Write, length: u64, done: u64) -> Option<Self> {
        let opened = tid.opened(write.fd)?;
        let appends = opened.flags & libc::O_APPEND != 0 && write.flags & libc::RWF_NOAPPEND == 0;
        let offset = match write.offset {
            _ if appends || write.flags & libc::RWF_APPEND != 0 => length,
            Offset::Given(offset) => offset,
            Offset::Position => opened.position.checked_sub(done)?,
            Offset::Stored(address) => tid.read_word(address)?.checked_sub(done)?,
        };
        Some(Self {
            offset,
            flags: opened.flags,
        })
    }
}

impl Intent {
    pub(super) fn is_change(&self) -> bool {
        !matches!(
            self,
            Self::Print(_) | Self::Find(_) | Self::Read(..) | Self::AskRoom(_) | Self::Lock
        )
    }

    /// Whether it renames or links a file into the folder.
    pub(super) fn comes_from_outside(&self) -> bool {
        match self {
            Self::Rename { from, to, .. } => from.slot.is_none() && to.slot.is_some(),
            Self::Link(_, entry, to) => entry.is_none() && to.slot.is_some(),
            _ => false,
        }
    }

    /// The file or the directory of the folder that it is about, if that is one.
    pub(super) fn file(&self) -> Option<FileId> {
        match self {
            Self::Write(id, ..)
            | Self::Resize(id, ..)
            | Self::Rewrite(id, _)
            | Self::Chmod(id, _)
            | Self::Map(id, ..)
            | Self::Find(id)
            | Self::Read(id, _) => Some(*id),
            Self::Open(named, _)
            | Self::Make(named)
            | Self::Remove(named)
            | Self::Link(_, _, named) => Some(named.slot.as_ref()?.directory),
            Self::Rename { from, to, .. } => {
                Some(to.slot.as_ref().or(from.slot.as_ref())?.directory)
            }
            Self::Sync(syncs) => match syncs.first()? {
                Operation::Sync(id, _) => Some(*id),
                _ => None,
            },
            Self::Print(_) | Self::AskRoom(_) | Self::Lock => None,
        }
    }

    /// The name outside the folder that it would make or replace.
    pub(super) fn new_name_outside(&self) -> Option<&Path> {
        let is_free = |named: &Named| fs::symlink_metadata(&named.path).is_err();
        match self {
            Self::Open(named, _) | Self::Make(named) | Self::Link(_, _, named) => {
                Some(named).filter(|it| it.slot.is_none() && is_free(it))
            }
            Self::Rename { to, .. } => Some(to).filter(|it| it.slot.is_none()),
            _ => None,
        }
        .map(|named| &*named.path)
    }
}

/// A call, in the model's terms. Each path is one by which this process reaches the file.
pub(super) enum Intent {
    Open(Named, c_int),
    Write(FileId, Write, Placed),
    Print(Write),
    /// It may also take room for some bytes.
    Resize(FileId, PathBuf, Option<Range<u64>>),
    Rewrite(FileId, PathBuf),
    Chmod(FileId, PathBuf),
    Make(Named),
    Link(PathBuf, Option<Entry>, Named),
    Rename {
        from: Named,
        to: Named,
        exchanges: bool,
    },
    Remove(Named),
    /// These are never made, since nothing in a scratch folder needs to reach the real disk.
    Sync(Vec<Operation>),
    /// Makes a file writable in memory. If it is a new map, it is of these bytes.
    Map(FileId, PathBuf, Option<Range<u64>>),
    /// Opens a file that is there, and changes nothing.
    Find(FileId),
    /// With the count at which it could stop short, if there is one.
    Read(FileId, Option<u64>),
    /// The answer goes to this address.
    AskRoom(u64),
    /// Takes or gives up a lock, or ends a map.
    Lock,
}

impl Observer {
    /// `None` for a call that has nothing to do with the folder.
    pub(super) fn intent(&mut self, tid: Tid, call: Syscall) -> Option<Intent> {
        let named = |place: Place| {
            let path = tid.path_to(Target::Named(place));
            let slot = self.mirror.slot_at(&path);
            Named { path, slot }
        };
        let open = |fd: Fd| Target::Open(fd);
        Some(match call {
            // The faults of a saved Plan aim at calls by a count that has every `openat2` in it.
            Syscall::Open { place, flags }
                if flags as u32 & CHANGES_ON_OPEN == 0
                    && (self.call_log.is_some() || self.faults.options.fails_reads) =>
            {
                Intent::Find(self.mirror.find_at(&tid.path_to(Target::Named(place)))?.id)
            }
            Syscall::Read(fd, offset, source) => {
                let id = self
                    .mirror
                    .find_at(&tid.path_to(open(fd)))
                    .filter(|it| it.kind == Kind::File)?
                    .id;
                let start = match offset {
                    Offset::Given(offset) => offset,
                    _ => tid.opened(fd)?.position,
                };
                let (left, page) = (
                    self.mirror.state.image(id).length().saturating_sub(start),
                    PAGE_BYTES as u64,
                );
                let short = page - start % page;
                Intent::Read(id, Some(short).filter(|&it| matches!(source, Source::Buffer { count, .. } if it < count.min(left))))
            }
            Syscall::AskRoom(target, address) => self
                .mirror
                .find_at(&tid.path_to(target))
                .map(|_| Intent::AskRoom(address))?,
            Syscall::Lock(fd) => self
                .mirror
                .find_at(&tid.path_to(open(fd)))
                .map(|_| Intent::Lock)?,
            Syscall::Unmap => self.mappings.are_any.then_some(Intent::Lock)?,
            Syscall::Open { place, flags } => {
                let named = named(place);
                // To open a pipe is to wait for its other end.
                let is_data =
                    fs::metadata(&named.path).map_or(true, |it| it.is_file() || it.is_dir());
                is_data.then_some(Intent::Open(named, flags))?
            }
            Syscall::Write(write) => {
                let path = tid.path_to(open(write.fd));
                let real = fs::metadata(&path).ok()?;
                if self
                    .call_log
                    .as_ref()
                    .is_some_and(|log| log.stdout == Identity::of(&real))
                {
                    return Some(Intent::Print(write));
                }
                let id = self.changed(&path, &real)?;
                let length = self.mirror.state.image(id).length();
                Intent::Write(id, write, Placed::of(tid, write, length, 0)?)
            }
            Syscall::Resize(target) => self.on_file(tid.path_to(target), |id, path| {
                Intent::Resize(id, path, None)
            })?,
            Syscall::Allocate(fd, span) => self.on_file(tid.path_to(open(fd)), |id, path| {
                Intent::Resize(id, path, Some(span))
            })?,
            Syscall::Rewrite(fd) => self.on_file(tid.path_to(open(fd)), Intent::Rewrite)?,
            // The faults of a saved Plan aim at calls by a count that has no such call.
            Syscall::Chown(_) if self.call_log.is_none() => return None,
            Syscall::Chmod(target) | Syscall::Chown(target) => {
                let path = tid.path_to(target);
                Intent::Chmod(self.mirror.find_at(&path)?.id, path)
            }
            Syscall::Make(place) => Intent::Make(named(place)),
            Syscall::Remove(place) => Intent::Remove(named(place)),
            Syscall::Link { from, follows, to } => {
                let from = tid.path_to(Target::Named(from));
                let real = if follows {
                    fs::metadata(&from)
                } else {
                    fs::symlink_metadata(&from)
                };
                Intent::Link(from, self.mirror.find(&real.ok()?), named(to))
            }
            Syscall::Rename {
                from,
                to,
                exchanges,
            } => Intent::Rename {
                from: named(from),
                to: named(to),
                exchanges,
            },
            Syscall::Sync(fd, scope) => {
                let real = fs::metadata(tid.path_to(open(fd))).ok()?;
                self.mirror.unsynced_outside.remove(&Identity::of(&real));
                self.mirror.new_names_outside.remove(&Identity::of(&real));
                let entry = self.mirror.find(&real)?;
                // The kernel refuses to sync through a descriptor that only names its file.
                let is_open = tid.opened(fd)?.flags & libc::O_PATH == 0;
                is_open.then(|| Intent::Sync(vec![Operation::Sync(entry.id, scope)]))?
            }
            Syscall::SyncEverything(fd) => {
                let device = fd.map(|fd| fs::metadata(tid.path_to(open(fd))).map(|it| it.dev()));
                let device = device.transpose().ok()?.unwrap_or(self.mirror.device);
                self.mirror
                    .unsynced_outside
                    .retain(|it| it.device != device);
                (self.mirror.new_names_outside).retain(|it, _| it.device != device);
                (device == self.mirror.device)
                    .then(|| Intent::Sync(vec![Operation::SyncEverything]))?
            }
            Syscall::SyncMemory(addresses) => {
                let files = self.mappings.at(tid, &addresses, &self.mirror).into_iter();
                let syncs = Vec::from_iter(
                    files.map(|(id, bytes)| Operation::Sync(id, Scope::Within(bytes))),
                );
                // The kernel refuses an address within a page.
                let is_valid =
                    addresses.start.is_multiple_of(PAGE_BYTES as u64) && !syncs.is_empty();
                is_valid.then_some(Intent::Sync(syncs))?
            }
            Syscall::Map {
                fd,
                is_writable,
                bytes,
            } => {
                let path = tid.path_to(open(fd));
                self.mappings.are_any |= self.mirror.find_at(&path).is_some();
                is_writable
                    .then(|| self.on_file(path, |id, path| Intent::Map(id, path, Some(bytes))))??
            }
            Syscall::MakeWritable(addresses) => {
                let (id, _) = self.mappings.at(tid, &addresses, &self.mirror).pop()?;
                Intent::Map(id, self.mirror.real_path(self.mirror.state.name(id)), None)
            }
            Syscall::Connect(..) | Syscall::Share(..) | Syscall::Watch | Syscall::Invisible(_) => {
                return None;
            }
        })
    }

    fn on_file(
        &mut self,
        path: PathBuf,
        intent: impl FnOnce(FileId, PathBuf) -> Intent,
    ) -> Option<Intent> {
        let id = self.changed(&path, &fs::metadata(&path).ok()?)?;
        Some(intent(id, path))
    }

    /// The file of the folder that is about to be changed. One outside it is only noted.
    fn changed(&mut self, path: &Path, real: &Metadata) -> Option<FileId> {
        let entry = self.mirror.find(real).filter(|it| it.kind == Kind::File);
        if entry.is_none()
            && real.is_file()
            && self.mirror.unsynced_outside.insert(Identity::of(real))
        {
            self.note_outside(fs::canonicalize(path).ok());
        }
        entry.map(|entry| entry.id)
    }

    pub(super) fn note_outside(&mut self, path: Option<PathBuf>) {
        let is_data = |path: &PathBuf| !["/proc", "/sys"].iter().any(|it| path.starts_with(it));
        let path = path.filter(|path| is_data(path) && !path.starts_with(&self.mirror.folder));
        if self.unseen.outside.len() < OUTSIDE_MAX {
            self.unseen.outside.extend(path);
        }
    }
}
