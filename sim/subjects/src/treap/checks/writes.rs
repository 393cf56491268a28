//! `minimal-writes`: nothing is made dirty, or written, without need.

use std::collections::BTreeSet;

use treefall_core::{Check, Violation};
use treefall_engine::harness::blob_object;
use treefall_engine::store::ObjectId;

use super::{LastChange, Transition};
use crate::treap::{Calls, Node, Tree};

/// Checks which nodes have lost or changed their ids, and adds what a commit had to write to `due`.
pub(in crate::treap) fn minimal_writes(
    step: &Transition<'_>,
    due: &mut Vec<ObjectId>,
) -> Result<(), Violation> {
    let (before, after, last_change) = (step.before, step.after, step.last_change);
    let (keys, mut superseded) = match last_change {
        LastChange::Opened => return Ok(()),
        LastChange::Changed(keys) if !keys.is_empty() => (keys, after.superseded.clone()),
        LastChange::Transacted(keys) => (keys, replaced(before, after, due)?),
        _ => return same_ids(before, after, *last_change == LastChange::Committed, due),
    };
    // A change moves the nodes above its key, and rotates those whose subtrees border on it.
    let is_near_a_change = |node: &Node| {
        let [floor, ceiling] = before.bounds_of(node);
        let from = floor.map_or(0, |floor| keys.partition_point(|key| key < floor));
        keys.get(from)
            .is_some_and(|key| ceiling.is_none_or(|ceiling| key <= ceiling))
    };
    superseded.sort_unstable();
    let is_soiled = |node: &&Node| {
        node.id
            .is_some_and(|id| superseded.binary_search(&id).is_ok())
    };
    let mut soiled = before.nodes.iter().filter(is_soiled);
    let Some(node) = soiled.find(|node| !is_near_a_change(node)) else {
        return Ok(());
    };
    let key = &node.entry.key;
    let message = format!("key {key} became dirty, and no change came near it");
    Err(Check::MinimalWrites.fails("dirty without need", message))
}

/// The objects that a commit has replaced. It adds those that replace them to `due`.
fn replaced(
    before: &Tree,
    after: &Tree,
    due: &mut Vec<ObjectId>,
) -> Result<Vec<ObjectId>, Violation> {
    if let Some(node) = after.nodes.iter().find(|node| node.id.is_none()) {
        let message = format!("the commit left key {} dirty", node.entry.key);
        return Err(Check::MinimalWrites.fails("left dirty", message));
    }
    let [mut old, new] =
        [before, after].map(|tree| BTreeSet::from_iter(tree.objects().map(|(id, _)| id)));
    // A written blob that had no owner is among these.
    old.extend(&before.superseded);
    due.extend(new.difference(&old));
    Ok(old.difference(&new).copied().collect())
}

fn same_ids(
    before: &Tree,
    after: &Tree,
    committed: bool,
    due: &mut Vec<ObjectId>,
) -> Result<(), Violation> {
    Check::MinimalWrites.same("the count of nodes", before.nodes.len(), after.nodes.len())?;
    for (old, new) in before.nodes.iter().zip(&after.nodes) {
        let key = &old.entry.key;
        let (cause, message) = match (old.id, new.id) {
            _ if old.children != new.children => ("moved", format!("key {key} has moved")),
            (None, None) if committed => ("left dirty", format!("the commit left key {key} dirty")),
            (None, Some(id)) if committed => {
                let blob = old.entry.payload.blob;
                let blob = blob.filter(|it| before.unwritten_blobs.contains_key(it));
                due.extend([id].into_iter().chain(blob.map(blob_object)));
                continue;
            }
            (old, new) if old == new => continue,
            (old, new) => {
                let message = format!("expected key {key} to keep the id {old:?}; found {new:?}");
                ("id changed", message)
            }
        };
        return Err(Check::MinimalWrites.fails(cause, message));
    }
    Ok(())
}

/// A step has written the objects that were `due`, each once, and in one batch if it could.
pub(in crate::treap) fn only_dirty_written(
    calls: &Calls,
    mut due: Vec<ObjectId>,
) -> Result<(), Violation> {
    let mut written: Vec<_> = calls.written.iter().map(|object| object.id).collect();
    written.sort_unstable();
    due.sort_unstable();
    Check::MinimalWrites.same_items("the objects written", &due, &written)?;
    if calls.unbatched {
        let message = "the store granted a run, so expected one batched write; found single ones";
        return Err(Check::MinimalWrites.fails("unbatched", message));
    }
    Ok(())
}
