//! Changes and commits, each made to the engine and then to the model.

use treefall_core::{Bytes, Check, Halt, Reply};
use treefall_engine::Result as EngineResult;

use super::callback::Callback;
use super::reads::{answer, keys_of};
use super::{StepKind, TreapSession};
use crate::treap::{
    Change, Ended, EntryCopy, Handle, LastChange, Payload, Root, RootContents, Rule, Stop, Tree,
};

impl TreapSession {
    /// Runs `change` on the engine. Unless that is duly refused, `follow` makes it in the model, and
    /// says whether the entry of `key` had to be written anew.
    pub(super) fn changing<T>(
        &mut self,
        key: &Bytes,
        change: impl FnOnce(&mut Handle) -> EngineResult<T>,
        follow: impl FnOnce(&mut RootContents, T) -> Result<(Reply, bool), Halt>,
    ) -> Result<Reply, Halt> {
        self.slot().last_change = LastChange::Changed(Vec::new());
        let Some(result) = self.writing(|this| change(&mut this.slot().handle))? else {
            return Ok(Reply::Skipped);
        };
        let (reply, changed) = follow(&mut self.oracle.live.0[self.selected as usize], result)?;
        self.slot().last_change = LastChange::Changed(Vec::from_iter(changed.then(|| key.clone())));
        Ok(reply)
    }

    pub(super) fn insert(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        priority: Option<u32>,
    ) -> Result<Reply, Halt> {
        let (is_set, seed) = (self.settings.structure.is_set(), self.settings.seed);
        let value = Some(value.clone()).filter(|_| !is_set).unwrap_or_default();
        let payload = Payload::new(&value, None);
        let insert = |handle: &mut Handle| handle.insert(key, payload, priority);
        self.changing(key, insert, |contents, found| {
            let (old, has_moved) = contents.put(key, value, priority, seed);
            Ok((answer(old.as_ref(), found)?, !is_set || has_moved))
        })
    }

    pub(super) fn delete(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let remove = |handle: &mut Handle| handle.remove(key);
        self.changing(key, remove, |contents, found| {
            let old = contents.entries.remove(key);
            Ok((answer(old.as_ref(), found)?, old.is_some()))
        })
    }

    pub(super) fn update(&mut self, key: &Bytes, value: &Bytes) -> Result<Reply, Halt> {
        if self.settings.structure.is_set() {
            return Ok(Reply::Skipped);
        }
        let update = |handle: &mut Handle| handle.update(key, |old| Payload::new(value, old.blob));
        self.changing(key, update, |contents, found| {
            let reply = answer(contents.entries.get(key), found)?;
            let item = contents.entries.get_mut(key);
            Ok((reply, item.map(|item| item.value = value.clone()).is_some()))
        })
    }

    pub(super) fn set_priority(&mut self, key: &Bytes, priority: u32) -> Result<Reply, Halt> {
        let set = |handle: &mut Handle| handle.set_priority(key, priority);
        self.changing(key, set, |contents, found| {
            let item = contents.entries.get_mut(key);
            let old = item.map(|item| std::mem::replace(&mut item.priority, priority));
            Check::Model.same("the old priority", old, found)?;
            let reply = old.map_or(Reply::Value(None), |old| Reply::Count(old.into()));
            Ok((reply, old.is_some_and(|old| old != priority)))
        })
    }

    pub(super) fn mutate(&mut self, rules: &[Rule], stop: Option<Stop>) -> Result<Reply, Halt> {
        let is_set = self.settings.structure.is_set();
        let mut callback = Callback::new(stop);
        let mut changes: Vec<(EntryCopy, Change)> = Vec::new();
        self.slot().last_change = LastChange::Changed(Vec::new());
        let walked = self.writing(|this| {
            let result = callback.run(|callback| {
                this.slot().handle.mutate(&mut |entry| {
                    let position = callback.shown.len();
                    callback.call(entry.clone())?;
                    let rule = rules.iter().find(|rule| rule.matches(&entry.key, position));
                    let change = rule
                        .map(|rule| change(rule, &entry, is_set))
                        .unwrap_or_default();
                    if change != Change::default() {
                        changes.push((entry, change.clone()));
                    }
                    Ok(change)
                })
            });
            match result {
                Err(Ended::Failed(error)) if callback.shown.is_empty() => Err(error),
                result => Ok(result),
            }
        })?;
        let Some(result) = walked else {
            return Ok(Reply::Skipped);
        };
        let before = &self.slots[self.selected as usize].tree;
        // Each edit may keep its path, and load the two spines that it sinks through.
        callback.held_within((before.height() + changes.len()) * (1 + 3 * changes.len()))?;
        let expected = before.in_order().map(|node| node.entry.clone()).collect();
        let result = callback.judge(expected, result)?;
        if result.is_err() && self.last_edit_failed(&changes, &callback.shown)? {
            changes.pop();
        }
        let contents = &mut self.oracle.live.0[self.selected as usize];
        changes.retain(|(entry, change)| follow(contents, entry, change));
        self.slot().last_change = match changes.is_empty() && result.is_ok() {
            true => LastChange::Toured,
            false => LastChange::Changed(changes.into_iter().map(|(entry, _)| entry.key).collect()),
        };
        result.map_err(|error| self.halt(error))?;
        Ok(keys_of(callback.shown))
    }

