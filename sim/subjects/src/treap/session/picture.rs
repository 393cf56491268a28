//! The trees and the store's objects, for a trace.

use treefall_core::Picture;
use treefall_core::oracle::picture::{Item, NodePicture, TreePicture};

use super::TreapSession;
use crate::treap::{Decoded, Root, Tree};

impl TreapSession {
    pub(super) fn draw(&self) -> Picture {
        let accounts = self.storage.accounts.lock();
        let roots = Root::ALL.into_iter().zip(&self.slots);
        let trees = roots.filter_map(|(root, slot)| {
            // After a violation the tree may be past reading, and is shown as it last was.
            let tree = Tree::of(&slot.handle, &accounts).unwrap_or_else(|_| slot.tree.clone());
            (root == Root::Main || !tree.nodes.is_empty()).then(|| draw_tree(root, &tree))
        });
        let mut objects: Vec<_> = accounts.objects.values().collect();
        objects.sort_by_key(|object| object.id);
        let items = objects.into_iter().map(|object| Item {
            name: object.id.to_string(),
            contents: match object.decoded() {
                Decoded::Node(entry, children) => {
                    let [left, right] =
                        children.map(|id| id.map_or("-".to_owned(), |id| id.to_string()));
                    format!("key {}, L {left}, R {right}", entry.key)
                }
                Decoded::Blob(contents) => format!("blob {contents}"),
                Decoded::Garbage(_) => "unreadable".to_owned(),
            },
            state: match self.storage.claims.on(object.id) {
                Some(claim) => claim.to_string(),
                None => "in the store".to_owned(),
            },
        });
        Picture {
            race: Vec::new(),
            trees: trees.collect(),
            items: items.collect(),
        }
    }
}

fn draw_tree(root: Root, tree: &Tree) -> TreePicture {
    let reference = |at: usize| {
        tree.nodes[at]
            .id
            .map_or("dirty".to_owned(), |id| id.to_string())
    };
    let nodes = tree.nodes.iter().map(|node| NodePicture {
        depth: node.depth,
        key: node.entry.key.to_string(),
        value: match node.entry.payload.blob {
            Some(blob) => format!("{} + blob {blob}", node.entry.payload.value.0),
            None => node.entry.payload.value.0.to_string(),
        },
        priority: node.entry.priority,
        residency: node.residency,
        id: node.id.map(|id| id.to_string()),
        children: node.children.map(|child| child.map(reference)),
    });
    TreePicture {
        name: root.to_string(),
        nodes: nodes.collect(),
    }
}
