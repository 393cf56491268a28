//! An object store in one file, which keeps every acknowledged commit through a power failure.
//!
//! ```text
//! header ─► manifest ─► pages of the object table ─► blocks of objects
//!              └──────► journal: the commits since ─► blocks of objects
//! ```
//!
//! A commit appends to the journal. Now and then a checkpoint folds the journal into the table,
//! compacts a little, and frees what is dead. `docs/engines/file-store.md` has the format and the reasons.

mod block;
mod cache;
mod checkpoint;
mod codec;
mod compaction;
mod credit;
mod device;
mod directory;
mod header;
mod ids;
mod journal;
mod largest;
mod options;
mod pieces;
mod recovery;
mod remedies;
mod reserve;
mod reserve_size;
mod rewrite;
mod segment_size;
mod shared;
mod space;
mod stage;
mod sweep;
mod table;
mod verify;
mod view;
mod writer;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use ids::Serial;
pub use options::FileOptions;
use recovery::Recovered;
pub(crate) use reserve::{Logged, Trend};
use shared::Shared;
pub(crate) use sweep::Compaction;
use writer::Writer;

use super::{Batch, IdRun, Neighbours, ObjectId, ObjectStore, Recovery, Usage, cut_to};
use crate::hooks::Hooks;
use crate::{Counters, Error, Result};

pub(crate) mod probes {
    crate::hooks::probes! {
        COMMIT_IN_ONE_WRITE = "commit-in-one-write",
        COMMIT_SPILLED = "commit-spilled",
        COMMIT_OUTGREW_JOURNAL = "commit-outgrew-journal",
        TABLE_PAGED = "table-paged",
        SPACE_REUSED = "space-reused",
        OBJECTS_MOVED = "objects-moved",
        CHECKPOINT_UNDER_SNAPSHOT = "checkpoint-under-snapshot",
        FILE_SHRANK = "file-shrank",
        COMMIT_DISCARDED = "commit-discarded",
        TAIL_REWRITTEN = "tail-rewritten",
        HEADER_REPAIRED = "header-repaired",
        RESERVE_USED = "reserve-used",
        SWEPT_FOR_ROOM = "swept-for-room",
        SEGMENTS_SHORTENED = "segments-shortened",
        SEGMENTS_FITTED = "segments-fitted-to-objects",
        MANIFEST_IN_PIECES = "manifest-in-pieces",
    }
}

/// An [`ObjectStore`] in one file.
///
/// [`Volume::open`](crate::Volume::open) makes one with the default settings. For others, make it
/// yourself:
///
/// ```
/// use treefall_engine::Volume;
/// use treefall_engine::store::{FileOptions, FileStore};
///
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("forest.treefall");
/// let options = FileOptions::new().cache_bytes(1 << 20);
/// let volume = Volume::with_store(FileStore::with_options(path, options))?;
/// # Ok::<(), treefall_engine::Error>(())
/// ```
///
/// A small commit is one write and one sync. Space is reused, and compacted in bounded steps, as
/// commits go on; only [`compact`](crate::Volume::compact) makes the file shorter. The file keeps a
/// reserve, so that a commit which frees space can be made on a disk that the store has filled.
///
/// Opening creates the file if it is missing or has no bytes. It fails with [`Error::Locked`] while
/// a writer has the file, or while anyone has it and this is a writer. A file that is
/// [damaged](Error::Corrupt), [truncated](Error::Truncated), [foreign](Error::Foreign) or
/// [newer](Error::NewerFormat) is refused, and left as it is.
pub struct FileStore {
    path: PathBuf,
    options: FileOptions,
    pub(crate) hooks: Hooks,
    /// `None` while the store is closed.
    open: RwLock<Option<Open>>,
}

struct Open {
    shared: Shared,
    /// `None` if the store is read-only. It is locked before anything in `shared`.
    writer: Option<Mutex<Writer>>,
}

