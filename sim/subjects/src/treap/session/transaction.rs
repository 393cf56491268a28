//! Transactions. Each works on copies of the model, which replace it only if the commit succeeds.

use std::ops::RangeBounds;

use treefall_core::{Bytes, Check, Halt, Reply, bound};
use treefall_engine::treap::{MapTransaction, Priority, SetTransaction};
use treefall_engine::{BlobId, Result as EngineResult, Volume};

use super::blobs::Spare;
use super::reads::answer;
use super::{StepKind, TreapSession};
use crate::treap::handle::present;
use crate::treap::{Bounds, Handle, InnerOp, Key, LastChange, Payload, Root, RootContents};
use crate::volume::{Abort, End};

/// One root of a transaction, as the model has it.
struct Draft<'a> {
    root: Root,
    ops: &'a [InnerOp],
    seed: u32,
    contents: RootContents,
    spares: Vec<Spare>,
    /// The keys whose entries have had to be written anew.
    changed: Vec<Bytes>,
}

/// One root of a transaction, as the engine has it.
enum Part<'p, 'a> {
    Map(&'p mut MapTransaction<'a, Key, Payload>),
    Set(&'p mut SetTransaction<'a, Key>),
}

impl TreapSession {
    /// `ops` are for the selected root, and `other`, if there are any, for another.
    pub(super) fn transaction(
        &mut self,
        ops: &[InnerOp],
        other: &[InnerOp],
        end: End,
    ) -> Result<Reply, Halt> {
        let Some(volume) = &self.storage.volume else {
            return Ok(Reply::Skipped);
        };
        let another = match self.selected {
            Root::Main => Root::Other,
            _ => Root::Main,
        };
        let mut members = vec![(self.selected, ops)];
        members.extend((!other.is_empty()).then_some((another, other)));
        let mut drafts = Vec::new();
        for (root, ops) in members {
            // Unless it commits, the checks find each node in its place and with its id.
            self.slots[root as usize].last_change = LastChange::Changed(Vec::new());
            drafts.push(Draft {
                root,
                ops,
                seed: self.settings.seed,
                contents: self.contents(root).clone(),
                spares: self.slots[root as usize].spares.clone(),
                changed: Vec::new(),
            });
        }
        let poisoned = self.storage.is_poisoned();
        let handles = drafts.iter().map(|it| &self.slots[it.root as usize].handle);
        let (handles, mut has_tried_to_commit) = (Vec::from_iter(handles), false);
        let ended = end.judge(|| {
            in_transaction(volume, &handles, |parts| {
                for (draft, mut part) in drafts.iter_mut().zip(parts) {
                    (draft.ops.iter()).try_for_each(|op| draft.apply(op, &mut part))?;
                }
                end.reach()?;
                let mut state = self.oracle.durable().clone();
                for draft in &drafts {
                    if let Some(contents) = state.0.get_mut(draft.root as usize) {
                        contents.clone_from(&draft.contents);
                    }
                }
                self.oracle.attempt(state);
                has_tried_to_commit = true;
                Ok(())
            })
        })?;
        if has_tried_to_commit && ended.is_err() {
            self.step_kind = StepKind::CommitFailed;
        }
        let read_only = self.selected == Root::Snapshot;
        let judged = self.storage.judge_write(ended, read_only, poisoned)?;
        match (judged, end) {
            (None, _) => return Ok(Reply::Skipped),
            (Some(()), End::Error | End::Panic) => return Ok(Reply::Refused("rolled back")),
            (Some(()), End::Commit) => self.oracle.acknowledge(),
        }
        for mut draft in drafts {
            let slot = &mut self.slots[draft.root as usize];
            draft.spares.retain(|spare| !spare.released);
            draft.changed.sort_unstable();
            (slot.spares, slot.last_change) = (draft.spares, LastChange::Transacted(draft.changed));
            self.oracle.live.0[draft.root as usize] = draft.contents;
        }
        Ok(Reply::Done)
    }
}

fn in_transaction(
    volume: &Volume,
    handles: &[&Handle],
    body: impl FnOnce(Vec<Part<'_, '_>>) -> Result<(), Abort>,
) -> Result<(), Abort> {
    use Handle::{Map, Set};
    match *handles {
        [Map(map)] => map.transaction(|map| body(vec![Part::Map(map)])),
        [Set(set)] => set.transaction(|set| body(vec![Part::Set(set)])),
        [Map(a), Map(b)] => {
            volume.transaction((a, b), |(a, b)| body(vec![Part::Map(a), Part::Map(b)]))
        }
        [Set(a), Set(b)] => {
            volume.transaction([a, b], |[a, b]| body(vec![Part::Set(a), Part::Set(b)]))
        }
        _ => unreachable!("a run's roots have one structure"),
    }
}

