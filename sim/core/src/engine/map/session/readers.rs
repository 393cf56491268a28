//! Snapshots and iterators, which stay open while the engine moves on.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::KvSession;
use super::contents::same_range;
use super::cursor::{Bounds, Cursor, is_inverted};
use crate::engine::map::coverage::probes;
use crate::engine::map::{Data, Ends, Id, Isolation, Map, Request, Slot, Span, Table, Tables};
use crate::engine::run::heartbeat;
use crate::{Bytes, Check, Halt, Reply};

/// How often an iterator is asked again after its first error, if it is resumable.
const RETRIES: u32 = 100;

#[derive(Default)]
pub(super) struct Readers {
    snapshots: BTreeMap<Slot, OpenSnapshot>,
    iterators: BTreeMap<Slot, OpenIterator>,
}

#[derive(Clone)]
struct OpenSnapshot {
    id: Id,
    table: Table,
    map: Arc<Map>,
}

struct OpenIterator {
    id: Id,
    table: Table,
    cursor: Cursor,
    is_live: bool,
    /// Whether it was first used from the back.
    first_end: Option<bool>,
}

impl Readers {
    /// To be called with each state that the engine has been in between two steps.
    pub(super) fn observe(&mut self, state: &Tables) {
        for iterator in self.iterators.values_mut().filter(|it| it.is_live) {
            iterator.cursor.observe(state.table(&iterator.table));
        }
    }
}

impl KvSession {
    pub(super) fn open_snapshot(&mut self, slot: Slot) -> Result<Reply, Halt> {
        let (id, table) = (self.new_id(), self.table.clone());
        if !self.exists(&table) {
            return Ok(Reply::Skipped);
        }
        self.close_snapshot(slot)?;
        self.select(&table)?;
        self.tell(Request::OpenSnapshot { id })?;
        let map = Arc::clone(self.oracle.live.table(&table));
        (self.readers.snapshots).insert(slot, OpenSnapshot { id, table, map });
        Ok(Reply::Done)
    }

    pub(super) fn close_snapshot(&mut self, slot: Slot) -> Result<Reply, Halt> {
        match self.readers.snapshots.remove(&slot) {
            Some(OpenSnapshot { id, .. }) => self.tell(Request::CloseSnapshot { id }),
            None => Ok(Reply::Skipped),
        }
    }

    fn snapshot_to_read(&self, slot: Slot) -> Option<OpenSnapshot> {
        let snapshot = self.readers.snapshots.get(&slot)?;
        if snapshot.map != *self.committed[0].table(&snapshot.table) {
            self.injector.probe(probes::SNAPSHOT_OUTDATED);
        }
        Some(snapshot.clone())
    }

    pub(super) fn snapshot_get(&mut self, slot: Slot, key: &Bytes) -> Result<Reply, Halt> {
        let Some(OpenSnapshot { id, map, .. }) = self.snapshot_to_read(slot) else {
            return Ok(Reply::Skipped);
        };
        let (expected, key) = (map.get(key), key.into());
        let found: Option<Bytes> = self.call(Request::SnapshotGet { id, key })?;
        Check::Model.same("the value in the snapshot", expected, found.as_ref())?;
        Ok(Reply::Value(found))
    }

    pub(super) fn snapshot_range(&mut self, slot: Slot, span: &Span) -> Result<Reply, Halt> {
        let snapshot = self.snapshot_to_read(slot).filter(|_| !self.spares(span));
        let Some(OpenSnapshot { id, map, .. }) = snapshot else {
            return Ok(Reply::Skipped);
        };
        let (from, to) = ((&span.from).into(), span.to.as_ref().map(Into::into));
        let found = self.call(Request::SnapshotRange { id, from, to })?;
        Ok(same_range("the snapshot", span, &map, found)?)
    }

