//! The log's file: creating it, appending to it, taking back an append that failed, and emptying it.
//!
//! Once it is open it is only ever changed in place, so its name and its mode are of no concern.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::format::{self, FILE_HEADER_BYTES, FileHeader, Mark, Position};
use super::reader::Contents;
use crate::art::probes;
use crate::hooks::Hooks;
use crate::vfs::{Call, NamedFile, OpenMode, Vfs};

/// Where a tree's log is, and what a new one is salted with.
pub(in crate::art) struct Location {
    pub vfs: Arc<dyn Vfs>,
    pub path: PathBuf,
    pub salt: u64,
}

/// Why the file could not be written.
pub(super) enum Failure {
    /// The log holds what it did before, and can be used again.
    Passing(io::Error),
    /// The same, but until the next append a recovery finds the first few of the new records.
    Partial(io::Error),
    /// A sync failed, so what the medium holds is unknown.
    Lasting(io::Error),
}

/// What must be put right before the next record is written.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Repair {
    None,
    /// There may be bytes after the last record.
    Tail,
    /// The log is being emptied, so it may have old records, and any header.
    Whole,
}

pub(in crate::art) struct LogFile {
    file: NamedFile,
    pub(super) position: Position,
    /// The file's length. From the end of the records up to this there are zeros.
    length: u64,
    repair: Repair,
    /// The disk had no room to spare, so the file grows only by its records until they end here.
    cramped_until: u64,
}

impl Location {
    /// Makes an empty log where there is none. It appears whole or not at all.
    pub(in crate::art) fn create(&self, start: Mark) -> io::Result<LogFile> {
        let header = FileHeader::at(start, self.salt);
        let draft = self.path.with_extension("treefall.new");
        let file = NamedFile::open(&*self.vfs, &draft, OpenMode::Create)?;
        file.set_length(0)?;
        file.write_all_at(&header.encode(), 0)?;
        file.sync()?;
        // Windows may refuse to rename a file that is open.
        drop(file);
        (self.vfs.rename(&draft, &self.path)).map_err(Call::Rename.on(&draft))?;
        Ok(LogFile {
            file: NamedFile::open(&*self.vfs, &self.path, OpenMode::Write)?,
            position: Position::start(header),
            length: FILE_HEADER_BYTES as u64,
            repair: Repair::None,
            cramped_until: 0,
        })
    }
}

impl LogFile {
    /// A log that was found. It must be [confirmed](Self::confirm) or [emptied](Self::empty).
    pub(in crate::art) fn found(file: NamedFile, contents: &Contents<'_>) -> Self {
        Self {
            file,
            position: contents.position,
            length: contents.position.end,
            repair: Repair::Tail,
            cramped_until: 0,
        }
    }

    /// Makes the records of `log`, which it was found to hold, durable, and cuts off what follows.
    ///
    /// Syncing is not enough, since what a failed sync dropped can still be read.
    pub(in crate::art) fn confirm(&mut self, log: &[u8]) -> crate::Result<()> {
        let records = &log[FILE_HEADER_BYTES..self.position.end as usize];
        self.file.write_all_at(records, FILE_HEADER_BYTES as u64)?;
        self.cut().map_err(Failure::into_error)
    }

    /// Drops every record, all of which a checkpoint up to `mark` holds. The next follows `mark`.
    ///
    /// After an error the records are given up all the same, and the next append finishes the job.
    pub(in crate::art) fn empty(&mut self, mark: Mark) -> crate::Result<()> {
        self.position = Position::start(self.position.file.next(mark));
        (self.repair, self.cramped_until) = (Repair::Whole, 0);
        // Even a failed sync loses nothing, since all that the file should hold is written again.
        self.write_header().map_err(Failure::into_error)
    }

    pub(super) fn needs_repair(&self) -> bool {
        self.repair != Repair::None
    }

    /// Whether another process, which shares the file since a `fork`, has emptied it.
    pub(super) fn is_taken_over(&self) -> bool {
        let mut header = [0; FILE_HEADER_BYTES];
        self.repair != Repair::Whole
            && self.file.read_exact_at(&mut header, 0).is_ok()
            && FileHeader::parse(&header).is_ok_and(|it| it.base > self.position.file.base)
    }

