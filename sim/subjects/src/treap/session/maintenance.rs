//! Operations that change no entry: eviction, the clock, snapshots, and the upkeep of the store.

use std::sync::atomic::Ordering::Relaxed;

use treefall_core::{Halt, Reply};
use treefall_engine::{Result as EngineResult, Volume};

use super::{Slot, TreapSession};
use crate::treap::{Eviction, LastChange, Root};

impl TreapSession {
    pub(super) fn evict(&mut self, eviction: Eviction) -> Result<Reply, Halt> {
        let count = self.call(|handle| handle.evict(&eviction))?;
        self.slot().last_change = LastChange::Evicted(eviction, count);
        Ok(Reply::Count(count))
    }

    pub(super) fn set_budget(&mut self, bytes: u64) -> Result<Reply, Halt> {
        self.call(|handle| handle.set_budget(bytes))?;
        self.slot().budget = bytes;
        self.slot().last_change = LastChange::BudgetSet;
        Ok(Reply::Done)
    }

    pub(super) fn tick(&self, seconds: u32) -> Reply {
        // The engine keeps nanoseconds in 64 bits, which is some 580 years.
        let now = self.clock_seconds.load(Relaxed) + u64::from(seconds);
        self.clock_seconds.store(now.min(u32::MAX.into()), Relaxed);
        Reply::Done
    }

    pub(super) fn select(&mut self, root: Root) -> Reply {
        if root as usize >= self.slots.len() {
            return Reply::Skipped;
        }
        self.selected = root;
        Reply::Done
    }

    pub(super) fn snapshot(&mut self) -> Result<Reply, Halt> {
        let selected = self.selected as usize;
        let copy = self.call(|handle| self.clones.get(selected).unwrap_or(handle).copy())?;
        let snapshot = Slot::new(copy, self.slot().budget);
        if let Some(committed) = self.oracle.durable().0.get(selected) {
            self.snapshot_contents.clone_from(committed);
        }
        self.slots.truncate(Root::Snapshot as usize);
        self.slots.push(snapshot);
        Ok(Reply::Done)
    }

    pub(super) fn drop_snapshot(&mut self) -> Reply {
        self.slots.truncate(Root::Snapshot as usize);
        if self.selected == Root::Snapshot {
            self.selected = Root::Main;
        }
        Reply::Done
    }

    pub(super) fn maintain(
        &self,
        upkeep: impl FnOnce(&Volume) -> EngineResult<Reply>,
    ) -> Result<Reply, Halt> {
        let result = self
            .storage
            .volume
            .as_ref()
            .map_or(Ok(Reply::Skipped), upkeep);
        result.map_err(|error| self.halt(error))
    }
}
