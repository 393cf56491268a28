//! A small disk whose calls a test can fail.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use treefall_engine::store::FileOptions;
use treefall_engine::vfs::{LockMode, OpenMode, OsVfs, Vfs, VfsFile};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
const BLOCK_BYTES: u64 = 4 * KIB;

/// What takes room on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rules {
    /// Only making a file longer does, as on tmpfs and ext4.
    InPlace,
    /// Besides, `allocate` wants free room for all of its span, as on XFS.
    Xfs,
    /// Besides, overwriting takes room that never comes back, as under a snapshot on Btrfs.
    CopyOnWrite,
    /// The folder's own file system decides, and syncs are real.
    Real,
}

/// A folder of the real file system whose files may take only so much room in all.
#[derive(Clone)]
pub struct SmallDisk {
    folder: Arc<TempDir>,
    capacity: Arc<AtomicU64>,
    rules: Rules,
    /// The room that overwriting has taken.
    copied_bytes: Arc<AtomicU64>,
    /// The call that fails, and how.
    failing: Arc<Mutex<Option<(&'static str, ErrorKind)>>>,
}

impl SmallDisk {
    pub fn new() -> Self {
        Self::of(8 * MIB, Rules::InPlace)
    }

    pub fn of(capacity: u64, rules: Rules) -> Self {
        Self::within(&std::env::temp_dir(), capacity, rules)
    }

    pub fn within(place: &Path, capacity: u64, rules: Rules) -> Self {
        Self {
            folder: Arc::new(tempfile::tempdir_in(place).unwrap()),
            capacity: Arc::new(capacity.into()),
            rules,
            copied_bytes: Arc::default(),
            failing: Arc::default(),
        }
    }

    pub fn resize(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn options(&self) -> FileOptions {
        FileOptions::new().vfs(self.clone())
    }

    pub fn used_bytes(&self) -> u64 {
        fn length(path: &Path) -> u64 {
            match fs::read_dir(path) {
                Ok(entries) => entries.map(|entry| length(&entry.unwrap().path())).sum(),
                Err(_) => fs::metadata(path).unwrap().len(),
            }
        }
        length(self.folder.path()) + self.copied_bytes.load(Relaxed)
    }

    fn free_bytes(&self) -> u64 {
        match self.rules {
            Rules::Real => u64::MAX,
            _ => self
                .capacity
                .load(Relaxed)
                .saturating_sub(self.used_bytes()),
        }
    }

    /// Something else takes every byte that is left, until its file is removed.
    pub fn fill_up(&self) -> PathBuf {
        let path = self.path("other");
        self.fill(&path);
        path
    }

    pub fn fill(&self, path: &Path) {
        // A real disk may have no room even for the name.
        let Ok(other) = OsVfs.open(path, OpenMode::Create) else {
            return;
        };
        let length = || other.length().unwrap();
        if self.rules != Rules::Real {
            return other.set_length(length() + self.free_bytes()).unwrap();
        }
        for step in [MIB, 16 * BLOCK_BYTES, BLOCK_BYTES] {
            while other.allocate(length()..length() + step).is_ok() {}
        }
    }

    pub fn fail(&self, failing: Option<(&'static str, ErrorKind)>) {
        *self.failing.lock().unwrap() = failing;
    }

    fn call(&self, name: &str) -> io::Result<()> {
        match *self.failing.lock().unwrap() {
            Some((failing, kind)) if failing == name => Err(kind.into()),
            _ => Ok(()),
        }
    }
}

impl Vfs for SmallDisk {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        self.call("open")?;
        Ok(Box::new(SmallFile(OsVfs.open(path, mode)?, self.clone())))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.call("rename").and_then(|()| OsVfs.rename(from, to))
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove(path)
    }
    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.call("create").and_then(|()| OsVfs.create_dir(path))
    }
    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        OsVfs.list(directory)
    }
    fn sync_dir(&self, directory: &Path) -> io::Result<()> {
        self.call("sync the directory")?;
        match self.rules {
            Rules::Real => OsVfs.sync_dir(directory),
            _ => Ok(()),
        }
    }
}

struct SmallFile(Box<dyn VfsFile>, SmallDisk);

impl SmallFile {
    /// How long the file can get, if it wants to reach `end`.
    fn reach(&self, end: u64) -> io::Result<u64> {
        Ok(match self.0.length()? {
            length if length >= end => end,
            length => end.min(length.saturating_add(self.1.free_bytes())),
        })
    }

    /// Takes the room for overwriting `span`, block by block. Returns how far that got.
    fn copy(&self, span: Range<u64>) -> io::Result<u64> {
        let overwritten = span.start..span.end.min(self.0.length()?);
        if self.1.rules != Rules::CopyOnWrite || overwritten.is_empty() {
            return Ok(span.end);
        }
        let first = span.start / BLOCK_BYTES;
        let wanted = overwritten.end.div_ceil(BLOCK_BYTES) - first;
        let blocks = wanted.min(self.1.free_bytes() / BLOCK_BYTES);
        self.1.copied_bytes.fetch_add(blocks * BLOCK_BYTES, Relaxed);
        Ok(match blocks == wanted {
            true => span.end,
            false => (first + blocks) * BLOCK_BYTES,
        })
    }
}

fn full_unless(fits: bool) -> io::Result<()> {
    fits.then_some(()).ok_or(ErrorKind::StorageFull.into())
}

impl VfsFile for SmallFile {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.1.call("read")?;
        self.0.read_exact_at(buffer, offset)
    }
    /// A write that is made to fail has happened all the same, which is the worst that it can do.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let end = self.reach(self.copy(offset..offset + bytes.len() as u64)?)?;
        let count = end.saturating_sub(offset) as usize;
        self.0.write_all_at(&bytes[..count], offset)?;
        full_unless(count == bytes.len())?;
        self.1.call("write")
    }
    fn length(&self) -> io::Result<u64> {
        self.1.call("read the length")?;
        self.0.length()
    }
    /// A cut in the middle of a block overwrites the rest of that block with zeros.
    fn set_length(&self, length: u64) -> io::Result<()> {
        self.1.call("resize")?;
        let zeroed = length..length.next_multiple_of(BLOCK_BYTES);
        full_unless(self.copy(zeroed.clone())? == zeroed.end && self.reach(length)? == length)?;
        self.0.set_length(length)
    }
    fn allocate(&self, span: Range<u64>) -> io::Result<()> {
        self.1.call("allocate")?;
        full_unless(self.1.rules != Rules::Xfs || span.end - span.start <= self.1.free_bytes())?;
        let end = self.reach(span.end)?;
        self.0.allocate(span.start..end)?;
        full_unless(end == span.end)
    }
    fn sync(&self) -> io::Result<()> {
        self.1.call("sync")?;
        match self.1.rules {
            Rules::Real => self.0.sync(),
            _ => Ok(()),
        }
    }
    fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        self.1.call("lock").and_then(|()| self.0.try_lock(mode))
    }
}
