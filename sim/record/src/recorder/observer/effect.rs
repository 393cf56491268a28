//! What a call that has been made has done to the folder.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use libc::c_int;
use treefall_disk::fault::Fate;
use treefall_disk::model::{FileId, Home, Loss, Name, Operation, Scope, Surviving};
use treefall_disk::{Error, Verb};

use super::intent::{Intent, Named, Placed};
use super::{CallInfo, Observer, Pending, Ruling};
use crate::recorder::mirror::open_to_read;
use crate::recorder::sys::Tid;
use crate::recorder::syscall::{Fd, Offset, Source, Target, Write};

/// A longer write is left to the kernel, since a second stop costs little beside it.
const PLAIN_BYTES_MAX: u64 = 1 << 20;

impl Observer {
    /// Returns what the call is to return, which is `result` unless a sync that is part of it fails.
    pub(super) fn record(
        &mut self,
        tid: Tid,
        Pending { intent, note, .. }: &Pending,
        result: u64,
    ) -> Result<i64, Error> {
        let mirror = &mut self.mirror;
        match intent {
            Intent::Open(_, flags) => self.record_open(tid, Fd(result as c_int), *flags),
            Intent::Write(..) | Intent::Print(_) if result == 0 => {}
            Intent::Write(id, write, placed) => {
                let length = mirror.state.image(*id).length();
                match written(tid, *write, *placed, length, result) {
                    Some((placed, bytes)) => {
                        return self.record_write(tid, (*id, *write, placed), bytes, note);
                    }
                    None => self.record_the_unknown(intent)?,
                }
            }
            Intent::Print(_) => {
                mirror.spend(result)?;
                mirror.state.mark(Verb::Print, "");
                if let Some(call_log) = &mut self.call_log {
                    call_log.printed += result as usize;
                }
            }
            Intent::Resize(id, path, span) => match fs::metadata(path) {
                Ok(real) => {
                    if let Some(span) = span.as_ref().filter(|_| self.faults.options.counts_room) {
                        mirror
                            .take_room(*id, span.start.min(real.len())..span.end.min(real.len()))?;
                    }
                    let end = span.as_ref().map_or(0, |it| it.end.min(real.len()));
                    mirror
                        .state
                        .allocation(*id, end)
                        .into_iter()
                        .for_each(|it| mirror.apply(it));
                    mirror.follow_length(*id, real.len());
                }
                Err(_) => self.record_the_unknown(intent)?,
            },
            Intent::Chmod(id, path) => match fs::metadata(path) {
                Ok(real) => mirror.follow_mode(*id, &real),
                Err(_) => self.record_the_unknown(intent)?,
            },
            Intent::Rewrite(id, path) => drop(mirror.follow_bytes(*id, &open_to_read(path)?)?),
            Intent::Map(id, path, _) => {
                self.unseen
                    .mapped
                    .insert(mirror.state.name(*id).to_string());
                // A store that equals a damaged byte could not be seen, and healing would then undo it.
                match mirror.state.is_damaged() {
                    true => mirror.alter(|state| state.spare(*id))?,
                    false => mirror.state.spare(*id),
                }
                self.mappings.watch(*id, path)?;
            }
            Intent::Link(
                _,
                Some(entry),
                Named {
                    slot: Some(slot), ..
                },
            ) => {
                mirror.apply(Operation::Link(slot.clone(), *entry));
            }
            Intent::Rename {
                from: Named {
                    slot: Some(from), ..
                },
                to: Named { slot: Some(to), .. },
                exchanges,
            } if mirror.state.entry(from).is_some()
                && (!exchanges || mirror.state.entry(to).is_some()) =>
            {
                let operation = if *exchanges {
                    Operation::Exchange
                } else {
                    Operation::Rename
                };
                mirror.apply(operation(from.clone(), to.clone()));
            }
            _ => self.record_the_unknown(intent)?,
        }
        Ok(result as i64)
    }

    /// Finds out what a call has done by looking at the real folder.
    pub(super) fn record_the_unknown(&mut self, intent: &Intent) -> Result<(), Error> {
        let names = match intent {
            Intent::Write(id, ..)
            | Intent::Resize(id, ..)
            | Intent::Rewrite(id, _)
            | Intent::Chmod(id, _) => {
                return self.follow_file(*id);
            }
            Intent::Open(named, _) | Intent::Make(named) | Intent::Remove(named) => {
                vec![(named, None)]
            }
            Intent::Link(from, _, to) => vec![(to, Some(from))],
            Intent::Rename { from, to, .. } => vec![(to, Some(&from.path)), (from, Some(&to.path))],
            _ => Vec::new(),
        };
        for (Named { path, slot }, origin) in names {
            match slot {
                Some(slot) => {
                    let origin = origin.map(|origin| without_links(origin).unwrap_or_default());
                    self.mirror.follow_name(slot, origin.as_deref())?;
                    if let (Intent::Open(..), Some(entry)) = (intent, self.mirror.state.entry(slot))
                    {
                        self.follow_file(entry.id)?;
                    }
                }
                None => self.note_outside(without_links(path)),
            }
        }
        Ok(())
    }

    fn follow_file(&mut self, id: FileId) -> Result<(), Error> {
        let path = self.mirror.real_path(self.mirror.state.name(id));
        let real = fs::symlink_metadata(&path).ok();
        let Some(real) = real.filter(|real| self.mirror.find(real).is_some_and(|it| it.id == id))
        else {
            return Ok(());
        };
        self.mirror.follow_mode(id, &real);
        match real.is_file() {
            true => self
                .mirror
                .follow_bytes(id, &open_to_read(&path)?)
                .map(drop),
            false => Ok(()),
        }
    }