    pub(super) fn open_iterator(&mut self, slot: Slot, bounds: Bounds) -> Result<Reply, Halt> {
        let (id, table) = (self.new_id(), self.table.clone());
        if !self.exists(&table) || is_inverted(&bounds) && !self.promises.inverted_bounds {
            return Ok(Reply::Skipped);
        }
        self.close_iterator(slot)?;
        self.select(&table)?;
        let key = |bound: &Bound<Bytes>| match bound {
            Bound::Included(key) | Bound::Excluded(key) => Some(Data::from(key)),
            Bound::Unbounded => None,
        };
        self.tell(Request::OpenIterator {
            id,
            from: key(&bounds.0),
            to: key(&bounds.1),
            exclude_from: matches!(bounds.0, Bound::Excluded(_)),
            include_to: matches!(bounds.1, Bound::Included(_)),
        })?;
        let iterator = OpenIterator {
            id,
            cursor: Cursor::new(bounds, self.oracle.live.table(&table)),
            table,
            is_live: self.promises.iterators == Some(Isolation::Live),
            first_end: None,
        };
        self.readers.iterators.insert(slot, iterator);
        Ok(Reply::Done)
    }

    pub(super) fn close_iterator(&mut self, slot: Slot) -> Result<Reply, Halt> {
        match self.readers.iterators.remove(&slot) {
            Some(OpenIterator { id, .. }) => self.tell(Request::CloseIterator { id }),
            None => Ok(Reply::Skipped),
        }
    }

    /// Nothing is promised of a live iterator whose table is taken from under it.
    pub(super) fn close_live_iterators(&mut self) -> Result<(), Halt> {
        while let Some((&slot, _)) = self.readers.iterators.iter().find(|(_, it)| it.is_live) {
            self.close_iterator(slot)?;
        }
        Ok(())
    }

    /// Takes up to `count` entries. An iterator that ends or fails is closed, and its first error is the step's.
    pub(super) fn advance(&mut self, slot: Slot, count: u32, back: bool) -> Result<Reply, Halt> {
        let Some(mut iterator) = self.readers.iterators.remove(&slot) else {
            return Ok(Reply::Skipped);
        };
        if iterator
            .cursor
            .is_older_than(self.oracle.live.table(&iterator.table))
        {
            self.injector.probe(probes::ITERATOR_OUTDATED);
        }
        let back = match self.promises.iterator_ends {
            Ends::Front => false,
            Ends::Either => *iterator.first_end.get_or_insert(back),
            Ends::Both => back,
        };
        let (id, mut keys) = (iterator.id, Vec::new());
        let failure = loop {
            if keys.len() == count as usize {
                self.readers.iterators.insert(slot, iterator);
                return Ok(Reply::Keys(keys));
            }
            heartbeat::beat_again();
            let found: Option<(Bytes, Bytes)> = match self.call(Request::Next { id, back }) {
                Ok(found) => found,
                Err(failure) => break Err(failure),
            };
            (iterator.cursor).advance(back, found.as_ref(), "the iterator")?;
            match found {
                Some((key, _)) => keys.push(key),
                None => break Ok(()),
            }
        };
        if failure.is_err() && self.promises.resumable_iterators && !self.injector.is_dead() {
            self.resume(&mut iterator, back)?;
        }
        failure.and(self.tell(Request::CloseIterator { id }))?;
        Ok(Reply::Keys(keys))
    }

    /// Its caller has had an error, so it may end at any point. It may not skip.
    fn resume(&mut self, iterator: &mut OpenIterator, back: bool) -> Result<(), Halt> {
        self.injector.probe(probes::ITERATOR_RESUMED);
        let id = iterator.id;
        for _ in 0..RETRIES {
            match self.call::<Option<(Bytes, Bytes)>>(Request::Next { id, back }) {
                Ok(None) => break,
                Ok(found) => {
                    let what = "the iterator, after its error,";
                    iterator.cursor.advance(back, found.as_ref(), what)?;
                }
                Err(_) => {}
            }
        }
        Ok(())
    }
}