    /// An edit that sinks its node must load others, and so may be what the error undid.
    fn last_edit_failed(
        &self,
        changes: &[(EntryCopy, Change)],
        shown: &[EntryCopy],
    ) -> Result<bool, Halt> {
        let Some((entry, change)) = changes.last().filter(|(it, _)| Some(it) == shown.last())
        else {
            return Ok(false);
        };
        let sinks = change.remove || change.priority.is_some_and(|new| new < entry.priority);
        let handle = &self.slots[self.selected as usize].handle;
        let now = Tree::of(handle, &self.storage.accounts.lock())?;
        let is_unchanged = now.find(&entry.key).is_some_and(|it| it.entry == *entry);
        Ok(sinks && is_unchanged)
    }

    /// Commits both roots as one, whichever is selected.
    pub(super) fn commit(&mut self) -> Result<Reply, Halt> {
        let selected = std::mem::replace(&mut self.selected, Root::Main);
        let result = self.committing(&Root::WRITABLE, |this| {
            let slots = this.slots[..2].iter();
            let roots = Vec::from_iter(slots.filter_map(|slot| slot.handle.as_persist()));
            let volume = this.storage.volume.as_ref();
            volume.map_or(Ok(()), |volume| volume.persist(&roots))
        });
        self.selected = selected;
        result
    }

    pub(super) fn persist(&mut self) -> Result<Reply, Halt> {
        let roots = Vec::from_iter((self.selected != Root::Snapshot).then_some(self.selected));
        self.committing(&roots, |this| this.slot().handle.persist())
    }

    fn committing(
        &mut self,
        roots: &[Root],
        commit: impl FnOnce(&mut Self) -> EngineResult<()>,
    ) -> Result<Reply, Halt> {
        let mut state = self.oracle.durable().clone();
        for &root in roots {
            state.0[root as usize].clone_from(&self.oracle.live.0[root as usize]);
        }
        // What a poisoned engine must refuse is no attempt.
        if !self.storage.is_poisoned() {
            self.oracle.attempt(state);
        }
        self.step_kind = StepKind::CommitFailed;
        if self.writing(commit)?.is_none() {
            return Ok(Reply::Skipped);
        }
        self.step_kind = StepKind::Ordinary;
        self.oracle.acknowledge();
        for &root in roots {
            let slot = &mut self.slots[root as usize];
            slot.spares.retain(|spare| !spare.released);
            if let Some(clone) = self.clones.get_mut(root as usize) {
                *clone = slot.handle.copy().expect("cloning cannot fail");
            } else {
                slot.last_change = LastChange::Committed;
            }
        }
        Ok(Reply::Done)
    }
}

/// What `rule` asks for `entry`.
fn change(rule: &Rule, entry: &EntryCopy, is_set: bool) -> Change {
    let Payload { value, blob } = &entry.payload;
    let trash = blob.filter(|_| rule.trash);
    let value = rule
        .value
        .as_ref()
        .filter(|_| !is_set)
        .or(trash.and(Some(&value.0)));
    Change {
        remove: rule.remove,
        payload: value.map(|value| Payload::new(value, blob.filter(|_| !rule.trash))),
        priority: rule.priority,
        trash,
    }
}

/// Makes `change` in the model, and says whether the entry had to be written anew.
fn follow(contents: &mut RootContents, entry: &EntryCopy, change: &Change) -> bool {
    if change.remove {
        contents.entries.remove(&entry.key);
    } else if let Some(item) = contents.entries.get_mut(&entry.key) {
        item.priority = change.priority.unwrap_or(item.priority);
        if let Some(payload) = &change.payload {
            item.value = payload.value.0.clone();
            item.blob = payload.blob.and(item.blob.take());
        }
    }
    change.remove || change.payload.is_some() || change.priority != Some(entry.priority)
}
