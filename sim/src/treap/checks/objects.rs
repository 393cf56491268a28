//! `object-id`, `child-object-id`, `no-dangling` and `no-orphans`: the trees agree with the store.

use treefall_engine::store::ObjectId;

use crate::run::trace::Residency;
use crate::run::{Check, Violation, listed};
use crate::treap::books::{Books, Decoded, IdMap, IdSet};
use crate::treap::tree::{Node, Tree};

/// The reason why the engine keeps an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display)]
pub(in crate::treap) enum Claim {
    #[strum(to_string = "reachable")]
    Reachable,
    #[strum(to_string = "freed by the next commit")]
    Superseded,
    #[strum(to_string = "queued for deletion")]
    Queued,
    #[strum(to_string = "reserved for a blob")]
    Reserved,
}

/// Each object that the engine knows of.
#[derive(Default)]
pub(in crate::treap) struct Claims(IdMap<Claim>);

impl Claims {
    pub(in crate::treap) fn clear(&mut self) {
        self.0.clear();
    }

    pub(in crate::treap) fn on(&self, id: ObjectId) -> Option<Claim> {
        self.0.get(&id).copied()
    }
}

/// Also claims what `tree` reaches.
pub(in crate::treap) fn object_id(
    tree: &Tree,
    books: &Books,
    claims: &mut Claims,
) -> Result<(), Violation> {
    for (id, node) in tree.objects() {
        if claims.0.insert(id, Claim::Reachable).is_some() {
            let message = format!("key {} shares object {id} with another key", node.entry.key);
            return Err(Check::ObjectId.fails("shared", message));
        }
    }
    for (node, id) in clean_in_memory(tree) {
        let key = &node.entry.key;
        let mut children = node.children.iter().flatten().map(|&at| &tree.nodes[at]);
        if let Some(child) = children.find(|child| child.id.is_none()) {
            let message = format!(
                "key {} is dirty, so expected its parent, key {key}, to be dirty too; found it \
                 clean, as object {id}",
                child.entry.key
            );
            return Err(Check::ObjectId.fails("clean ancestor", message));
        }
        let found = match books.objects.get(&id).map(|object| object.decoded()) {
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

pub(in crate::treap) fn child_object_id(tree: &Tree, books: &Books) -> Result<(), Violation> {
    for (node, id) in clean_in_memory(tree) {
        let held = node
            .children
            .map(|child| child.and_then(|at| tree.nodes[at].id));
        if let Some(Decoded::Node(_, stored)) = books.objects.get(&id).map(|it| it.decoded())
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

/// That all which a tree reaches exists is found as the tree is read. This checks the queues, and
/// claims what is in them. `durable` is what the durable roots reach.
pub(in crate::treap) fn no_dangling(
    superseded: impl Iterator<Item = ObjectId>,
    (queued, reserved): (&[ObjectId], &[ObjectId]),
    durable: &IdSet,
    claims: &mut Claims,
) -> Result<(), Violation> {
    let waiting = superseded.map(|id| (id, Claim::Superseded));
    let waiting = waiting.chain(queued.iter().map(|&id| (id, Claim::Queued)));
    for (id, claim) in waiting.chain(reserved.iter().map(|&id| (id, Claim::Reserved))) {
        let (cause, also) = match claims.0.insert(id, claim) {
            Some(Claim::Reachable) => ("queued while reachable", "the tree reaches it".to_owned()),
            Some(earlier) => ("queued twice", format!("it is already {earlier}")),
            None if claim == Claim::Queued && durable.contains(&id) => (
                "queued while durable",
                "the durable root reaches it".to_owned(),
            ),
            None => continue,
        };
        return Err(Check::NoDangling.fails(cause, format!("object {id} is {claim}, but {also}")));
    }
    Ok(())
}

pub(in crate::treap) fn no_orphans(books: &Books, claims: &Claims) -> Result<(), Violation> {
    let orphans = books
        .objects
        .values()
        .filter(|object| claims.on(object.id).is_none());
    let Some(orphan) = orphans.min_by_key(|object| object.id) else {
        return Ok(());
    };
    let what = orphan
        .key()
        .map_or("no node".to_owned(), |key| format!("key {key}"));
    let message = format!(
        "expected object {} ({what}) to be reachable, pinned or awaiting deletion; found it leaked",
        orphan.id
    );
    Err(Check::NoOrphans.fails("leaked", message))
}

/// After a reopen and a commit that no fault has touched, `existing` is just what is reachable.
pub(in crate::treap) fn at_rest(
    existing: impl Iterator<Item = ObjectId>,
    durable: &IdSet,
) -> Result<(), Violation> {
    let mut reachable: Vec<_> = durable.iter().copied().collect();
    reachable.sort_unstable();
    let existing: Vec<_> = existing.collect();
    Check::NoOrphans.same_items("the objects at rest", &reachable, &existing)
}
