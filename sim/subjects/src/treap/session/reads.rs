//! Searches and walks, each compared with the model or with the tree as it was last checked.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeBounds;

use treefall_core::{Bytes, Check, Halt, Reply, Violation};
use treefall_engine::Result as EngineResult;

use super::TreapSession;
use super::callback::Callback;
use crate::treap::{
    Bounds, EntryCopy, Handle, Item, LastChange, Node, Order, Pair, Payload, Root, Stop, Walk,
};

/// Checks a payload that the engine has returned, and makes the reply of it.
pub(super) fn answer(expected: Option<&Item>, found: Option<Payload>) -> Result<Reply, Violation> {
    let has_blob = found.as_ref().map(|payload| payload.blob.is_some());
    let value = found.map(|payload| payload.value.0);
    Check::Model.same("the value", expected.map(|it| &it.value), value.as_ref())?;
    let owns_blob = expected.map(|item| item.blob.is_some());
    Check::Model.same("owning a blob", owns_blob, has_blob)?;
    Ok(Reply::Value(value))
}

impl TreapSession {
    pub(super) fn get(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let path = self.slot().tree.path_to(key);
        let found = self.searching(path, |handle| handle.get(key))?;
        Ok(answer(self.entries().get(key), found)?)
    }

    pub(super) fn contains(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let path = self.slot().tree.path_to(key);
        let found = self.searching(path, |handle| handle.contains(key))?;
        let expected = self.entries().contains_key(key);
        Check::Model.same("having the key", expected, found)?;
        Ok(Reply::Count(found.into()))
    }

    pub(super) fn extreme(
        &mut self,
        side: usize,
        find: fn(&Handle) -> EngineResult<Option<Pair>>,
    ) -> Result<Reply, Halt> {
        let tree = &self.slot().tree;
        let path = tree.path(|_| Some(side));
        let expected = path.last().map(|&at| tree.nodes[at].entry.clone());
        let found = self.searching(path, find)?;
        let expected = expected.map(|entry| (entry.key, entry.payload));
        Check::Model.same("the outermost entry", &expected, &found)?;
        Ok(Reply::Keys(found.into_iter().map(|(key, _)| key).collect()))
    }

    pub(super) fn search(&mut self, key: &Bytes, stop: Option<Stop>) -> Result<Reply, Halt> {
        let slot = self.slot();
        let mut path = slot.tree.path_to(key);
        let expected = Vec::from_iter(path.iter().map(|&at| slot.tree.nodes[at].entry.clone()));
        let mut callback = Callback::new(stop);
        slot.last_change = LastChange::Changed(Vec::new());
        let result = callback.run(|callback| slot.handle.search(key, &mut |it| callback.call(it)));
        if slot.tree.stats.unwrap_or_default().resident_bytes() > slot.budget {
            // The node, and the ancestor on each side that its key is checked against.
            callback.held_within(3)?;
        }
        let result = callback.judge(expected, result)?;
        let found = result.map_err(|error| self.halt(error))?;
        path.truncate(callback.shown.len());
        self.slot().last_change = LastChange::Searched(path);
        match found {
            Some(found) => Ok(answer(self.entries().get(key), found)?),
            None => Ok(keys_of(callback.shown)),
        }
    }

    fn searching<T>(
        &mut self,
        path: Vec<usize>,
        search: impl FnOnce(&Handle) -> EngineResult<T>,
    ) -> Result<T, Halt> {
        let slot = self.slot();
        let result = search(&slot.handle);
        slot.last_change = match result {
            Ok(_) => LastChange::Searched(path),
            Err(_) => LastChange::Changed(Vec::new()),
        };
        result.map_err(|error| self.halt(error))
    }

    pub(super) fn scan(
        &self,
        bounds: Bounds<'_>,
        order: Order,
        limit: Option<u32>,
    ) -> Result<Reply, Halt> {
        let entries = self.entries().iter();
        let within = |key: &Bytes| RangeBounds::<[u8]>::contains(&bounds, &key[..]);
        let mut expected: VecDeque<_> = entries.filter(|(key, _)| within(key)).collect();
        let mut range = self.slots[self.selected as usize].handle.range(bounds);
        let mut keys = Vec::new();
        while limit.is_none_or(|limit| keys.len() < limit as usize) {
            let (expected, found) = match (order, keys.len() % 2) {
                (Order::Forward, _) | (Order::Inward, 0) => (expected.pop_front(), range.next()),
                _ => (expected.pop_back(), range.next_back()),
            };
            let found = found.transpose();
            if !matches!(found, Ok(Some(_))) {
                let more = range.next().is_some() || range.next_back().is_some();
                Check::Model.same("whether a range goes on after its end", false, more)?;
            }
            let (key, payload) = found.map_err(|error| self.halt(error))?.unzip();
            let what = "the range's next key";
            Check::Model.same(what, expected.map(|(key, _)| key), key.as_ref())?;
            answer(expected.map(|(_, item)| item), payload)?;
            let Some(key) = key else { break };
            keys.push(key);
        }
        Ok(Reply::Keys(keys))
    }

    pub(super) fn visit(&self, walk: Walk, stop: Option<Stop>) -> Result<Reply, Halt> {
        let slot = &self.slots[self.selected as usize];
        let nodes: Vec<&Node> = match walk {
            Walk::Hybrid | Walk::InMemory => slot.tree.in_order().collect(),
            Walk::PostOrder => slot.tree.post_order().collect(),
        };
        let loads = walk == Walk::Hybrid;
        let shown = nodes
            .into_iter()
            .filter(|node| loads || node.is_in_memory());
        let expected = shown.map(|node| node.entry.clone()).collect();
        let mut callback = Callback::new(stop);
        let result = callback.run(|callback| slot.handle.visit(walk, &mut |it| callback.call(it)));
        callback.held_within(if loads { slot.tree.height() } else { 0 })?;
        if !loads {
            let reads = self.storage.accounts.lock().calls.read.len();
            Check::WalkMemory.same("reads by a walk in memory", 0, reads)?;
        }
        callback
            .judge(expected, result)?
            .map_err(|error| self.halt(error))?;
        Ok(keys_of(callback.shown))
    }

    pub(super) fn compare(&self, with: Root, stop: Option<Stop>) -> Result<Reply, Halt> {
        let this = &self.slots[self.selected as usize];
        let Some(other) = self.slots.get(with as usize) else {
            return Ok(Reply::Skipped);
        };
        let mut expected: BTreeMap<Bytes, [Option<EntryCopy>; 2]> = BTreeMap::new();
        for (side, slot) in [this, other].into_iter().enumerate() {
            for Node { entry, .. } in &slot.tree.nodes {
                expected.entry(entry.key.clone()).or_default()[side] = Some(entry.clone());
            }
        }
        let mut callback = Callback::new(stop);
        let result = callback.run(|callback| {
            this.handle
                .compare(&other.handle, &mut |it| callback.call(it))
        });
        callback.held_within(this.tree.height() + other.tree.height())?;
        let result = callback.judge(expected.into_iter().collect(), result)?;
        result.map_err(|error| self.halt(error))?;
        Ok(Reply::Keys(
            callback.shown.into_iter().map(|(key, _)| key).collect(),
        ))
    }
}

pub(super) fn keys_of(entries: Vec<EntryCopy>) -> Reply {
    Reply::Keys(entries.into_iter().map(|entry| entry.key).collect())
}
