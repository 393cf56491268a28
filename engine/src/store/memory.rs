//! The simplest store that keeps the contract.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::{IdRun, ObjectId, ObjectStore, Recovery};
use crate::{Error, Result};

/// An [`ObjectStore`] in memory. Clones share their contents, so a clone can reopen the store.
#[derive(Clone, Default)]
pub struct MemoryStore {
    state: Arc<RwLock<State>>,
}

#[derive(Default)]
struct State {
    /// Every id in use, with its object once it has been written.
    objects: BTreeMap<ObjectId, Option<Box<[u8]>>>,
    /// Slots only count up, so none is reused and every tag is zero.
    last_slot: u64,
    record: Option<Vec<u8>>,
    open: bool,
}

impl MemoryStore {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    fn state(&self) -> RwLockReadGuard<'_, State> {
        self.state.read().unwrap_or_else(PoisonError::into_inner)
    }

    fn state_mut(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}

impl fmt::Debug for MemoryStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").finish_non_exhaustive()
    }
}

impl ObjectStore for MemoryStore {
    fn open(&self) -> Result<Recovery> {
        let mut state = self.state_mut();
        if std::mem::replace(&mut state.open, true) {
            return Err(Error::Locked);
        }
        Ok(Recovery {
            record: state.record.clone(),
            ..Recovery::default()
        })
    }

    fn close(&self) {
        let mut state = self.state_mut();
        state.objects.retain(|_, object| object.is_some());
        state.open = false;
    }

    fn allocate(&self) -> Result<ObjectId> {
        let run = self.allocate_run(1)?;
        run.map(IdRun::first).ok_or(Error::NoSpace)
    }

    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        let mut state = self.state_mut();
        let run = ObjectId::new(state.last_slot + 1, 0).and_then(|first| IdRun::new(first, count));
        if let Some(run) = run {
            state.last_slot += count as u64;
            state.objects.extend(run.iter().map(|id| (id, None)));
        }
        Ok(run)
    }

    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        let mut state = self.state_mut();
        let object = state.objects.get_mut(&id);
        *object.ok_or(Error::NoSuchObject(id))? = Some(bytes.into());
        Ok(())
    }

    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        let state = self.state();
        let object = state.objects.get(&id).and_then(Option::as_deref);
        object.ok_or(Error::NoSuchObject(id))?.clone_into(bytes);
        Ok(())
    }

    fn barrier(&self) -> Result<()> {
        Ok(())
    }

    fn publish(&self, record: &[u8], _garbage: &[ObjectId]) -> Result<()> {
        self.state_mut().record = Some(record.to_vec());
        Ok(())
    }

    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        let mut state = self.state_mut();
        for id in ids {
            state.objects.remove(id);
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<ObjectId>> {
        let state = self.state();
        let written = state.objects.iter().filter(|(_, object)| object.is_some());
        Ok(written.map(|(&id, _)| id).collect())
    }
}
