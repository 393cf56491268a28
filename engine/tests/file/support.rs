use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use tempfile::TempDir;
use treefall_engine::store::{FileOptions, FileStore};
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::vfs::{LockMode, OpenMode, OsVfs, Vfs, VfsFile};
use treefall_engine::{Result, Volume};

pub type Map = PersistentTreapMap<u32, String>;
pub type Contents = BTreeMap<u32, String>;

/// A path in a directory that is removed afterwards.
pub struct Scratch {
    pub path: PathBuf,
    pub vfs: Recorder,
    _directory: TempDir,
}

impl Scratch {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        Self {
            path: directory.path().join("store"),
            vfs: Recorder::default(),
            _directory: directory,
        }
    }

    pub fn holding(bytes: &[u8]) -> Self {
        let scratch = Self::new();
        scratch.replace(bytes);
        scratch
    }

    pub fn bytes(&self) -> Vec<u8> {
        std::fs::read(&self.path).unwrap()
    }

    pub fn replace(&self, bytes: &[u8]) {
        // Emptying the file first would make ext4 flush it.
        let file = OsVfs.open(&self.path, OpenMode::Create).unwrap();
        file.write_all_at(bytes, 0).unwrap();
        file.set_length(bytes.len() as u64).unwrap();
    }

    pub fn store(&self, options: FileOptions) -> FileStore {
        FileStore::with_options(&self.path, options.vfs(self.vfs.clone()))
    }

    pub fn open(&self, options: FileOptions) -> Result<Map> {
        let volume = Volume::with_store(self.store(options))?;
        Map::open_in(&volume, "main", Options::new())
    }
}

/// Sizes with which a few dozen keys reach every part of the format.
pub fn small() -> FileOptions {
    FileOptions::new()
        .segment_bytes(512)
        .block_bytes(128)
        .page_bytes(96)
        .journal_bytes(2048)
        .cache_bytes(2048)
}

pub fn contents(map: &Map) -> Result<Contents> {
    map.iter().collect()
}

/// Commits `"{key}@{round}"` under each of `keys`.
pub fn commit(map: &Map, keys: impl IntoIterator<Item = u32>, round: u32) {
    for key in keys {
        map.insert(key, format!("{key}@{round}")).unwrap();
    }
    map.persist().unwrap();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Read { bytes: usize },
    Write { offset: u64, bytes: usize },
    Resize,
    Sync,
}

/// The real file system, with a record of each call on a file. It does not wait for syncs.
#[derive(Clone, Default)]
pub struct Recorder(Arc<Mutex<Vec<Io>>>);

impl Recorder {
    pub fn take(&self) -> Vec<Io> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    fn note(&self, io: Io) {
        self.0.lock().unwrap().push(io);
    }
}

impl Vfs for Recorder {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        Ok(Box::new(Recorded(OsVfs.open(path, mode)?, self.clone())))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        OsVfs.rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        OsVfs.remove(path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        OsVfs.create_dir(path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<std::ffi::OsString>> {
        OsVfs.list(directory)
    }

    fn sync_dir(&self, _: &Path) -> io::Result<()> {
        Ok(())
    }
}

struct Recorded(Box<dyn VfsFile>, Recorder);

impl VfsFile for Recorded {
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let bytes = buffer.len();
        self.1.note(Io::Read { bytes });
        self.0.read_exact_at(buffer, offset)
    }

    fn write_all_at(&self, buffer: &[u8], offset: u64) -> io::Result<()> {
        let bytes = buffer.len();
        self.1.note(Io::Write { offset, bytes });
        self.0.write_all_at(buffer, offset)
    }

    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.1.note(Io::Resize);
        self.0.set_length(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.1.note(Io::Sync);
        Ok(())
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        self.0.try_lock(mode)
    }
}