impl Draft<'_> {
    fn apply(&mut self, op: &InnerOp, part: &mut Part<'_, '_>) -> Result<(), Abort> {
        use InnerOp::*;
        match (op, &mut *part) {
            (
                Put {
                    key,
                    value,
                    priority,
                },
                part,
            ) => self.put(key, value, *priority, part)?,
            (Delete { key }, part) => {
                let (found, old) = (part.remove(key)?, self.contents.entries.remove(key));
                answer(old.as_ref(), found)?;
                self.changed.extend(old.map(|_| key.clone()));
            }
            (Get { key }, part) => self.get(key, part)?,
            (Range { from, to }, part) => {
                let bounds = (bound(from.as_deref(), true), bound(to.as_deref(), false));
                let entries = self.contents.entries.iter();
                let expected =
                    entries.filter(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, &key[..]));
                let expected = expected.map(|(key, item)| (key.clone(), item.value.clone()));
                let (expected, found) = (Vec::from_iter(expected), part.range(bounds)?);
                Check::Model.same_items("the range in a transaction", &expected, &found)?;
            }
            (_, Part::Set(_)) => {}
            (CreateBlob { blob }, Part::Map(map)) => self.spares.push(Spare {
                id: map.create_blob(blob.to_vec())?,
                contents: blob.clone(),
                released: false,
            }),
            (AttachBlob { key }, Part::Map(map)) => {
                let has_key = self.contents.entries.contains_key(key);
                if let Some(spare) = self.spares.pop_if(|_| has_key) {
                    self.set_blob(key, Some((spare.id, spare.contents)), map)?;
                }
            }
            (DetachBlob { key }, Part::Map(map)) => self.set_blob(key, None, map)?,
            (TrashBlob {}, Part::Map(map)) => {
                if let Some(spare) = self.spares.pop() {
                    map.trash_blob(spare.id)?;
                }
            }
        }
        let len = self.contents.entries.len() as u64;
        Ok(Check::Model.same("the length in a transaction", len, part.len())?)
    }

    fn put(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        priority: Option<u32>,
        part: &mut Part<'_, '_>,
    ) -> Result<(), Abort> {
        let is_set = matches!(part, Part::Set(_));
        let value = Some(value.clone()).filter(|_| !is_set).unwrap_or_default();
        let found = part.insert(key, &value, priority)?;
        let (old, has_moved) = self.contents.put(key, value, priority, self.seed);
        answer(old.as_ref(), found)?;
        if !is_set || has_moved {
            self.changed.push(key.clone());
        }
        Ok(())
    }

    fn get(&self, key: &Bytes, part: &Part<'_, '_>) -> Result<(), Abort> {
        let (found, blob) = match part {
            Part::Set(set) => (present(set.contains(&key[..])?), None),
            Part::Map(map) => {
                let found = map.get(&key[..])?;
                let blob = found.as_ref().and_then(|it| it.blob);
                (found, blob.map(|it| map.read_blob(it)).transpose()?)
            }
        };
        let item = self.contents.entries.get(key);
        answer(item, found)?;
        let expected = item.and_then(|it| it.blob.clone());
        Ok(Check::Model.same("the blob", expected, blob.map(Bytes::from))?)
    }

    /// The blob that the entry had becomes the newest spare.
    fn set_blob(
        &mut self,
        key: &Bytes,
        blob: Option<(BlobId, Bytes)>,
        map: &mut MapTransaction<'_, Key, Payload>,
    ) -> Result<(), Abort> {
        let (id, contents) = blob.unzip();
        let found = map.update(&key[..], |old| Payload::new(&old.value.0, id))?;
        answer(self.contents.entries.get(key), found.clone())?;
        if let Some(item) = self.contents.entries.get_mut(key) {
            let old = std::mem::replace(&mut item.blob, contents);
            let released = found.and_then(|it| it.blob).zip(old);
            self.spares.extend(released.map(|(id, contents)| Spare {
                id,
                contents,
                released: true,
            }));
            self.changed.push(key.clone());
        }
        Ok(())
    }
}

impl Part<'_, '_> {
    fn len(&self) -> u64 {
        match self {
            Self::Map(map) => map.len(),
            Self::Set(set) => set.len(),
        }
    }

    fn range(&self, bounds: Bounds<'_>) -> EngineResult<Vec<(Bytes, Bytes)>> {
        match self {
            Self::Map(map) => (map.range::<[u8], _>(bounds))
                .map(|entry| entry.map(|(key, payload)| (key.bytes(), payload.value.0)))
                .collect(),
            Self::Set(set) => (set.range::<[u8], _>(bounds))
                .map(|key| Ok((key?.bytes(), Bytes::default())))
                .collect(),
        }
    }

    fn insert(
        &mut self,
        key: &Bytes,
        value: &Bytes,
        priority: Option<u32>,
    ) -> EngineResult<Option<Payload>> {
        let (key, payload) = (Key::new(key), Payload::new(value, None));
        Ok(match (self, priority.map(Priority)) {
            (Self::Map(map), None) => map.insert(key, payload)?,
            (Self::Map(map), Some(rank)) => map.insert_with_priority(key, payload, rank)?,
            (Self::Set(set), None) => present(!set.insert(key)?),
            (Self::Set(set), Some(rank)) => present(!set.insert_with_priority(key, rank)?),
        })
    }

    fn remove(&mut self, key: &[u8]) -> EngineResult<Option<Payload>> {
        match self {
            Self::Map(map) => map.remove(key),
            Self::Set(set) => set.remove(key).map(present),
        }
    }
}
