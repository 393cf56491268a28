//! `order`, `heap` and `model`: a tree is a treap, and holds what it should.

use treefall_core::{Check, Model, Violation, summarised};

use crate::treap::{RootContents, Tree};

pub(in crate::treap) fn order(tree: &Tree) -> Result<(), Violation> {
    for node in &tree.nodes {
        let key = &node.entry.key;
        let [floor, ceiling] = tree.bounds_of(node);
        let (side, ancestor) = match (floor, ceiling) {
            (Some(floor), _) if key <= floor => ("right", floor),
            (_, Some(ceiling)) if key >= ceiling => ("left", ceiling),
            _ => continue,
        };
        let message = format!("key {key} is in the {side} subtree of key {ancestor}");
        return Err(Check::Order.fails("out of order", message));
    }
    Ok(())
}

pub(in crate::treap) fn heap(tree: &Tree) -> Result<(), Violation> {
    for node in &tree.nodes {
        let mut children = tree.children_of(node).map(|child| &child.entry);
        if let Some(child) = children.find(|child| child.priority > node.entry.priority) {
            let message = format!(
                "key {} has priority {}, and is below key {}, which has only {}",
                child.key, child.priority, node.entry.key, node.entry.priority
            );
            return Err(Check::Heap.fails("outranked", message));
        }
    }
    Ok(())
}

pub(in crate::treap) fn model(tree: &Tree, expected: &RootContents) -> Result<(), Violation> {
    if !tree.holds(expected) {
        let differences = expected.entries.differences(&tree.entries());
        return Err(Check::Model.fails("contents", summarised(differences)));
    }
    Check::Model.same("len", expected.entries.len() as u64, tree.len)
}
