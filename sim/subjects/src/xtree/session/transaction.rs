//! Transactions. Each works on copies of the model, which replace it only if the commit succeeds.

use treefall_core::{Check, Halt, Reply, Violation};
use treefall_engine::store::ObjectId;
use treefall_engine::xtree::Transaction;

use super::XTreeSession;
use crate::volume::{Abort, End};
use crate::xtree::handle::{copied, payload, rect};
use crate::xtree::{
    Index, IndexContents, InnerOp, Item, Payload, Region, Relation, Settings, Span, checks,
};

/// Each node of an index, parents first: its object, unless it is dirty, and its boxes.
type Outline = Vec<(Option<ObjectId>, Vec<Span>)>;

impl XTreeSession {
    /// `ops` are for the selected index, and `other`, if there are any, for another.
    pub(super) fn transaction(
        &mut self,
        ops: &[InnerOp],
        other: &[InnerOp],
        end: End,
    ) -> Result<Reply, Halt> {
        let another = match self.selected {
            Index::Draft => return Ok(Reply::Skipped),
            Index::Main => Index::Other,
            _ => Index::Main,
        };
        let mut members = vec![(self.selected, ops)];
        members.extend((!other.is_empty()).then_some((another, other)));
        let indexes = Vec::from_iter(members.iter().map(|&(index, _)| index));
        let slots = indexes.iter().flat_map(|&it| &self.slots[it as usize]);
        let handles = slots.filter_map(|slot| slot.handle.durable());

        let (handles, before) = (Vec::from_iter(handles), self.outlines(&indexes)?);
        let (poisoned, mut live) = (self.storage.is_poisoned(), self.oracle.live.clone());
        let ended = end.judge(|| {
            self.storage.volume().transaction(&handles[..], |parts| {
                let mut state = self.oracle.durable().clone();
                for (&(index, ops), part) in members.iter().zip(parts) {
                    if let Some(contents) = live.0.get_mut(index as usize) {
                        (ops.iter())
                            .try_for_each(|op| apply(&self.settings, op, part, contents))?;
                        state.0[index as usize].clone_from(contents);
                    }
                }
                end.reach().map(|()| self.oracle.attempt(state))
            })
        })?;
        if ended.is_err() || end != End::Commit {
            let after = self.outlines(&indexes)?;
            Check::MinimalWrites.same_items("the nodes after a rollback", &before, &after)?;
        }
        let read_only = self.selected == Index::Snapshot;
        let judged = self.storage.judge_write(ended, read_only, poisoned)?;
        Ok(match (judged, end) {
            (None, _) => Reply::Skipped,
            (Some(()), End::Error | End::Panic) => Reply::Refused("rolled back"),
            (Some(()), End::Commit) => {
                self.oracle.live = live;
                self.acknowledge()
            }
        })
    }

    fn outlines(&self, indexes: &[Index]) -> Result<Outline, Violation> {
        let mut outline = Outline::new();
        for &index in indexes {
            self.surveying(index, |survey| {
                outline.extend(survey.nodes.iter().map(|it| (it.id, it.view.spans.clone())));
                Ok(())
            })?;
        }
        Ok(outline)
    }
}

fn apply(
    settings: &Settings,
    op: &InnerOp,
    index: &mut Transaction<'_, Payload>,
    contents: &mut IndexContents,
) -> Result<(), Abort> {
    let corners_of = |key| match contents.get(key) {
        Some(Item { region, .. }) => region.corners(),
        None => Region::of_key(key, settings).corners(),
    };
    match op {
        InnerOp::Put { key, value, at } => {
            let region = match at {
                Some(at) => Region::new(at, &[], settings),
                None => Region::of_key(key, settings),
            };
            let (from, to, new) = (corners_of(key), region.corners(), payload(key, value));
            let found = index.update(rect(&from), |it| it.0.0 == *key, rect(&to), new)?;
            if found.is_none() {
                index.insert(rect(&to), payload(key, value))?;
            }
            let value = value.clone();
            let old = contents.insert(key.clone(), Item { region, value });
            let (old, found) = (old.map(|it| it.value), found.map(|it| it.1.0));
            Check::Model.same("the old value", old, found)?;
        }
        InnerOp::Delete { key } => {
            let found = index.remove(rect(&corners_of(key)), |it| it.0.0 == *key)?;
            let old = contents.remove(key).map(|it| it.value);
            Check::Model.same("the removed value", old, found.map(|it| it.1.0))?;
        }
        InnerOp::Query { relation, at, size } => {
            let window = Region::new(at, size, settings);
            let corners = window.corners();
            let entries: Box<dyn Iterator<Item = _>> = match relation {
                Relation::Intersecting => Box::new(index.intersecting(rect(&corners))?),
                Relation::Within => Box::new(index.within(rect(&corners))?),
                Relation::Containing => Box::new(index.containing(rect(&corners))?),
            };
            let answer = entries.map(|entry| entry.map(|it| copied(it.payload(), it.bounds())));
            let answer = answer.collect();
            checks::region(&answer, contents, |it| it.is(*relation, &window))?;
            answer.error.map_or(Ok(()), Err)?;
        }
        InnerOp::Nearest { at, count } => {
            let ([point, _], count) = (Region::new(at, &[], settings).corners(), *count);
            let answer = index.nearest(&point)?.take(count.into()).map(|neighbour| {
                neighbour.map(|(distance, it)| (distance, copied(it.payload(), it.bounds())))
            });
            let (answer, distance) = (answer.collect(), |it: &Region| {
                it.distance(&point, settings)
            });
            checks::nearest(&answer, contents, count.into(), distance)?;
            answer.error.map_or(Ok(()), Err)?;
        }
    }
    let len = contents.len() as u64;
    Ok(Check::Model.same("the length in a transaction", len, index.len())?)
}