/// What [`FileStore::verify`] found in a sound file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileReport {
    /// How the file's space is used.
    pub usage: Usage,
    /// A commit after the last whole one is incomplete or damaged, and opening will discard it.
    pub discarded_commit: bool,
    /// One of the header's two copies is behind or damaged, and opening will write it again.
    pub header_needs_repair: bool,
}

impl FileStore {
    /// The store at `path`, with the default settings. The file is not touched until it is opened.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self::with_options(path, FileOptions::new())
    }

    /// The store at `path`, with these settings.
    pub fn with_options(path: impl AsRef<Path>, options: FileOptions) -> Self {
        Self {
            path: path.as_ref().to_owned(),
            options,
            hooks: Hooks::default(),
            open: RwLock::new(None),
        }
    }

    /// Reads the whole file without changing it. It verifies every checksum, and that each byte is
    /// either free or in exactly one use. No writer may have the file open. An empty file, which
    /// opening would make a store of, is not one yet, and is [`Error::InvalidInput`].
    ///
    /// [`Volume::verify_file`](crate::Volume::verify_file) does this, and checks the objects too.
    pub fn verify(&self) -> Result<FileReport> {
        let recovered = Recovered::read(self, true)?;
        if recovered.is_blank {
            let state = match recovered.shared.device.length() {
                0 => "is empty",
                _ => "has no header",
            };
            let cause = format!("{} {state}, so it holds no store", self.path.display());
            return Err(Error::InvalidInput(cause));
        }
        Ok(FileReport {
            usage: verify::verify(&recovered.shared)?,
            discarded_commit: recovered.discarded_commit,
            header_needs_repair: !recovered.headers_agree,
        })
    }

    /// A closed, read-only store on the same file.
    pub(crate) fn to_read_only(&self) -> Self {
        Self::with_options(&self.path, self.options.clone().read_only(true))
    }

    /// Makes sure of room for a commit of `bytes`, and returns for how many there is room.
    pub(crate) fn secure(&self, bytes: u64, trend: Trend) -> Result<u64> {
        self.with_writer(|writer, shared| writer.secure(shared, bytes, trend))
    }

    /// Gives the disk back what it can, but for the reserve that goes with `trend`.
    pub(crate) fn yield_room(&self, trend: Trend) -> Result<()> {
        self.with_writer(|writer, shared| writer.yield_room(shared, trend))
    }

    /// Makes one step of `compaction`, and returns whether there are more. Commits may come between.
    pub(crate) fn compact_some(&self, compaction: &mut Compaction) -> Result<bool> {
        self.with_writer(|writer, shared| writer.compact_some(shared, compaction))
    }

    /// Makes the steps that are left, and cuts the file short. That takes back all secured room.
    pub(crate) fn finish_compaction(&self, compaction: Compaction) -> Result<()> {
        self.with_writer(|writer, shared| writer.compact(shared, compaction))
    }

    /// Makes the last commit one that no recovery goes back from, even if it is damaged.
    pub(crate) fn seal(&self) -> Result<()> {
        self.with_writer(Writer::seal)
    }

    fn with_open<T>(&self, act: impl FnOnce(&Open) -> Result<T>) -> Result<T> {
        match &*self.open.read().unwrap_or_else(PoisonError::into_inner) {
            Some(open) => act(open),
            None => Err(Error::InvalidInput("the store is not open".to_owned())),
        }
    }

    fn with_writer<T>(&self, act: impl FnOnce(&mut Writer, &Shared) -> Result<T>) -> Result<T> {
        self.with_open(|open| {
            let writer = open.writer.as_ref().ok_or(Error::ReadOnly)?;
            let mut writer = lock(writer);
            let result = act(&mut writer, &open.shared);
            (open.shared.journal_bytes).store(writer.journal.used_bytes(), Relaxed);
            result
        })
    }
}

