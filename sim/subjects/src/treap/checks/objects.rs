//! `object-id` and `child-object-id`: the trees agree with the store.

use treefall_core::{Check, Residency, Violation, listed};
use treefall_engine::store::ObjectId;

use crate::treap::{Accounts, Decoded, Node, Tree};
use crate::volume::Claims;

/// Also claims what `tree` reaches.
pub(in crate::treap) fn object_id(
    tree: &Tree,
    accounts: &Accounts,
    claims: &mut Claims,
) -> Result<(), Violation> {
    for (id, node) in tree.objects() {
        if !claims.reach(id) {
            let message = format!("key {} shares object {id} with another key", node.entry.key);
            return Err(Check::ObjectId.fails("shared", message));
        }
    }
    for (node, id) in clean_in_memory(tree) {
        let key = &node.entry.key;

        if let Some(child) = tree.children_of(node).find(|child| child.id.is_none()) {
            let message = format!(
                "key {} is dirty, so expected its parent, key {key}, to be dirty too; found it \
                 clean, as object {id}",
                child.entry.key
            );
            return Err(Check::ObjectId.fails("clean ancestor", message));
        }
        let found = match accounts.objects.get(&id).map(|object| object.decoded()) {
            Some(Decoded::Node(stored, _)) if *stored == node.entry => continue,
            Some(Decoded::Node(stored, _)) => format!("{stored:?}"),
            Some(Decoded::Blob(_)) => "a blob".to_owned(),
            Some(Decoded::Garbage(why)) => why.clone(),
            None => "no such object".to_owned(),
        };
        let message = format!(
            "expected object {id} to hold {:?}; found {found}",
            node.entry
        );
        return Err(Check::ObjectId.fails("wrong object", message));
    }
    Ok(())
}

pub(in crate::treap) fn child_object_id(tree: &Tree, accounts: &Accounts) -> Result<(), Violation> {
    for (node, id) in clean_in_memory(tree) {
        let held = node
            .children
            .map(|child| child.and_then(|at| tree.nodes[at].id));
        if let Some(Decoded::Node(_, stored)) = accounts.objects.get(&id).map(|it| it.decoded())
            && *stored != held
        {
            let shown = |ids: &[Option<ObjectId>; 2]| {
                listed(&ids.map(|id| id.map_or("none".to_owned(), |id| id.to_string())))
            };
            let message = format!(
                "key {} has the children {} in memory, and its object, {id}, has {}",
                node.entry.key,
                shown(&held),
                shown(stored)
            );
            return Err(Check::ChildObjectId.fails("stale reference", message));
        }
    }
    Ok(())
}

fn clean_in_memory(tree: &Tree) -> impl Iterator<Item = (&Node, ObjectId)> {
    let clean = tree
        .nodes
        .iter()
        .filter(|node| node.residency == Residency::Resident);
    clean.filter_map(|node| Some((node, node.id?)))
}
