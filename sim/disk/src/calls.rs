//! The calls that a subject makes on open files. Each is put to the injector, and then obeys the ruling.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::admission::Refusal;
use crate::contents::Edit;
use crate::fault::{Call, Effect, FaultKind, Survival};
use crate::mode::Mode;
use crate::names::{Entry, FileId, Kind};
use crate::operation::{Operation, Scope};
use crate::path::Name;
use crate::state::{DiskState, Handle, HandleId, Lock};
use crate::{Metadata, OpenOptions};

/// As on Linux.
const FILE_BYTES_MAX: u64 = i64::MAX as u64;

impl DiskState {
    /// Runs a call that a fault can stop or cut off, but cannot otherwise alter.
    fn serve<T>(
        &mut self,
        call: Call,
        place: [u64; 2],
        data: &[u8],
        describe: impl FnOnce(&Self) -> String,
        act: impl FnOnce(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        let fault = self.admit(call, place, data, describe)?;
        let result = act(self);
        match fault {
            Some(fault) if fault.kind.is_fatal() => Err(dead()),
            _ => result,
        }
    }

    pub(super) fn serve_name<T>(
        &mut self,
        call: Call,
        verb: &str,
        name: &Name,
        act: impl FnOnce(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        let describe = |_: &Self| format!("{verb} {name}");
        self.serve(call, [0, 0], name.as_bytes(), describe, act)
    }

    fn edit(&mut self, id: FileId, edit: Edit) {
        self.apply(&Operation::Edit(id, edit));
    }

    pub(super) fn handle(&mut self, handle: HandleId) -> io::Result<&mut Handle> {
        self.handles.get_mut(&handle).ok_or_else(dead)
    }

    fn file_of(&mut self, handle: HandleId) -> io::Result<FileId> {
        match self.handle(handle)?.entry {
            Entry {
                id,
                kind: Kind::File,
            } => Ok(id),
            _ => Err(ErrorKind::IsADirectory.into()),
        }
    }

    /// The length of an open file, without a call.
    pub(super) fn end_of(&mut self, handle: HandleId) -> io::Result<u64> {
        let id = self.file_of(handle)?;
        Ok(self.file(id).contents.length())
    }

    /// The parts of `span` that are holes in an open file, or lie beyond its end. Asking is no call.
    pub(super) fn unwritten(
        &mut self,
        handle: HandleId,
        span: Range<u64>,
    ) -> io::Result<Vec<Range<u64>>> {
        let id = self.file_of(handle)?;
        Ok(self.holes(id, span))
    }

    pub(super) fn open(&mut self, name: &Name, options: &OpenOptions) -> io::Result<HandleId> {
        self.serve_name(Call::Open, "open", name, |state| {
            // To `create_new`, a link is in the way wherever it leads.
            let name = &state.resolve(name, !options.create_new)?;
            let entry = match state.find(name)? {
                Some(_) if options.create_new => return Err(ErrorKind::AlreadyExists.into()),
                Some(entry) if entry.kind == Kind::Directory && options.writes() => {
                    return Err(ErrorKind::IsADirectory.into());
                }
                Some(entry) if options.truncate => {
                    state.edit(entry.id, Edit::Resize { length: 0 });
                    entry
                }
                Some(entry) => entry,
                None if options.create || options.create_new => {
                    state.create(name, Kind::File, Mode::FILE, &[])?
                }
                None => return Err(ErrorKind::NotFound.into()),
            };
            let handle = Handle {
                entry,
                name: name.clone(),
                position: 0,
                lock: None,
                cut_short: None,
            };
            state.last_handle.0 += 1;
            state.handles.insert(state.last_handle, handle);
            Ok(state.last_handle)
        })
    }

    pub(super) fn stat_open(&mut self, handle: HandleId) -> io::Result<Metadata> {
        let entry = self.handle(handle)?.entry;
        let describe = |state: &Self| format!("stat {}", state.handles[&handle].name);
        self.serve(Call::List, [0, 0], &[], describe, |state| {
            Ok(state.metadata(entry))
        })
    }

    pub(super) fn chmod_open(&mut self, handle: HandleId, mode: Mode) -> io::Result<()> {
        let id = self.handle(handle)?.entry.id;
        let name = self.files[&id].name.clone();
        self.serve_name(Call::Open, "chmod", &name, |state| {
            state.edit(id, Edit::Chmod { mode });
            Ok(())
        })
    }

    pub(super) fn try_lock(&mut self, handle: HandleId, lock: Lock) -> io::Result<bool> {
        let id = self.file_of(handle)?;
        let describe = |state: &Self| format!("lock {}", state.files[&id].name);
        self.serve(Call::Open, [id.0, lock as u64], &[], describe, |state| {
            let others = state.handles.iter().filter(|(other, _)| **other != handle);
            let free = others
                .filter_map(|(_, other)| other.lock.filter(|_| other.entry.id == id))
                .all(|held| (held, lock) == (Lock::Shared, Lock::Shared));
            if free {
                state.handle(handle)?.lock = Some(lock);
            }
            Ok(free)
        })
    }

    pub(super) fn read(
        &mut self,
        handle: HandleId,
        buffer: &mut [u8],
        offset: u64,
    ) -> io::Result<usize> {
        let id = self.file_of(handle)?;
        let end = offset.saturating_add(buffer.len() as u64);
        let describe = |state: &Self| format!("read {offset}..{end} of {}", state.files[&id].name);
        self.serve(Call::Read, [offset, end], &[], describe, |state| {
            Ok(state.file(id).contents.read(buffer, offset))
        })
    }

    pub(super) fn resize(&mut self, handle: HandleId, length: u64) -> io::Result<()> {
        let id = self.file_of(handle)?;
        end_within_limit(length, 0)?;
        let describe = |state: &Self| format!("resize {} to {length}", state.files[&id].name);
        self.serve(Call::Resize, [id.0, length], &[], describe, |state| {
            state.edit(id, Edit::Resize { length });
            Ok(())
        })
    }

    /// Returns how many bytes it wrote. As with `write(2)`, a write that is cut short succeeds, and
    /// the error goes to the attempt to write the rest.
    pub(super) fn write(
        &mut self,
        handle: HandleId,
        bytes: &[u8],
        offset: u64,
    ) -> io::Result<usize> {
        let id = self.file_of(handle)?;
        let end = end_within_limit(offset, bytes.len())?;
        match self.handle(handle)?.cut_short.take() {
            Some((stop, effect)) if stop == offset => return Err(Refusal::Fails(effect).into()),
            _ if bytes.is_empty() => return Ok(0),
            _ => {}
        }
        let admitted = self.admit_write(id, offset..end, bytes)?;
        self.handle(handle)?.cut_short = admitted.cut_short;
        let written = &bytes[..admitted.count as usize];
        let bytes = written.into();
        self.edit(id, Edit::Write { offset, bytes });
        match admitted.fault {
            Some(fault) if fault.kind.is_fatal() => return Err(dead()),
            Some(fault) if fault.kind == FaultKind::MisdirectedWrite => {
                self.misdirect(id, written, offset, fault.seed);
            }
            _ => {}
        }
        Ok(written.len())
    }

    pub(super) fn sync(&mut self, handle: HandleId, scope: Scope) -> io::Result<()> {
        let Handle { entry, name, .. } = self.handle(handle)?.clone();
        if entry.kind == Kind::Directory {
            return self.sync_directory(&name, Ok(entry.id));
        }
        let describe = |state: &Self| format!("sync {}", state.files[&entry.id].name);
        let failure = self.admit_sync([entry.id.0, 0], &[], describe)?;
        self.obey_sync(entry.id, scope, failure)
    }

    pub(super) fn sync_directory(&mut self, name: &Name, id: io::Result<FileId>) -> io::Result<()> {
        let describe = |_: &Self| format!("sync directory {name}");
        let failure = self.admit_sync([0, 0], name.as_bytes(), describe)?;
        self.obey_sync(id?, Scope::All, failure)?;
        self.collect_garbage();
        Ok(())
    }

    fn obey_sync(&mut self, id: FileId, scope: Scope, failure: Option<Survival>) -> io::Result<()> {
        let Some(survival) = failure else {
            self.apply(&Operation::Sync(id, scope));
            return Ok(());
        };
        self.apply(&Operation::FailSync(id, self.loss_in_sync(id, &survival)));
        Err(Refusal::Fails(Effect::SyncError).into())
    }
}

fn end_within_limit(offset: u64, count: usize) -> io::Result<u64> {
    let end = offset.saturating_add(count as u64);
    if end > FILE_BYTES_MAX {
        return Err(ErrorKind::FileTooLarge.into());
    }
    Ok(end)
}

fn dead() -> io::Error {
    Refusal::Dead.into()
}
