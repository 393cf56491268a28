//! Puts Treefall's own engines on the simulated disk.

use std::ffi::OsString;
use std::fs::TryLockError;
use std::io;
use std::ops::Range;
use std::path::Path;

use treefall_engine::vfs::{LockMode, OpenMode, Vfs, VfsFile};

use crate::{File, SimDisk};

impl Vfs for SimDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        let file = File::options()
            .read(true)
            .write(mode != OpenMode::Read)
            .create(mode == OpenMode::Create)
            .open(self, path)?;
        if mode == OpenMode::Read && file.metadata()?.is_dir() {
            return Err(io::ErrorKind::IsADirectory.into());
        }
        Ok(Box::new(file))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        Self::rename(self, from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.remove_file(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        Self::create_dir(self, path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        let paths = self.read_dir(directory)?.into_iter();
        Ok(paths
            .filter_map(|path| Some(path.file_name()?.to_owned()))
            .collect())
    }

    fn sync_dir(&self, directory: &Path) -> io::Result<()> {
        Self::sync_dir(self, directory)
    }
}

impl VfsFile for File {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        Self::read_exact_at(self, buffer, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        Self::write_all_at(self, bytes, offset)
    }

    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn allocate(&self, span: Range<u64>) -> io::Result<()> {
        Self::allocate(self, span.start, span.end.saturating_sub(span.start))
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        let locked = match mode {
            LockMode::Shared => self.try_lock_shared(),
            LockMode::Exclusive => Self::try_lock(self),
        };
        match locked {
            Ok(()) => Ok(true),
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}