impl ObjectStore for FileStore {
    fn open(&self) -> Result<Recovery> {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        if open.is_some() {
            return Err(Error::Locked);
        }
        let read_only = self.options.read_only;
        let recovered = Recovered::read(self, read_only)?;
        let recovery = Recovery {
            record: recovered.record.clone(),
            discarded_commit: recovered.discarded_commit,
            read_only,
            tidy: true,
        };
        let (shared, writer) = if read_only {
            (recovered.shared, None)
        } else {
            let (shared, writer) = recovered.settle(self)?;
            (shared, Some(Mutex::new(writer)))
        };
        *open = Some(Open { shared, writer });
        Ok(recovery)
    }

    fn close(&self) {
        let mut open = self.open.write().unwrap_or_else(PoisonError::into_inner);
        if let Some(Open {
            shared,
            writer: Some(writer),
        }) = open.take()
        {
            lock(&writer).close(&shared);
        }
    }

    fn allocate(&self) -> Result<ObjectId> {
        let run = self.allocate_run(1)?;
        run.map(IdRun::first).ok_or(Error::NoSpace)
    }

    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        self.with_open(|open| match open.writer {
            Some(_) => Ok(lock(&open.shared.allocator).allocate(count)),
            None => Err(Error::ReadOnly),
        })
    }

    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        self.with_writer(|writer, shared| writer.write(shared, [(id, bytes)].into_iter()))
    }

    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        let pairs = objects.paired_with(run)?;
        self.with_writer(|writer, shared| writer.write(shared, pairs))
    }

    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        let serial = Serial::of(id);
        self.with_open(|Open { shared, writer }| {
            let mut found = shared.read(serial, bytes)?;
            if !found && let Some(writer) = writer {
                // It may be staged, or have been published while this waited for the writer.
                let writer = lock(writer);
                found = writer.stage.read(&shared.device, serial, bytes)?
                    || shared.read(serial, bytes)?;
            }
            found.then_some(()).ok_or(Error::NoSuchObject(id))
        })
    }

    fn read_with_neighbours(&self, id: ObjectId, neighbours: &mut Neighbours) -> Result<()> {
        if self.with_open(|open| open.shared.read_with_neighbours(Serial::of(id), neighbours))? {
            return Ok(());
        }
        neighbours.replace_with_one(id, |bytes| self.read(id, bytes))
    }

    fn read_part(&self, id: ObjectId, part: Range<usize>, bytes: &mut Vec<u8>) -> Result<()> {
        if self.with_open(|open| open.shared.read_part(Serial::of(id), part.clone(), bytes))? {
            return Ok(());
        }
        self.read(id, bytes)?;
        cut_to(part, bytes)
    }

    /// A commit carries the checksums of its objects, so there is nothing to wait for.
    fn barrier(&self) -> Result<()> {
        self.with_writer(|writer, _| writer.check_health())
    }

    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
        self.with_writer(|writer, shared| writer.publish(shared, record, garbage))
    }

    fn abandon(&self) {
        // A store that is closed or read-only has nothing to forget.
        let _ = self.with_writer(|writer, shared| {
            writer.abandon(shared);
            Ok(())
        });
    }

    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        self.with_writer(|writer, shared| writer.delete(shared, ids))
    }

    fn list(&self) -> Result<Vec<ObjectId>> {
        self.with_open(|open| {
            let writer = open.writer.as_ref().map(lock);
            let mut ids = open.shared.list()?;
            let staged = writer.iter().flat_map(|writer| writer.stage.serials());
            ids.extend(staged.filter_map(Serial::id));
            Ok(ids)
        })
    }

    fn compact(&self) -> Result<()> {
        self.finish_compaction(Compaction::at_once())
    }

    /// It counts committed objects. Between checkpoints their bytes are an estimate.
    fn usage(&self) -> Option<Usage> {
        let usage = |Open { shared, .. }: &Open| Ok(shared.view().usage(shared.device.length()));
        self.with_open(usage).ok()
    }

    fn counters(&self) -> Counters {
        let counters = self.with_open(|open| Ok(open.shared.counters()));
        counters.unwrap_or_default()
    }
}

impl fmt::Debug for FileStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileStore")
            .field("path", &self.path)
            .field("options", &self.options)
            .finish_non_exhaustive()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
