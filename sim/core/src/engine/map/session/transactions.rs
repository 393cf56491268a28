//! Commits, aborts and savepoints, and what each leaves in doubt.

use super::KvSession;
use super::contents::{Touched, unexpected};
use crate::engine::map::coverage::probes;
use crate::engine::map::{Atomicity, Change, Id, Occasion, Request, SavepointScope, Table, Tables};
use crate::{Halt, Reply};

/// A run keeps no more than this many, since each holds on to a state.
const SAVEPOINTS_MAX: usize = 16;
const RETRY_NOT_JUDGED: &str = "a commit succeeded after one that failed, and was not held to making \
    that durable, since the engine does not promise `commit_retries`";

/// How far the writes since the last recovery have got.
#[derive(Default)]
pub(super) struct Progress {
    /// A write is neither committed nor undone.
    pub is_pending: bool,
    /// The recovery has shown a state that may not be durable, and no commit has changed it since.
    pub is_recovery_in_doubt: bool,
    /// An error has ended a race, so only a recovery can tell what the engine holds.
    pub is_race_cut_off: bool,
    /// Where in `committed` each state is that the engine has gone on from, after a failed commit.
    /// The failed commits that come after such a state have been rolled back.
    pub resumed_from: Vec<usize>,
}

pub(super) struct Savepoint {
    pub id: Id,
    state: Tables,
}

impl KvSession {
    /// A commit of either kind.
    pub(super) fn commit(&mut self, request: Request) -> Result<Reply, Halt> {
        self.oracle.attempt(self.oracle.live.clone());
        self.end_savepoints();
        let changing_calls = |it: &Self| it.injector.with_record(|record| record.changing_calls);
        let calls_before = changing_calls(self);
        self.committed.push(self.oracle.live.clone());
        self.tell(request)?;
        self.committed.pop();
        self.progress.is_pending = false;
        let is_change = self.committed[0] != self.oracle.live;
        // Whatever it promises, an engine that writes or syncs as it retries is held to its word.
        let has_retried = is_change
            && changing_calls(self) > calls_before
            && self.site.process().is_none_or(|it| !it.has_background());
        let resumed_from = self.progress.resumed_from.iter().copied();
        let unchanged_since = resumed_from.filter(|&at| self.committed[at] == self.oracle.live);
        let rolled_back = match unchanged_since.min().filter(|_| !has_retried) {
            None => Vec::new(),
            Some(at) if at == 0 || self.promises.commit_retries => self.committed.split_off(at + 1),
            Some(_) => {
                let remark = RETRY_NOT_JUDGED.to_owned();
                (self.injector).with_record(|record| record.unseen.insert(remark));
                return Ok(Reply::Done);
            }
        };
        let tables = self.oracle.live.tables();
        let mut changed = tables.filter(|(table, map)| *map != self.committed[0].table(table));
        if !self.promises.tables.is_empty() && changed.nth(1).is_some() {
            self.injector.probe(probes::TABLES_IN_ONE_COMMIT);
        }
        self.progress.is_recovery_in_doubt &= !is_change;
        self.progress.resumed_from = Vec::from_iter((!rolled_back.is_empty()).then_some(0));
        self.committed = [vec![self.oracle.live.clone()], rolled_back].concat();
        Ok(Reply::Done)
    }

    pub(super) fn commit_durably(&mut self) -> Result<Reply, Halt> {
        self.occasion = Occasion::Commit;
        self.commit(Request::Commit {})?;
        let vouches = !self.progress.is_recovery_in_doubt && self.committed[0] == self.oracle.live;
        if vouches
            && self
                .committed
                .iter()
                .all(|state| *state == self.oracle.live)
        {
            self.race.take_if(|_| {
                *self.oracle.durable() != self.oracle.live && !self.injector.is_dead()
            });
            self.oracle.acknowledge();
        } else if vouches && !self.injector.is_dead() {
            self.oracle.acknowledge_despite_rollback();
        }
        Ok(Reply::Done)
    }

    /// Notes what the engine shows after an error or an abort. If it has not `rolled_back`, then of
    /// equal commits it is at the latest.
    pub(super) fn resume_from(&mut self, shown: &Tables, rolled_back: bool) {
        let mut states = self.committed.iter();
        let at = match rolled_back {
            true => states.position(|state| state == shown),
            false => states.rposition(|state| state == shown),
        };
        (self.progress.resumed_from).extend(at.filter(|_| self.committed.len() > 1));
    }

    pub(super) fn abort(&mut self, request: Request) -> Result<Reply, Halt> {
        self.end_savepoints();
        self.engine_table = None;
        self.tell(request)?;
        self.progress.is_pending = false;
        self.oracle.live = match &self.committed.clone()[..] {
            [only] => only.clone(),
            several => match self.contents(several.to_vec())? {
                found if several.contains(&found) => found,
                found => return Err(unexpected(&several[0], &found, "an abort").into()),
            },
        };
        self.resume_from(&self.oracle.live.clone(), true);
        if self.promises.atomicity != Atomicity::Batches {
            self.oracle.attempt(self.oracle.live.clone());
        }
        Ok(Reply::Done)
    }

    /// The transaction is over, or may be.
    pub(super) fn end_savepoints(&mut self) {
        if self.promises.savepoints == Some(SavepointScope::Transaction) {
            self.savepoints.clear();
        }
    }

    pub(super) fn set_savepoint(&mut self) -> Result<Reply, Halt> {
        let is_in_transaction = self.promises.savepoints == Some(SavepointScope::Transaction);
        if self.savepoints.len() == SAVEPOINTS_MAX || self.progress.is_pending && !is_in_transaction
        {
            return Ok(Reply::Skipped);
        }
        self.progress.is_pending = is_in_transaction;
        let (id, state) = (self.new_id(), self.oracle.live.clone());
        self.tell(Request::SetSavepoint { id })?;
        self.savepoints.push(Savepoint { id, state });
        Ok(Reply::Done)
    }

    pub(super) fn restore_savepoint(&mut self, older: usize) -> Result<Reply, Halt> {
        for _ in 0..older.min(self.savepoints.len().saturating_sub(1)) {
            self.release_savepoint()?;
        }
        let Some(state) = self.savepoints.last().map(|it| it.state.clone()) else {
            return Ok(Reply::Skipped);
        };
        if state != self.oracle.live {
            self.injector.probe(probes::SAVEPOINT_RESTORED);
        }
        self.close_live_iterators()?;
        (self.touched, self.engine_table) = (Touched::Everything, None);
        self.change(&Table::MAIN, &Change::Restore(state))
    }

    pub(super) fn release_savepoint(&mut self) -> Result<Reply, Halt> {
        match self.savepoints.pop() {
            Some(Savepoint { id, .. }) => self.tell(Request::ReleaseSavepoint { id }),
            None => Ok(Reply::Skipped),
        }
    }
}