    fn record_open(&mut self, tid: Tid, fd: Fd, flags: c_int) {
        let link = tid.path_to(Target::Open(fd));
        let Ok(real) = fs::metadata(&link) else {
            return;
        };
        let is_unnamed = flags & libc::O_TMPFILE == libc::O_TMPFILE;
        if let Some(entry) = self.mirror.find(&real).filter(|_| !is_unnamed) {
            if flags & libc::O_TRUNC != 0 && real.is_file() {
                self.mirror.follow_length(entry.id, real.len());
            }
            return;
        }
        self.mirror.forget(&real);
        let path = fs::read_link(&link).unwrap_or_default();
        let home = match self.mirror.slot_at(&path) {
            Some(_) if is_unnamed => Home::Nowhere(Name::default().join(b"(unnamed)")),
            Some(slot) if real.nlink() > 0 => Home::Slot(slot),
            _ => return self.note_outside(Some(path).filter(|_| real.nlink() > 0)),
        };
        self.mirror.create(home, &link, &real);
    }

    /// Makes a plain write at a given offset, which spares its thread a second stop, and keeps a sync
    /// that is part of it from the real disk. Returns its result, or `None` to leave it to the kernel.
    pub(super) fn write_in_its_place(
        &mut self,
        tid: Tid,
        intent: &Intent,
        shortened: Option<u64>,
        note: &CallInfo,
    ) -> Option<i64> {
        let &Intent::Write(id, write, placed) = intent else {
            return None;
        };
        let (Source::Buffer { count, .. }, Offset::Given(_)) = (write.source, write.offset) else {
            return None;
        };
        let count = shortened.unwrap_or(count);
        let is_plain = !self.is_watching_files
            && placed.flags & libc::O_ACCMODE != libc::O_RDONLY
            && placed.flags & (libc::O_DIRECT | libc::O_APPEND) == 0
            && (1..=PLAIN_BYTES_MAX).contains(&count)
            && tid.has_no_file_size_limit();
        let bytes = is_plain.then(|| tid.bytes_of(write.source, count as usize))??;
        let file = match self.last_written.take() {
            Some((last, file)) if last == id => file,
            _ => (File::options()
                .write(true)
                .open(tid.path_to(Target::Open(write.fd))))
            .ok()?,
        };
        file.write_all_at(&bytes, placed.offset).ok()?;
        // The kernel refuses to run a file that is open for writing.
        if self.mirror.state.image(id).mode.bits & 0o111 == 0 {
            self.last_written = Some((id, file));
        }
        let recorded = self.record_write(tid, (id, write, placed), bytes, note);
        Some(self.unless_trouble(recorded).unwrap_or(0))
    }

    /// Returns the result of the call.
    fn record_write(
        &mut self,
        tid: Tid,
        (id, write, Placed { offset, flags }): (FileId, Write, Placed),
        bytes: Arc<[u8]>,
        note: &CallInfo,
    ) -> Result<i64, Error> {
        let count = bytes.len() as u64;
        self.mirror.write(id, offset, Arc::clone(&bytes))?;
        if let Some(seed) = self.faults.misdirected.remove(&tid) {
            self.mirror
                .alter(|state| state.misdirect(id, &bytes, offset, seed))?;
        }
        if flags & libc::O_DSYNC == 0 && write.flags & (libc::RWF_DSYNC | libc::RWF_SYNC) == 0 {
            return Ok(count as i64);
        }
        self.end_call(note.part());
        let sync = Operation::Sync(id, Scope::Within(offset..offset + count));
        let state = &mut self.mirror.state;
        let ruling = match self
            .faults
            .rule(state, tid, &Intent::Sync(vec![sync.clone()]))
        {
            // The kernel finishes the call of a process that is killed.
            Ruling::Halt if !state.is_losing_power() => Ruling::Proceed,
            ruling => ruling,
        };
        // If the sync fails, it drops only the write that it is part of.
        let own_fate = match &ruling {
            Ruling::FailSync(survival) if self.faults.options.failed_writes_may_land => {
                survival.fate(0)
            }
            _ => Fate::Lost,
        };
        let spare = |Loss(changes): &mut Loss| {
            changes.drain(..changes.len().saturating_sub(1));
            for (_, surviving) in changes {
                match own_fate {
                    Fate::Lost => *surviving = Surviving::Nothing,
                    Fate::Kept => *surviving = Surviving::All,
                    Fate::Torn => {}
                }
            }
        };
        Ok(match self.sync(&[sync], ruling, spare) {
            0 => count as i64,
            error => error,
        })
    }
}

/// Where a write of `count` bytes went, and those bytes, unless its thread has died since.
fn written(
    tid: Tid,
    write: Write,
    placed: Placed,
    length: u64,
    count: u64,
) -> Option<(Placed, Arc<[u8]>)> {
    let placed = match write.source {
        // Other calls may have come between.
        Source::Pipe => Placed::of(tid, write, length, count)?,
        _ => placed,
    };
    let read_back = || {
        let file = open_to_read(&tid.path_to(Target::Open(write.fd))).ok()?;
        let mut bytes = vec![0; count as usize];
        file.read_exact_at(&mut bytes, placed.offset).ok()?;
        Some(bytes.into())
    };
    Some((
        placed,
        tid.bytes_of(write.source, count as usize)
            .or_else(read_back)?,
    ))
}

/// `path` from the root, by way of no link, although nothing may have its last name any more.
fn without_links(path: &Path) -> Option<PathBuf> {
    Some(
        fs::canonicalize(path.parent()?)
            .ok()?
            .join(path.file_name()?),
    )
}
