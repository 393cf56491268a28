//! Operations that change entries, commit them, or must be refused.

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_engine::xtree::DurableXTree;
use treefall_engine::{Error, Persist, Result as EngineResult};

use super::XTreeSession;
use crate::xtree::handle::rect;
use crate::xtree::{
    Handle, Index, IndexContents, Indexes, Item, Misshape, Payload, Region, Relation,
};

const NOT_EMPTY: &str = "not empty";

impl XTreeSession {
    /// Runs a write to the selected index.
    fn change<T>(
        &mut self,
        write: impl FnOnce(&mut Handle) -> EngineResult<T>,
    ) -> Result<Option<T>, Halt> {
        self.writing(self.selected, |this| write(&mut this.slot().handle))
    }

    /// Updates the key's entry, and inserts one if the engine finds none.
    pub(super) fn place(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        region: Region,
    ) -> Result<Reply, Halt> {
        let (from, to) = (self.region_of(key).corners(), region.corners());
        let place = |handle: &mut Handle| match handle.update([&from, &to].map(rect), key, value)? {
            None => handle.insert(rect(&to), key, value).map(|()| None),
            old => Ok(old),
        };
        let Some(found) = self.change(place)? else {
            return Ok(Reply::Skipped);
        };
        let value = value.clone();
        let old = (self.contents_mut(self.selected)).insert(key.clone(), Item { region, value });
        Check::Model.same("the old value", old.map(|it| it.value), found.clone())?;
        Ok(Reply::Value(found))
    }

    pub(super) fn delete(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let corners = self.region_of(key).corners();
        let Some(found) = self.change(|handle| handle.remove(rect(&corners), key))? else {
            return Ok(Reply::Skipped);
        };
        let old = self.contents_mut(self.selected).remove(key);
        Check::Model.same("the removed value", old.map(|it| it.value), found.clone())?;
        Ok(Reply::Value(found))
    }

    pub(super) fn bulk_load(&mut self, keys: &[Bytes]) -> Result<Reply, Halt> {
        let loaded = IndexContents::from_iter(keys.iter().map(|key| {
            let (region, value) = (Region::of_key(key, &self.settings), key.clone());
            (key.clone(), Item { region, value })
        }));
        let Some(done) = self.change(|handle| unless_refused(handle.bulk_load(&loaded)))? else {
            return Ok(Reply::Skipped);
        };
        let contents = self.contents_mut(self.selected);
        Check::Errors.same("accepting a bulk load", contents.is_empty(), done.is_some())?;
        if done.is_none() {
            return Ok(Reply::Refused(NOT_EMPTY));
        }
        *contents = loaded;
        Ok(Reply::Done)
    }

    pub(super) fn clear(&mut self) -> Result<Reply, Halt> {
        if self.change(Handle::clear)?.is_none() {
            return Ok(Reply::Skipped);
        }
        self.contents_mut(self.selected).clear();
        Ok(Reply::Done)
    }

    /// That nothing has changed is for the checks that follow to say.
    pub(super) fn misuse(&mut self, with: Misshape) -> Result<Reply, Halt> {
        let first = self.contents(self.selected).keys().next();
        let key = first.cloned().unwrap_or_default();
        let good = self.region_of(&key).corners();
        let (mut bad, last) = (good.clone(), good[0].len() - 1);
        match with {
            Misshape::NotANumber => bad[1][last] = f64::NAN,
            Misshape::Inverted => bad[1][last] = f64::NEG_INFINITY,
            Misshape::WrongDimensions => bad[1].push(0.0),
        }
        let refused = |result: EngineResult<()>| match (with, result) {
            (Misshape::NotANumber, Err(Error::NotANumber { axis, .. }))
            | (Misshape::Inverted, Err(Error::InvertedBox { axis, .. })) => Ok(axis == last),
            (Misshape::WrongDimensions, Err(Error::WrongDimensions { .. })) => Ok(true),
            (_, result) => result.map(|()| false),
        };
        let query = |handle: &Handle, it| handle.query(Some((it, rect(&bad)))).map(drop);
        let refusals = self.change(|handle| {
            Ok([
                refused(handle.insert(rect(&bad), &key, &key))?,
                refused(handle.update([&good, &bad].map(rect), &key, &key).map(drop))?,
                refused(handle.remove(rect(&bad), &key).map(drop))?,
                refused(handle.update([&bad, &good].map(rect), &key, &key).map(drop))?,
                refused(query(handle, Relation::Intersecting))?,
                refused(query(handle, Relation::Within))?,
                refused(query(handle, Relation::Containing))?,
                // A point cannot be inverted.
                with == Misshape::Inverted || refused(handle.nearest(&bad[1], 1).map(drop))?,
            ])
        })?;
        let Some(refusals) = refusals else {
            return Ok(Reply::Skipped);
        };
        let what = "refusing each write and each query";
        Check::Errors.same(what, [true; 8], refusals)?;
        Ok(Reply::Refused(with.into()))
    }

