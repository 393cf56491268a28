//! Holds a store file to what it promises after one chosen write has failed.
//!
//! A fault of the Plan cannot show these. The oracle lets any failed commit survive, and an engine
//! abandons a commit at its first error, whereas the store lets its caller go on.

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use treefall_core::Check;
use treefall_disk::SimDisk;
use treefall_engine::Error::{Io, NoSpace};
use treefall_engine::store::{FileStore, ObjectStore};
use treefall_engine::vfs::{LockMode, OpenMode, Vfs, VfsFile};

use super::file::{StoreFile, commit, ids, write};
use super::{Checked, MARKERS, refused};

/// How many segments the dead objects take, and so about how many can be written over.
const DEAD_SEGMENTS: usize = 24;
const FAILED_RECORD: &[u8] = MARKERS[0];

pub(super) fn failed_writes(file: &StoreFile, store: &FileStore) -> Checked {
    store.compact()?;
    store.close();
    let disk = Failing(file.disk.clone(), Trap::default());
    let options = file.options().journal_bytes(1).checkpoint_bytes(u64::MAX);
    let store = FileStore::with_options(file.path, options.vfs(disk.clone()));
    store.open()?;
    cancelled_commit(file, &store, &disk.1)?;
    pending_header(file, &store, &disk.1)
}

/// A commit whose write has failed is not recovered, even if all of it has reached the file.
fn cancelled_commit(file: &StoreFile, store: &FileStore, trap: &Trap) -> Checked {
    let record = MARKERS[1];
    commit(store, b"", record)?;
    trap.set(Failure::AfterTheFrame);
    refused!("a failed write", store.publish(FAILED_RECORD, &[]), Io(_))?;
    store.abandon();
    let recovered = file.edited(|_| {})?.store().open()?.record;
    let what = "the record after a cancelled commit";
    Ok(Check::Durability.same(what, Some(record), recovered.as_deref())?)
}

/// What a checkpoint has freed is not written over while the file may still name the one before.
fn pending_header(file: &StoreFile, store: &FileStore, trap: &Trap) -> Checked {
    let object = vec![7; file.sizes.segment as usize];
    let committed = ids(store)?;
    let dead = (0..DEAD_SEGMENTS).map(|_| write(store, &object));
    let dead = dead.collect::<Result<Vec<_>, _>>()?;
    store.publish(b"", &[])?;
    store.publish(b"", &dead)?;
    write(store, b"")?;
    store.delete(&dead)?;

    // Only a checkpoint in the middle of the commit can make room for it.
    file.disk.set_capacity(Some(file.length()?));
    trap.set(Failure::InsteadOfTheHeader);
    let stopped = std::iter::repeat_with(|| write(store, &object)).find(Result::is_err);
    refused!("a failed header", stopped.unwrap_or(Err(NoSpace)), Io(_))?;
    for _ in 0..3 {
        match write(store, &object) {
            Ok(_) | Err(NoSpace) => {}
            Err(error) => return Err(error.into()),
        }
        let copy = file.edited(|_| {})?;
        copy.disk.set_capacity(None);
        copy.store().verify()?;
        Check::Durability.same_items("the objects committed", &committed, &ids(&copy.open()?)?)?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
enum Failure {
    /// The write of [`FAILED_RECORD`] is made, and then fails.
    AfterTheFrame,
    InsteadOfTheHeader,
}

/// The failure that is to come, once.
#[derive(Clone, Default)]
struct Trap(Arc<Mutex<Option<Failure>>>);

impl Trap {
    fn set(&self, failure: Failure) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(failure);
    }

    fn sprung_by(&self, bytes: &[u8], offset: u64) -> Option<Failure> {
        let mut failure = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        failure.take_if(|failure| match *failure {
            Failure::AfterTheFrame => bytes
                .windows(FAILED_RECORD.len())
                .any(|it| it == FAILED_RECORD),
            Failure::InsteadOfTheHeader => offset == 0,
        })
    }
}

/// A disk or a file, with a trap for its writes.
#[derive(Clone)]
struct Failing<T>(T, Trap);

impl Vfs for Failing<SimDisk> {
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>> {
        let file = Vfs::open(&self.0, path, mode)?;
        Ok(Box::new(Failing(file, self.1.clone())))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        Vfs::rename(&self.0, from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        Vfs::remove(&self.0, path)
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        Vfs::create_dir(&self.0, path)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>> {
        Vfs::list(&self.0, directory)
    }

    fn sync_dir(&self, directory: &Path) -> io::Result<()> {
        Vfs::sync_dir(&self.0, directory)
    }
}

impl VfsFile for Failing<Box<dyn VfsFile>> {
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let failure = self.1.sprung_by(bytes, offset);
        if !matches!(failure, Some(Failure::InsteadOfTheHeader)) {
            self.0.write_all_at(bytes, offset)?;
        }
        failure.map_or(Ok(()), |_| Err(io::Error::other("the experiment's")))
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }

    fn length(&self) -> io::Result<u64> {
        self.0.length()
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        self.0.set_length(length)
    }

    fn allocate(&self, span: Range<u64>) -> io::Result<()> {
        self.0.allocate(span)
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }

    fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        self.0.try_lock(mode)
    }
}
