//! Writes, to the engine and to the model.

use std::rc::Rc;

use super::KvSession;
use super::contents::Touched;
use crate::engine::map::coverage::probes;
use crate::engine::map::{Atomicity, Change, KeyRun, Request, Span, Table, Tables};
use crate::engine::run::heartbeat;
use crate::{Bytes, Halt, Reply};

/// The writes of one bulk step. It stands for the state after each, which would be too many to keep.
pub(super) struct BulkWrite {
    before: Tables,
    table: Table,
    changes: Vec<Change>,
}

impl KvSession {
    pub(super) fn is_partway_through_bulk(&self, found: &Tables) -> bool {
        (self.bulk_writes.iter()).any(|it| found.is_partway(&it.before, &it.table, &it.changes))
    }

    /// Whether `found` is a state between commits that the engine's atomicity allows, and that the
    /// oracle does not hold by itself.
    pub(super) fn is_partial_commit(&self, found: &Tables) -> bool {
        match self.promises.atomicity {
            Atomicity::Batches => false,
            Atomicity::Prefix => self.is_partway_through_bulk(found),
            Atomicity::EachKey => found.is_mix_of(&Vec::from_iter(self.oracle.candidates())),
        }
    }

    /// Writes to the selected table.
    pub(super) fn write(&mut self, change: Change) -> Result<Reply, Halt> {
        let table = self.table_to_write()?;
        self.touched = match &change {
            Change::Put(key, _) | Change::Delete(key) => Touched::Key(key.clone()),
            Change::DeleteRange(span) => Touched::Span(span.clone()),
            _ => Touched::Everything,
        };
        self.change(&table, &change)
    }

    pub(super) fn write_many(
        &mut self,
        keys: &KeyRun,
        change: impl Fn(Bytes, u64) -> Change,
    ) -> Result<Reply, Halt> {
        let table = self.table_to_write()?;
        let limits = &self.promises.limits;
        let (changes, beyond) = (keys.changes(limits, change), keys.last() + 1);
        self.touched = Touched::Span(Span {
            from: KeyRun::key(keys.first.into(), limits),
            to: (beyond < KeyRun::numbers_within(limits)).then(|| KeyRun::key(beyond, limits)),
        });
        if self.promises.atomicity != Atomicity::Batches {
            self.oracle
                .attempt(self.oracle.live.after(&table, &changes));
            self.bulk_writes.push(Rc::new(BulkWrite {
                before: self.oracle.live.clone(),
                table: table.clone(),
                changes: changes.clone(),
            }));
        }
        for change in &changes {
            // Each call has the whole of the patience, and of the calls, that a step has.
            heartbeat::beat_again();
            self.injector.forget_call_count();
            self.send(&table, change)?;
        }
        Ok(Reply::Done)
    }

    pub(super) fn change_table(&mut self, name: &str, change: Change) -> Result<Reply, Halt> {
        let table = Table::named(name);
        if self.exists(&table) == matches!(change, Change::Create) {
            return Ok(Reply::Skipped);
        }
        if matches!(change, Change::Drop) {
            self.close_live_iterators()?;
            if !self.oracle.live.table(&table).is_empty() {
                self.injector.probe(probes::TABLE_DROPPED);
            }
        }
        (self.touched, self.engine_table) = (Touched::Everything, None);
        self.change(&table, &change)
    }

    /// The selected table, which is created if it does not exist.
    fn table_to_write(&mut self) -> Result<Table, Halt> {
        let table = self.table.clone();
        if let Some(name) = &table.0
            && self.promises.table_changes
        {
            self.change_table(name, Change::Create)?;
        }
        self.select(&table)?;
        Ok(table)
    }

    pub(super) fn change(&mut self, table: &Table, change: &Change) -> Result<Reply, Halt> {
        if self.promises.atomicity != Atomicity::Batches {
            self.oracle.attempt(self.oracle.live.after(table, [change]));
        }
        self.send(table, change)
    }

    fn send(&mut self, table: &Table, change: &Change) -> Result<Reply, Halt> {
        self.progress.is_pending = true;
        self.interrupted = Some((table.clone(), change.clone()));
        self.tell(self.request(table, change))?;
        self.interrupted = None;
        self.oracle.live.apply(table, change);
        Ok(Reply::Done)
    }

    fn request(&self, table: &Table, change: &Change) -> Request {
        let table = table.0.clone().unwrap_or_default();
        match change {
            Change::Put(key, value) => Request::Put {
                key: key.into(),
                value: value.into(),
            },
            Change::Delete(key) => Request::Delete { key: key.into() },
            Change::DeleteRange(Span { from, to }) => Request::DeleteRange {
                from: from.into(),
                to: to.as_ref().map(Into::into),
            },
            Change::Create => Request::CreateTable { table },
            Change::Clear => Request::ClearTable { table },
            Change::Drop => Request::DropTable { table },
            Change::Restore(_) => Request::RestoreSavepoint {
                id: self.savepoints.last().expect("it is being restored").id,
            },
        }
    }

    /// Empties the engine, measures it, and puts the contents back.
    pub(super) fn measure_empty(&mut self, live: &Tables) -> Result<u64, Halt> {
        self.for_each_entry(live, |key, _| Change::Delete(key.clone()))?;
        self.for_each_created_table(live, &Change::Drop)?;
        self.tell(Request::Commit {})?;
        for task in self.promises.maintenance.clone() {
            self.tell(Request::Maintain { task })?;
        }
        let space = self.call(Request::Space {})?;
        self.for_each_created_table(live, &Change::Create)?;
        self.for_each_entry(live, |key, value| Change::Put(key.clone(), value.clone()))?;
        self.tell(Request::Commit {})?;
        Ok(space)
    }

    fn for_each_entry(
        &mut self,
        state: &Tables,
        change: impl Fn(&Bytes, &Bytes) -> Change,
    ) -> Result<(), Halt> {
        for (table, map) in state.tables() {
            self.select(table)?;
            for (key, value) in map.iter() {
                heartbeat::beat_again();
                self.injector.forget_call_count();
                self.tell(self.request(table, &change(key, value)))?;
            }
        }
        Ok(())
    }

    fn for_each_created_table(&mut self, state: &Tables, change: &Change) -> Result<(), Halt> {
        self.engine_table = None;
        (state.created.iter()).try_for_each(|table| self.call(self.request(table, change)))
    }
}
