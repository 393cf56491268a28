//! The seam between an engine and whatever keeps its bytes.
//!
//! An [`ObjectStore`] holds immutable byte strings under [`ObjectId`]s, and one small *record* that
//! it replaces atomically. It knows nothing of trees: a [`Volume`](crate::Volume) builds named
//! roots, commits and snapshots on top of any store that keeps the contract.

mod batch;
pub(crate) mod file;
mod memory;
mod neighbours;

use std::ops::Range;
use std::sync::Arc;

pub use crate::id::{IdRun, ObjectId};
pub use batch::Batch;
pub use file::{FileOptions, FileReport, FileStore};
pub use memory::MemoryStore;
pub use neighbours::Neighbours;

use crate::{Counters, Error, Result};

/// The most bytes that an engine puts in one object, and so the most that a store must accept.
pub const OBJECT_BYTES_MAX: usize = 64 << 20;

/// The most bytes that an engine puts in the record.
pub const RECORD_BYTES_MAX: usize = 256 << 10;

/// Keeps objects and one record.
///
/// # Contract
///
/// A commit is: allocate, write, [`barrier`](Self::barrier), [`publish`](Self::publish), and at
/// some later time [`delete`](Self::delete).
///
/// - **An id names one object.** While the store is open it hands out no id twice, and it never
///   again hands out one that a publish has covered. A slot may be reused under another tag.
/// - **Objects do not change.** Callers write an id once. The one exception is a commit that was
///   [abandoned](Self::abandon): its objects may be written again, with the same bytes.
/// - **A crash may do anything to what no barrier has covered.** Each such write may survive,
///   vanish or tear, and each delete may be undone. It does nothing to anything else.
/// - **A store need not detect damage.** Engines checksum each object, and the record.
/// - **Threads.** The reads, `allocate`, `usage` and `counters` may run at any time, on any thread.
///   Callers run the other methods one at a time.
pub trait ObjectStore: Send + Sync + 'static {
    /// Recovers the store and claims it until [`close`](Self::close). It is the first call, and
    /// fails with [`Locked`](crate::Error::Locked) while another claim stands.
    ///
    /// The record that it returns is the last one published, or a later one whose `publish` was
    /// interrupted. Unless the store is read-only that record is now durable, with all it covers.
    fn open(&self) -> Result<Recovery>;

    /// Gives up the claim. It need not make anything durable.
    fn close(&self);

    /// Reserves an id. It names no object until it is written; `delete` or `close` releases it.
    fn allocate(&self) -> Result<ObjectId>;

    /// Reserves `count` consecutive ids, or declines with `None`, as a store is always free to.
    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        let _ = count;
        Ok(None)
    }

    /// Writes one object. It can be read at once. After an error it may exist in any state.
    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()>;

    /// Writes one object for each id of `run`, with the effect of writing each in turn. It is
    /// [`InvalidInput`](crate::Error::InvalidInput) if their numbers differ.
    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        let mut pairs = objects.paired_with(run)?;
        pairs.try_for_each(|(id, bytes)| self.write(id, bytes))
    }

    /// Replaces the contents of `bytes` with the object. An id that is stale or unwritten is
    /// [`NoSuchObject`](crate::Error::NoSuchObject), and never another object.
    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()>;

    /// As [`read`](Self::read), into `neighbours`. A store may add objects that were written just
    /// before this one, even if they have been deleted since. A search then often has its next node.
    fn read_with_neighbours(&self, id: ObjectId, neighbours: &mut Neighbours) -> Result<()> {
        neighbours.replace_with_one(id, |bytes| self.read(id, bytes))
    }

    /// As [`read`](Self::read), for one part of the object. The caller has a checksum of that part. One
    /// that reaches past the object's end is [`InvalidInput`](crate::Error::InvalidInput).
    fn read_part(&self, id: ObjectId, part: Range<usize>, bytes: &mut Vec<u8>) -> Result<()> {
        self.read(id, bytes)?;
        cut_to(part, bytes)
    }

    /// Orders writes: no crash can keep a record published after this call and lose an object
    /// written before it. Syncing does that. So does a checksum of the objects beside the record.
    ///
    /// An error other than [`NoSpace`](crate::Error::NoSpace) means that writes may have been lost
    /// for good, and callers publish nothing more until the store is reopened.
    fn barrier(&self) -> Result<()>;

    /// Replaces the record, atomically. The new one is durable when this returns.
    ///
    /// `garbage` lists objects that the new record does not reach. They must stay readable until
    /// they are deleted or the store is closed. Only a [tidy](Recovery::tidy) store needs the list.
    ///
    /// [`NoSpace`](crate::Error::NoSpace) promises that the old record stands. After any other
    /// error either may, and callers publish nothing more until the store is reopened. A volume
    /// makes one exception, for a [`FileStore`] that has failed at a call other than a sync.
    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()>;

    /// Says that the commit under way has failed, and that the old record stands. A
    /// [tidy](Recovery::tidy) store forgets each write since the last publish. Ids stay reserved.
    fn abandon(&self) {}

    /// Frees objects, and reserved ids, that the record does not reach. It may take effect later,
    /// or never. An id that names nothing is ignored, so trying again is harmless.
    fn delete(&self, ids: &[ObjectId]) -> Result<()>;

    /// The id of every object that exists, in any order.
    fn list(&self) -> Result<Vec<ObjectId>>;

    /// Gives unused space back to the medium. Ids and contents stay as they are. Errors mean what
    /// they do for [`publish`](Self::publish).
    fn compact(&self) -> Result<()> {
        Ok(())
    }

    /// How the medium's space is used, if the store keeps count.
    fn usage(&self) -> Option<Usage> {
        None
    }

    /// What it counts of its cache, its journal and its file. It must not wait for any other call.
    fn counters(&self) -> Counters {
        Counters::default()
    }
}

