//! The log's file: creating it, appending to it, and taking back an append that failed.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use super::format::{self, FileHeader, Mark, Position};
use crate::art::probes;
use crate::hooks::Hooks;
use crate::vfs::{OpenMode, Vfs, VfsFile};

/// Where a tree's log is, and what a new one is salted with.
#[derive(Clone)]
pub(in crate::art) struct Location {
    pub vfs: Arc<dyn Vfs>,
    pub path: PathBuf,
    pub salt: u64,
}

/// Why the file could not be written.
pub(super) enum Failure {
    /// The log holds what it did before, and can be used again.
    Passing(io::Error),
    /// A sync failed, so what the medium holds is unknown.
    Lasting(io::Error),
}

pub(super) struct LogFile {
    file: Box<dyn VfsFile>,
    pub position: Position,
    /// The file's length. From the end of the records up to this there are zeros.
    length: u64,
    /// A failed write may have left bytes after the last record.
    pub littered: bool,
}

impl LogFile {
    /// Puts an empty log in the place of any that there is, atomically and durably.
    pub(super) fn create(location: &Location, start: Mark) -> Result<Self, Failure> {
        let Location { vfs, path, salt } = location;
        let header = FileHeader {
            tree: start.tree,
            base: start.last,
            salt: *salt,
        };
        let draft = path.with_extension("treefall.new");
        let prepare = || {
            let file = vfs.open(&draft, OpenMode::Create)?;
            file.set_length(0)?;
            file.write_all_at(&header.encode(), 0)?;
            file.sync()?;
            Ok(file)
        };
        let file = prepare().map_err(Failure::Passing)?;
        // From here on, an error leaves it in doubt which file a crash would leave under the name.
        let installed = vfs.rename(&draft, path).and_then(|()| vfs.sync_name(path));
        installed.map_err(Failure::Lasting)?;
        let position = Position::start(header);
        Ok(Self {
            file,
            position,
            length: position.end,
            littered: false,
        })
    }

    /// Seals the drafts in `records` and writes them. After an error they are as they were.
    ///
    /// When the file has to grow, it grows by `spare_bytes` more. Syncing a write that changes no
    /// length takes half as long on a journalling file system.
    pub(super) fn append(
        &mut self,
        records: &mut Vec<u8>,
        spare_bytes: usize,
        hooks: &Hooks,
    ) -> Result<(), Failure> {
        self.clear_litter(hooks)?;
        if records.is_empty() {
            return Ok(());
        }
        let (after, bytes) = (format::seal(records, self.position), records.len());
        if after.end > self.length {
            records.resize(bytes + spare_bytes, 0);
        }
        let written = self.file.write_all_at(records, self.position.end);
        let reached = self.position.end + records.len() as u64;
        records.truncate(bytes);
        if let Err(error) = written {
            self.littered = true;
            return Err(match self.clear_litter(hooks) {
                Err(Failure::Lasting(error)) => Failure::Lasting(error),
                Ok(()) | Err(Failure::Passing(_)) => Failure::Passing(error),
            });
        }
        (self.position, self.length) = (after, self.length.max(reached));
        Ok(())
    }

    pub(super) fn sync(&mut self) -> Result<(), Failure> {
        if self.position.synced < self.position.last {
            self.file.sync().map_err(Failure::Lasting)?;
            self.position.synced = self.position.last;
        }
        Ok(())
    }

    /// The cut is durable before anything else is written. Otherwise a crash could keep a refused
    /// record, and after it a later one that happens to start where it ends.
    fn clear_litter(&mut self, hooks: &Hooks) -> Result<(), Failure> {
        if self.littered {
            self.file
                .set_length(self.position.end)
                .map_err(Failure::Passing)?;
            self.file.sync().map_err(Failure::Lasting)?;
            self.position.synced = self.position.last;
            (self.length, self.littered) = (self.position.end, false);
            hooks.reach(probes::APPEND_TAKEN_BACK);
        }
        Ok(())
    }
}
