//! `SimStore`: an object store that does the worst that the contract allows.
//!
//! - Until a barrier, a crash keeps, loses or tears each write, and keeps or undoes each delete.
//! - A publish that a crash or an error interrupts has replaced the record or has not.
//! - A failed barrier drops writes for good, although they can be read until the cache goes.
//! - A delayed delete lands when the Plan says so, before a crash or after one, or never.
//! - Any call can fail, a run can be refused, and any stored bit can flip.
//!
//! It lets a caller write over an object, so that the checks can catch one that does.

mod state;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use treefall_core::listed;
use treefall_disk::fault::{Call, Effect, Fault, FaultKind, Survival};
use treefall_disk::{Injector, Medium, Ruling};
use treefall_engine::store::{Batch, IdRun, ObjectId, ObjectStore, Recovery};
use treefall_engine::{Error, Result};

use state::{Change, StoreState};

pub(crate) const DELETE_LANDED_AFTER_CRASH: &str = "delete-landed-after-crash";

/// A record, and the objects.
pub(crate) type Intact = (Option<Arc<[u8]>>, BTreeMap<ObjectId, Arc<[u8]>>);

/// Clones share one medium.
#[derive(Clone, Default)]
pub(crate) struct SimStore {
    state: Arc<Mutex<StoreState>>,
    injector: Injector,
    /// Is called ahead of each call that does I/O.
    pause: Option<fn()>,
}

impl SimStore {
    pub(crate) fn with_injector(injector: Injector) -> Self {
        Self {
            injector,
            ..Self::default()
        }
    }

    /// The same store, at whose calls `pause` lets the clients of a race change over.
    pub(crate) fn pausing(mut self, pause: fn()) -> Self {
        self.pause = Some(pause);
        self
    }

    fn pause(&self) {
        self.pause.inspect(|pause| pause());
    }

    /// The record and the objects as a reader would now find them, but for rot.
    pub(crate) fn intact(&self) -> Intact {
        let state = self.state();
        (state.cache.record.clone(), state.cache.objects.clone())
    }

    fn state(&self) -> MutexGuard<'_, StoreState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Puts a call to the injector. A fault that leaves the store as it was ends the call here, and
    /// any other is for the caller to carry out.
    fn ask(
        &self,
        call: Call,
        id: Option<ObjectId>,
        data: &[u8],
        describe: impl FnOnce() -> String,
    ) -> Result<Option<Fault>> {
        if !matches!(call, Call::Open | Call::Allocate | Call::AllocateRun) {
            self.pause();
        }
        let place = id.map_or([0; 2], |id| [id.slot(), id.tag().into()]);
        let fault = match self.injector.intercept(call, place, data, describe) {
            Ruling::Proceed => return Ok(None),
            Ruling::Dead => return Err(injected(FaultKind::Kill)),
            Ruling::Strike(fault) => fault,
        };
        match fault.kind {
            FaultKind::Crash if matches!(call, Call::Write | Call::Publish | Call::Delete) => {
                return Ok(Some(fault));
            }
            FaultKind::Crash | FaultKind::Kill => {}
            FaultKind::ReadError
            | FaultKind::WriteError
            | FaultKind::DeleteError
            | FaultKind::NoSpace => {
                self.injector.effect(fault.kind.effect());
            }
            _ => return Ok(Some(fault)),
        }
        Err(injected(fault.kind))
    }

    fn write_all(&self, objects: &[(ObjectId, &[u8])], fault: Option<Fault>) -> Result<()> {
        let mut state = self.state();
        let short = fault
            .as_ref()
            .filter(|fault| fault.kind == FaultKind::ShortWrite);
        let total: usize = objects.iter().map(|(_, bytes)| bytes.len()).sum();
        let mut room = short.map_or(total, |fault| fault.seed as usize % total.max(1));
        for &(id, bytes) in objects {
            state.change(Change::Write(id, bytes[..room.min(bytes.len())].into()));
            let Some(left) = room.checked_sub(bytes.len()) else {
                break;
            };
            room = left;
        }
        if short.is_some() {
            self.injector.effect(Effect::ShortWrite);
        }
        outcome(fault)
    }
}

fn injected(kind: FaultKind) -> Error {
    match kind {
        FaultKind::NoSpace => Error::NoSpace,
        _ => Error::Io(io::Error::other(format!("injected {kind}"))),
    }
}

fn outcome(fault: Option<Fault>) -> Result<()> {
    let failing = fault.filter(|fault| fault.kind.fails_the_call());
    failing.map_or(Ok(()), |fault| Err(injected(fault.kind)))
}

fn span(run: IdRun) -> String {
    match run.iter().next_back() {
        Some(last) if run.count() > 1 => format!("{}..={last}", run.first()),
        _ => run.first().to_string(),
    }
}