    /// Seals the drafts in `records` and writes them. After an error they are as they were.
    ///
    /// When the file has to grow, it grows by `spare_bytes` more if there is room. Syncing a write
    /// that changes no length takes half as long on a journalling file system.
    pub(super) fn append(
        &mut self,
        records: &mut Vec<u8>,
        spare_bytes: usize,
        hooks: &Hooks,
    ) -> Result<(), Failure> {
        match self.repair {
            Repair::None => {}
            Repair::Tail => self.cut()?,
            Repair::Whole => self.write_header()?,
        }
        if records.is_empty() {
            return Ok(());
        }
        let (after, bytes) = (format::seal(records, self.position), records.len());
        if after.end > self.length.max(self.cramped_until) {
            records.resize(bytes + spare_bytes, 0);
        }
        let written = self.file.write_all_at(records, self.position.end);
        let reached = self.position.end + records.len() as u64;
        records.truncate(bytes);
        let Err(error) = written else {
            (self.position, self.length) = (after, self.length.max(reached));
            return Ok(());
        };
        let is_full = is_full(&error);
        self.repair = Repair::Tail;
        match self.cut() {
            Err(Failure::Lasting(error)) => return Err(Failure::Lasting(error)),
            Err(_) if !is_full => return Err(Failure::Passing(error)),
            Err(_) => return self.settle_uncut(records, after, error),
            Ok(()) => hooks.reach(probes::APPEND_TAKEN_BACK),
        }
        if !is_full || reached == after.end {
            return Err(Failure::Passing(error));
        }
        self.cramped_until = reached;
        self.append(records, 0, hooks)
    }

    /// Ends an append that found the disk full and could not be cut off, which takes room too where
    /// overwriting does. A record that has reached the file whole cannot be called refused.
    #[cold]
    fn settle_uncut(
        &mut self,
        records: &[u8],
        after: Position,
        error: io::Error,
    ) -> Result<(), Failure> {
        let is_in_file = |bytes: &[u8]| {
            let mut found = vec![0; bytes.len()];
            self.file
                .read_exact_at(&mut found, self.position.end)
                .is_ok()
                && found == bytes
        };
        if !is_in_file(format::first(records)) {
            return Err(Failure::Passing(error));
        }
        if !is_in_file(records) {
            return Err(Failure::Partial(error));
        }
        (self.position, self.length, self.repair) = (after, after.end, Repair::None);
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Result<(), Failure> {
        self.file.sync().map_err(Failure::Lasting)?;
        self.position.synced = self.position.last;
        Ok(())
    }

    /// The cut is durable before anything else is written. Otherwise a crash could keep a refused
    /// record, and after it a later one that happens to start where it ends.
    ///
    /// Btrfs zeroes the rest of a block that is cut only once the file grows, and a crash then can show
    /// the old bytes. So unless the salt is about to change, the file grows by a byte before the sync.
    fn cut(&mut self) -> Result<(), Failure> {
        let mut length = self.position.end;
        self.file.set_length(length).map_err(Failure::Passing)?;
        if self.repair == Repair::Tail {
            match self.file.set_length(length + 1) {
                Ok(()) => length += 1,
                // A full disk has to stay usable.
                Err(error) if is_full(&error) => {}
                Err(error) => return Err(Failure::Passing(error)),
            }
        }
        self.file.sync().map_err(Failure::Lasting)?;
        (self.position.synced, self.length) = (self.position.last, length);
        if self.repair == Repair::Tail {
            self.repair = Repair::None;
        }
        Ok(())
    }

    /// The records are gone for good before the header changes, and the next is written only once it
    /// has. So a header can tear only in a log that holds nothing else, and recovery accepts that.
    fn write_header(&mut self) -> Result<(), Failure> {
        self.cut()?;
        let header = self.position.file.encode();
        (self.file.write_all_at(&header, 0)).map_err(Failure::Passing)?;
        self.file.sync().map_err(Failure::Lasting)?;
        self.repair = Repair::None;
        Ok(())
    }
}

fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