    pub(super) fn commit(&mut self) -> Result<Reply, Halt> {
        self.attempt(self.oracle.live.clone());
        self.writing(Index::Main, |this| {
            let both = Index::DURABLE
                .iter()
                .filter_map(|&it| this.handle(it)?.durable());
            (this.storage.volume()).persist(&Vec::from_iter(both.map(|it| it as &dyn Persist)))
        })?;
        Ok(self.acknowledge())
    }

    pub(super) fn persist(&mut self) -> Result<Reply, Halt> {
        if self.selected == Index::Draft {
            return Ok(Reply::Skipped);
        }
        if let Some(live) = self.oracle.live.0.get(self.selected as usize) {
            let mut state = self.oracle.durable().clone();
            state.0[self.selected as usize].clone_from(live);
            self.attempt(state);
        }
        let persisted = self.change(|handle| handle.durable().map_or(Ok(()), |it| it.persist()))?;
        Ok(persisted.map_or(Reply::Skipped, |()| self.acknowledge()))
    }

    /// Whatever comes of it, `other` is open afterwards, and the draft must be as it was.
    pub(super) fn convert(&mut self) -> Result<Reply, Halt> {
        const TARGET: usize = Index::Other as usize;
        let draft = self.contents(Index::Draft).clone();
        let mut state = self.oracle.durable().clone();
        self.slots[TARGET] = None;
        self.oracle.live.0[TARGET] = std::mem::replace(&mut state.0[TARGET], draft.clone());
        let is_empty = self.oracle.live.0[TARGET].is_empty();
        if is_empty {
            self.attempt(state);
        }
        let converted = self.writing(Index::Other, |this| match this.handle(Index::Draft) {
            Some(Handle::Memory(draft)) => {
                unless_refused(draft.convert_to_durable(this.storage.volume(), Index::Other.name()))
            }
            _ => unreachable!("the draft is always there, and in memory"),
        });
        let is_done = match converted {
            Ok(Some(Some(index))) => {
                self.install(Index::Other, Handle::Durable(index.into()));
                true
            }
            failed => {
                self.reopen_root(Index::Other)?;
                failed.map(|_| false)?
            }
        };
        Check::Errors.same("accepting a conversion", is_empty, is_done)?;
        if !is_done {
            return Ok(Reply::Refused(NOT_EMPTY));
        }
        self.oracle.live.0[TARGET] = draft;
        Ok(self.acknowledge())
    }

    /// Whatever comes of it, the index is open afterwards, less what it had not committed.
    pub(super) fn migrate(&mut self) -> Result<Reply, Halt> {
        let (index, mut state) = (self.selected, self.oracle.durable().clone());
        let has_root = self
            .storage
            .accounts
            .lock()
            .roots()?
            .contains_key(index.name());
        let Some(contents) = state.0.get_mut(index as usize).filter(|_| has_root) else {
            return Ok(Reply::Skipped);
        };
        self.slots[index as usize] = None;
        self.oracle.live.0[index as usize].clone_from(contents);
        (contents.iter_mut()).for_each(|(key, item)| item.value = key.clone());
        let contents = contents.clone();
        self.attempt(state);
        let migrated = self.writing(index, |this| {
            let convert = |(key, _): Payload| Ok::<_, Error>((key.clone(), key));
            DurableXTree::migrate_in(
                this.storage.volume(),
                index.name(),
                this.settings.options(),
                convert,
            )
        });
        let Ok(Some(migrated)) = migrated else {
            self.reopen_root(index)?;
            return migrated.map(|_| Reply::Skipped);
        };
        self.install(index, Handle::Durable(migrated.into()));
        self.oracle.live.0[index as usize] = contents;
        Ok(self.acknowledge())
    }

    /// This is the harness's own doing, and no part of the step.
    fn reopen_root(&mut self, index: Index) -> Result<(), Halt> {
        let reopened = self.injector.clone().shield(|| self.open_root(index));
        Ok(reopened.map_err(|error| self.halt(error).unexcused())?)
    }

    /// What a poisoned engine must refuse is no attempt.
    fn attempt(&mut self, state: Indexes) {
        if !self.storage.is_poisoned() {
            self.oracle.attempt(state);
        }
    }

    pub(super) fn acknowledge(&mut self) -> Reply {
        self.has_committed = true;
        self.oracle.acknowledge();
        Reply::Done
    }
}

/// `None` if the engine refused, as it must when its target is not empty.
fn unless_refused<T>(result: EngineResult<T>) -> EngineResult<Option<T>> {
    match result {
        Err(Error::InvalidInput(_)) => Ok(None),
        result => result.map(Some),
    }
}
