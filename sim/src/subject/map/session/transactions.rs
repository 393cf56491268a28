//! Commits, aborts and savepoints, and what each leaves in doubt.

use super::KvSession;
use super::contents::{Touched, unexpected};
use crate::judge::Oracle;
use crate::run::{Halt, Reply};
use crate::subject::map::coverage::probes;
use crate::subject::map::ops::Occasion;
use crate::subject::map::request::{Id, Request};
use crate::subject::map::state::{Change, State, Table};
use crate::subject::map::{Atomicity, SavepointScope};

/// A run keeps no more than this many, since each holds on to a state.
const SAVEPOINTS_MAX: usize = 16;

/// How far the writes since the last recovery have got.
#[derive(Default)]
pub(super) struct Progress {
    /// A write is neither committed nor undone.
    pub is_pending: bool,
    /// Until a commit has had something to write, none need have synced what the recovery showed.
    has_committed: bool,
}

pub(super) struct Savepoint {
    pub id: Id,
    state: State,
}

impl KvSession {
    /// A commit of either kind.
    pub(super) fn commit(
        &mut self,
        request: Request,
        oracle: &mut Oracle<State>,
    ) -> Result<Reply, Halt> {
        oracle.attempt(oracle.live.clone());
        self.end_savepoints();
        let changing_calls = |it: &Self| it.injector.with_record(|record| record.changing_calls);
        let (calls_before, is_new) = (changing_calls(self), !self.committed.contains(&oracle.live));
        let is_retry = !is_new && self.committed[0] != oracle.live;
        self.committed.push(oracle.live.clone());
        self.tell(request)?;
        self.progress.is_pending = false;
        // An engine may have taken a failed commit back, or taken it for done. Either way the next
        // has nothing to write, and leaves the disk in the same doubt.
        if is_new || is_retry && changing_calls(self) > calls_before && !self.site.has_background()
        {
            let tables = oracle.live.tables();
            let mut changed = tables.filter(|(table, map)| *map != self.committed[0].table(table));
            if !self.promises.tables.is_empty() && changed.nth(1).is_some() {
                self.injector.probe(probes::TABLES_IN_ONE_COMMIT);
            }
            self.committed.drain(..self.committed.len() - 1);
            self.progress.has_committed = true;
        } else {
            self.committed.pop();
        }
        Ok(Reply::Done)
    }

    pub(super) fn commit_durably(&mut self, oracle: &mut Oracle<State>) -> Result<Reply, Halt> {
        self.occasion = Occasion::Commit;
        self.commit(Request::Commit {}, oracle)?;
        let is_in_doubt = self.committed.iter().any(|state| *state != oracle.live);
        if !is_in_doubt && (self.promises.durable_recovery || self.progress.has_committed) {
            oracle.acknowledge();
        }
        Ok(Reply::Done)
    }

    pub(super) fn abort(
        &mut self,
        request: Request,
        oracle: &mut Oracle<State>,
    ) -> Result<Reply, Halt> {
        self.end_savepoints();
        self.engine_table = None;
        self.tell(request)?;
        self.progress.is_pending = false;
        oracle.live = match &self.committed.clone()[..] {
            [only] => only.clone(),
            several => match self.contents(several.iter())? {
                found if several.contains(&found) => found,
                found => return Err(unexpected(&several[0], &found, "an abort").into()),
            },
        };
        if self.promises.atomicity != Atomicity::Batches {
            oracle.attempt(oracle.live.clone());
        }
        Ok(Reply::Done)
    }

    /// The transaction is over, or may be.
    pub(super) fn end_savepoints(&mut self) {
        if self.promises.savepoints == Some(SavepointScope::Transaction) {
            self.savepoints.clear();
        }
    }

    pub(super) fn set_savepoint(&mut self, oracle: &Oracle<State>) -> Result<Reply, Halt> {
        let is_in_transaction = self.promises.savepoints == Some(SavepointScope::Transaction);
        if self.savepoints.len() == SAVEPOINTS_MAX || self.progress.is_pending && !is_in_transaction
        {
            return Ok(Reply::Skipped);
        }
        self.progress.is_pending = is_in_transaction;
        let (id, state) = (self.new_id(), oracle.live.clone());
        self.tell(Request::SetSavepoint { id })?;
        self.savepoints.push(Savepoint { id, state });
        Ok(Reply::Done)
    }

    pub(super) fn restore_savepoint(
        &mut self,
        older: usize,
        oracle: &mut Oracle<State>,
    ) -> Result<Reply, Halt> {
        for _ in 0..older.min(self.savepoints.len().saturating_sub(1)) {
            self.release_savepoint()?;
        }
        let Some(state) = self.savepoints.last().map(|it| it.state.clone()) else {
            return Ok(Reply::Skipped);
        };
        if state != oracle.live {
            self.injector.probe(probes::SAVEPOINT_RESTORED);
        }
        self.close_live_iterators()?;
        (self.touched, self.engine_table) = (Touched::Everything, None);
        self.change(&Table::MAIN, &Change::Restore(state), oracle)
    }

    pub(super) fn release_savepoint(&mut self) -> Result<Reply, Halt> {
        match self.savepoints.pop() {
            Some(Savepoint { id, .. }) => self.tell(Request::ReleaseSavepoint { id }),
            None => Ok(Reply::Skipped),
        }
    }
}