impl ObjectStore for SimStore {
    fn open(&self) -> Result<Recovery> {
        self.ask(Call::Open, None, &[], || "open".to_owned())?;
        let mut state = self.state();
        if std::mem::replace(&mut state.claimed, true) {
            return Err(Error::Locked);
        }
        let mut recovery = Recovery::default();
        recovery.record = state.confirm_record();
        Ok(recovery)
    }

    fn close(&self) {
        self.state().claimed = false;
    }

    fn allocate(&self) -> Result<ObjectId> {
        let id = self.state().next_id();
        self.ask(Call::Allocate, Some(id), &[], || format!("allocate {id}"))?;
        self.state().take(id);
        Ok(id)
    }

    fn allocate_run(&self, count: usize) -> Result<Option<IdRun>> {
        let Some(run) = IdRun::new(self.state().fresh_id(), count) else {
            return Ok(None);
        };
        let describe = || format!("allocate run {}", span(run));
        let fault = self.ask(Call::AllocateRun, Some(run.first()), &[], describe)?;
        if fault.is_some() {
            self.injector.effect(Effect::RefusedRun);
            return Ok(None);
        }
        let mut state = self.state();
        run.iter().for_each(|id| state.take(id));
        Ok(Some(run))
    }

    fn write(&self, id: ObjectId, bytes: &[u8]) -> Result<()> {
        let fault = self.ask(Call::Write, Some(id), bytes, || format!("write {id}"))?;
        self.write_all(&[(id, bytes)], fault)
    }

    fn write_run(&self, run: IdRun, objects: &Batch) -> Result<()> {
        if run.count() != objects.len() {
            let cause = "a run needs one object for each id";
            return Err(Error::InvalidInput(cause.to_owned()));
        }
        let data = objects.iter().collect::<Vec<_>>().concat();
        let describe = || format!("write run {}", span(run));
        let fault = self.ask(Call::Write, Some(run.first()), &data, describe)?;
        self.write_all(&run.iter().zip(objects.iter()).collect::<Vec<_>>(), fault)
    }

    fn read(&self, id: ObjectId, bytes: &mut Vec<u8>) -> Result<()> {
        self.ask(Call::Read, Some(id), &[], || format!("read {id}"))?;
        self.state().read(id, bytes).ok_or(Error::NoSuchObject(id))
    }

    fn barrier(&self) -> Result<()> {
        let fault = self.ask(Call::Sync, None, &[], || "sync".to_owned())?;
        match &fault {
            None => self.state().sync(),
            Some(fault) => {
                self.injector.effect(Effect::SyncError);
                self.state().settle(&fault.survival(), &self.injector);
            }
        }
        outcome(fault)
    }

    fn publish(&self, record: &[u8], _garbage: &[ObjectId]) -> Result<()> {
        let fault = self.ask(Call::Publish, None, record, || "publish roots".to_owned())?;
        let mut state = self.state();
        state.change(Change::Publish(record.into()));
        match &fault {
            // It makes the record durable and nothing else: ordering is the barrier's job.
            None => drop(state.confirm_record()),
            Some(fault) if fault.kind == FaultKind::SyncError => {
                self.injector.effect(Effect::SyncError);
                state.settle(&fault.survival(), &self.injector);
            }
            Some(_) => {}
        }
        outcome(fault)
    }

    fn delete(&self, ids: &[ObjectId]) -> Result<()> {
        let slots: Vec<u8> = ids.iter().flat_map(|id| id.slot().to_le_bytes()).collect();
        let fault = self.ask(Call::Delete, None, &slots, || {
            format!("delete {}", listed(ids))
        })?;
        let mut state = self.state();
        if fault.as_ref().map(|fault| fault.kind) == Some(FaultKind::DelayedDelete) {
            self.injector.effect(Effect::DelayedDelete);
            state.delay(ids);
        } else {
            ids.iter().for_each(|&id| state.change(Change::Delete(id)));
        }
        outcome(fault)
    }

    fn list(&self) -> Result<Vec<ObjectId>> {
        self.ask(Call::List, None, &[], || "list objects".to_owned())?;
        // Descending, since the contract promises no order.
        Ok(self.state().cache.objects.keys().rev().copied().collect())
    }

    fn compact(&self) -> Result<()> {
        self.pause();
        Ok(())
    }
}

impl Medium for SimStore {
    fn lose_power(&self, survival: &Survival) {
        let mut state = self.state();
        state.settle(survival, &self.injector);
        state.restart();
    }

    fn kill_process(&self) {
        self.close();
    }

    fn write_back(&self, pick: u32) {
        self.state().write_back(pick, &self.injector);
    }

    fn drop_cache(&self) {
        self.state().drop_cache();
    }

    fn rot(&self, pick: u32) {
        self.state().rot(pick, &self.injector);
    }

    fn is_damaged(&self) -> bool {
        !self.state().flipped.is_empty()
    }

    fn heal(&self) {
        self.state().flipped.clear();
    }
}
