//! A commit in one batch, beside the same commit on a store that grants no run of ids.

use std::path::Path;

use anyhow::{Result, ensure};
use serde_bytes::ByteArray;
use treefall_engine::Result as Stored;
use treefall_engine::store::{FileStore, ObjectId, ObjectStore, Recovery};

use super::contenders::{Key, Treap, value};
use crate::costs::timed;

/// The nanoseconds for each key to persist them all: in a batch, and by single writes.
pub fn time(keys: &[Key], parent: &Path) -> Result<[f64; 2]> {
    let directory = tempfile::tempdir_in(parent)?;
    let store = |name| FileStore::new(directory.path().join(name));
    let persist = |map: Treap| {
        for key in keys {
            map.insert(ByteArray::new(*key), ByteArray::new(value(key)))?;
        }
        let time = timed(keys.len(), || Ok(map.persist()?))?;
        map.evict_all()?;
        ensure!(map.iter().flatten().count() == keys.len(), "a key is lost");
        Ok(time)
    };
    Ok([
        persist(Treap::with_store(store("batch"))?)?,
        persist(Treap::with_store(NoRuns(store("singles")))?)?,
    ])
}

/// It leaves out the optional calls for runs.
struct NoRuns(FileStore);

impl ObjectStore for NoRuns {
    fn open(&self) -> Stored<Recovery> {
        self.0.open()
    }
    fn close(&self) {
        self.0.close();
    }
    fn allocate(&self) -> Stored<ObjectId> {
        self.0.allocate()
    }
    fn write(&self, id: ObjectId, bytes: &[u8]) -> Stored<()> {
        self.0.write(id, bytes)
    }
    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Stored<()> {
        self.0.read(id, bytes)
    }
    fn barrier(&self) -> Stored<()> {
        self.0.barrier()
    }
    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Stored<()> {
        self.0.publish(record, garbage)
    }
    fn abandon(&self) {
        self.0.abandon();
    }
    fn delete(&self, ids: &[ObjectId]) -> Stored<()> {
        self.0.delete(ids)
    }
    fn list(&self) -> Stored<Vec<ObjectId>> {
        self.0.list()
    }
}
