//! Sits between a volume and its store, and keeps the [`Accounts`].

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use treefall_core::Check;
use treefall_engine::store::{Batch, IdRun, Neighbours, ObjectId, ObjectStore, Recovery, Usage};
use treefall_engine::{Error, Result};

use super::{Accounts, Backing, Decoder};

#[derive(Clone, Default)]
pub(crate) struct SharedAccounts<D: Decoder>(Arc<Mutex<Accounts<D>>>);

impl<D: Decoder> SharedAccounts<D> {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Accounts<D>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(crate) struct ObservedStore<D: Decoder> {
    store: Arc<dyn ObjectStore>,
    backing: Backing,
    accounts: SharedAccounts<D>,
    last_run: Mutex<Option<IdRun>>,
    /// Those before it opened, and those that came as it tidied up after a commit that had failed.
    harmless_failed_syncs: AtomicU64,
}

impl<D: Decoder> ObservedStore<D> {
    pub(crate) fn new(
        store: Arc<dyn ObjectStore>,
        backing: Backing,
        accounts: SharedAccounts<D>,
    ) -> Self {
        let last_run = Mutex::default();
        Self {
            harmless_failed_syncs: backing.failed_syncs().unwrap_or(0).into(),
            store,
            backing,
            accounts,
            last_run,
        }
    }

    fn last_run(&self) -> MutexGuard<'_, Option<IdRun>> {
        self.last_run.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes a write whether or not it goes well, since a failed one may leave an object too.
    fn note_write(&self, id: ObjectId, bytes: &[u8]) {
        let mut accounts = self.accounts.lock();
        let old = accounts.objects.get(&id);
        if old.is_some_and(|old| *old.bytes != *bytes) {
            let message = format!(
                "expected a changed node to get a new id; found object {id} written over, where \
                 one torn write would destroy the only copy"
            );
            accounts
                .breach
                .get_or_insert(Check::ObjectId.fails("overwritten", message));
        }
        let object = accounts.insert(id, bytes.into());
        accounts.calls.written.push(object);
    }

    fn note_read(&self, id: ObjectId) {
        let mut accounts = self.accounts.lock();
        let object = accounts.objects.get(&id).cloned();
        accounts.calls.read.extend(object);
    }

    fn note_sync(&self, result: Result<()>) -> Result<()> {
        self.accounts.lock().poisoned |= match (&result, self.backing.failed_syncs()) {
            (Ok(()) | Err(Error::NoSpace), _) => false,
            // A file's failed read or write has lost nothing, so the volume must carry on.
            (Err(Error::Io(_)), Some(failed)) => failed > self.harmless_failed_syncs.load(Relaxed),
            (Err(_), _) => true,
        };
        result
    }
}

impl<D: Decoder> ObjectStore for ObservedStore<D> {
    fn open(&self) -> Result<Recovery> {
        let failed_syncs = self.backing.failed_syncs();
        let recovery = self.store.open()?;
        let mut accounts = self.accounts.lock();
        let audited = self.backing.audit_opening(failed_syncs);
        match audited.and_then(|()| self.backing.intact()) {
            Ok((record, objects)) => {
                accounts.record = record;
                for (id, bytes) in objects {
                    accounts.insert(id, bytes);
                }
            }
            Err(violation) => accounts.breach = Some(violation),
        }
        Ok(recovery)
    }

    fn close(&self) {
        self.store.close();
    }

    fn allocate(&self) -> Result<ObjectId> {
        self.store.allocate()
    }

    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        self.store
            .allocate_run(count)
            .inspect(|run| *self.last_run() = *run)
    }

    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        self.note_write(id, bytes);
        self.accounts.lock().calls.unbatched |=
            self.last_run().is_some_and(|run| run.first() == id);
        self.store.write(id, bytes)
    }

    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        run.iter()
            .zip(objects.iter())
            .for_each(|(id, bytes)| self.note_write(id, bytes));
        self.store.write_run(run, objects)
    }

    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        self.note_read(id);
        self.store.read(id, bytes)
    }

    fn read_with_neighbours(&self, id: ObjectId, neighbours: &mut Neighbours) -> Result<()> {
        self.note_read(id);
        self.store.read_with_neighbours(id, neighbours)
    }

    fn barrier(&self) -> Result<()> {
        self.note_sync(self.store.barrier())
    }

    fn publish(&self, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
        self.note_sync(self.store.publish(record, garbage))?;
        let mut accounts = self.accounts.lock();
        accounts.record = Some(record.into());
        accounts.calls.published = true;
        Ok(())
    }

    fn abandon(&self) {
        let failed_syncs = || self.backing.failed_syncs().unwrap_or(0);
        let before = failed_syncs();
        self.store.abandon();
        (self.harmless_failed_syncs).fetch_add(failed_syncs() - before, Relaxed);
    }

    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        let result = self.store.delete(ids);
        let accounts = &mut *self.accounts.lock();
        match result {
            Ok(()) => accounts
                .calls
                .freed
                .extend(ids.iter().filter_map(|id| accounts.objects.remove(id))),
            Err(_) => accounts.calls.delete_failed = true,
        }
        result
    }

    fn list(&self) -> Result<Vec<ObjectId>> {
        self.store.list()
    }

    fn compact(&self) -> Result<()> {
        self.note_sync(self.store.compact())
    }

    fn usage(&self) -> Option<Usage> {
        self.store.usage()
    }
}
