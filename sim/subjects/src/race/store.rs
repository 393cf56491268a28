//! A store at whose calls the clients of a race can change over.

use treefall_engine::Result;
use treefall_engine::store::{Batch, IdRun, ObjectId, ObjectStore, Recovery};

use super::turns;

/// A store with a scheduling point ahead of each call that does I/O.
pub(crate) struct Yielding<S>(pub S);

impl<S: ObjectStore> Yielding<S> {
    fn after_a_point(&self) -> &S {
        turns::point();
        &self.0
    }
}

impl<S: ObjectStore> ObjectStore for Yielding<S> {
    fn open(&self) -> Result<Recovery> {
        self.0.open()
    }
    fn close(&self) {
        self.0.close();
    }
    fn allocate(&self) -> Result<ObjectId> {
        self.0.allocate()
    }
    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        self.0.allocate_run(count)
    }
    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        self.after_a_point().write(id, bytes)
    }
    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        self.after_a_point().write_run(run, objects)
    }
    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        self.after_a_point().read(id, bytes)
    }
    fn barrier(&self) -> Result<()> {
        self.after_a_point().barrier()
    }
    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
        self.after_a_point().publish(record, garbage)
    }
    fn abandon(&self) {
        self.0.abandon();
    }
    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        self.after_a_point().delete(ids)
    }
    fn list(&self) -> Result<Vec<ObjectId>> {
        self.after_a_point().list()
    }
    fn compact(&self) -> Result<()> {
        self.after_a_point().compact()
    }
}
