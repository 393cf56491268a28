//! Operations that change no entry: snapshots, the budget, and the upkeep of the store.

use treefall_core::{Check, Halt, Reply};
use treefall_engine::{Error, xtree};

use super::{Slot, XTreeSession};
use crate::xtree::{Handle, Index};

impl XTreeSession {
    pub(super) fn select(&mut self, index: Index) -> Reply {
        if self.handle(index).is_none() {
            return Reply::Skipped;
        }
        self.selected = index;
        Reply::Done
    }

    pub(super) fn snapshot(&mut self) -> Result<Reply, Halt> {
        let Slot { handle, budget } = self.slot();
        let (Some(taken), budget) = (handle.durable().map(|it| it.snapshot()), *budget) else {
            return Ok(Reply::Skipped);
        };
        let handle = Handle::Durable(taken.map_err(|error| self.halt(error))?.into());
        self.slots[Index::Snapshot as usize] = Some(Slot { handle, budget });
        if let Some(committed) = self.oracle.durable().0.get(self.selected as usize).cloned() {
            *self.contents_mut(Index::Snapshot) = committed;
        }
        Ok(Reply::Done)
    }

    pub(super) fn drop_snapshot(&mut self) -> Reply {
        self.slots[Index::Snapshot as usize] = None;
        if self.selected == Index::Snapshot {
            self.selected = Index::Main;
        }
        Reply::Done
    }

    pub(super) fn set_budget(&mut self, bytes: u64) -> Result<Reply, Halt> {
        let Slot { handle, budget } = self.slot();
        let Some(index) = handle.durable() else {
            return Ok(Reply::Skipped);
        };
        *budget = bytes;
        (index.set_memory_budget(bytes)).map_err(|error| self.halt(error))?;
        Ok(Reply::Done)
    }

    pub(super) fn verify(&self) -> Result<Reply, Halt> {
        let Some(committed) = self.oracle.durable().0.get(self.selected as usize) else {
            return Ok(Reply::Skipped);
        };
        let entries = match xtree::verify(self.storage.volume(), self.selected.name()) {
            Ok(report) => self.check_report(&report).map(|()| report.entries)?,
            Err(Error::NoSuchRoot(_)) => 0,
            Err(error) => return Err(self.halt(error)),
        };
        Check::Invariants.same("the entries verified", committed.len() as u64, entries)?;
        Ok(Reply::Count(entries))
    }
}