/// Leaves only `part` of an object.
fn cut_to(part: Range<usize>, object: &mut Vec<u8>) -> Result<()> {
    if object.get(part.clone()).is_none() {
        let cause = format!("an object of {} bytes has no bytes {part:?}", object.len());
        return Err(Error::InvalidInput(cause));
    }
    object.truncate(part.end);
    object.drain(..part.start);
    Ok(())
}

/// What [`ObjectStore::open`] found. Start from the default, and set the fields that apply.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovery {
    /// The record, or `None` if none was ever published.
    pub record: Option<Vec<u8>>,
    /// A later commit was found incomplete or damaged, and was discarded.
    pub discarded_commit: bool,
    /// The store refuses every change.
    pub read_only: bool,
    /// The store holds no orphan: opening it dropped each object that was written after the last
    /// publish, or that any publish listed as garbage. This spares the caller a search for them.
    pub tidy: bool,
}

/// How a store uses its medium. Start from the default, and set each field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// How many objects exist.
    pub objects: u64,
    /// The bytes that those objects take, with the store's framing.
    pub live_bytes: u64,
    /// The bytes that are unused, or that compaction can recover.
    pub free_bytes: u64,
    /// The bytes that the store takes on the medium.
    pub total_bytes: u64,
}

impl<S: ObjectStore + ?Sized> ObjectStore for Arc<S> {
    fn open(&self) -> Result<Recovery> {
        S::open(self)
    }
    fn close(&self) {
        S::close(self);
    }
    fn allocate(&self) -> Result<ObjectId> {
        S::allocate(self)
    }
    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        S::allocate_run(self, count)
    }
    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        S::write(self, id, bytes)
    }
    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        S::write_run(self, run, objects)
    }
    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        S::read(self, id, bytes)
    }
    fn read_with_neighbours(&self, id: ObjectId, neighbours: &mut Neighbours) -> Result<()> {
        S::read_with_neighbours(self, id, neighbours)
    }
    fn read_part(&self, id: ObjectId, part: Range<usize>, bytes: &mut Vec<u8>) -> Result<()> {
        S::read_part(self, id, part, bytes)
    }
    fn barrier(&self) -> Result<()> {
        S::barrier(self)
    }
    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
        S::publish(self, record, garbage)
    }
    fn abandon(&self) {
        S::abandon(self);
    }
    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        S::delete(self, ids)
    }
    fn list(&self) -> Result<Vec<ObjectId>> {
        S::list(self)
    }
    fn compact(&self) -> Result<()> {
        S::compact(self)
    }
    fn usage(&self) -> Option<Usage> {
        S::usage(self)
    }
    fn counters(&self) -> Counters {
        S::counters(self)
    }
}
