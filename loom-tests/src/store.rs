//! A store at whose calls loom can switch threads.

use std::sync::Arc;

use loom::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use treefall_engine::Result;
use treefall_engine::store::{MemoryStore, ObjectId, ObjectStore, Recovery};

/// A [`MemoryStore`] that lets other threads in before each read and each delete.
///
/// That is what takes loom inside a read lock: between two steps of a walk, and between a search
/// finding a link evicted and filling it.
#[derive(Clone, Debug, Default)]
pub struct LoomStore {
    inner: MemoryStore,
    /// Every thread changes this, so loom tries the calls in each order. Being relaxed, it orders
    /// nothing else.
    reads: Arc<AtomicUsize>,
}

impl LoomStore {
    /// Lets other threads in, as a read does.
    pub fn interleave(&self) {
        self.reads.fetch_add(0, Relaxed);
    }

    /// How many reads there have been since the last call.
    pub fn take_reads(&self) -> usize {
        self.reads.swap(0, Relaxed)
    }
}

impl ObjectStore for LoomStore {
    fn open(&self) -> Result<Recovery> {
        self.inner.open()
    }

    fn close(&self) {
        self.inner.close();
    }

    fn allocate(&self) -> Result<ObjectId> {
        self.inner.allocate()
    }

    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        self.inner.write(id, bytes)
    }

    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        self.reads.fetch_add(1, Relaxed);
        self.inner.read(id, bytes)
    }

    fn barrier(&self) -> Result<()> {
        self.inner.barrier()
    }

    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
        self.inner.publish(record, garbage)
    }

    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        self.interleave();
        self.inner.delete(ids)
    }

    fn list(&self) -> Result<Vec<ObjectId>> {
        self.inner.list()
    }
}
