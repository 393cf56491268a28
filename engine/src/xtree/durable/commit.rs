//! An index's part in a commit: one new object for each node that has none.
//!
//! The nodes go level by level into one run of ids, so that siblings, which a query reads together,
//! lie side by side in the store.

use std::any::Any;
use std::collections::VecDeque;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::DurableXTree;
use super::codec;
use super::index::Writing;
use super::root::RootState;
use crate::locks::{LockId, Locks};
use crate::schema::Schema;
use crate::store::{Batch, ObjectId};
use crate::volume::object::{self, ObjectKind};
use crate::volume::{Commit, Participant, Prepared, Warrant};
use crate::xtree::tree::{Mode, Tree};
use crate::{Encoding, Persist, Result, Root, RootKind};

/// A node's new object, and its weight.
pub(super) type Written = (ObjectId, u64);

/// Writes the nodes of `tree` that have no object, and returns them in their order, root first.
pub(super) fn write_nodes<V: Serialize + DeserializeOwned, M: Mode>(
    tree: &Tree<V, M>,
    schema: &Schema,
    commit: &mut Commit<'_>,
) -> Result<Vec<Written>> {
    let unwritten = |slot| M::resident(slot).filter(|_| M::id(slot).is_none());
    let mut nodes = Vec::from_iter(tree.root.as_ref().and_then(unwritten));
    let mut next = 0;
    while let Some(&node) = nodes.get(next) {
        nodes.extend(node.children().iter().filter_map(|it| unwritten(&it.slot)));
        next += 1;
    }
    let run = commit.allocate(nodes.len())?;
    let ids = run.to_vec();
    let mut ids_of_children = ids.iter().copied().skip(1);
    let (mut batch, mut written) = (Batch::default(), Vec::with_capacity(ids.len()));
    let (mut references, mut body, mut framed) = (Vec::new(), Vec::new(), Vec::new());
    for (node, &id) in nodes.into_iter().zip(&ids) {
        let children = node.children().iter();
        references.clear();
        references
            .extend(children.filter_map(|it| M::id(&it.slot).or_else(|| ids_of_children.next())));
        written.push((id, codec::encode(node, schema, &mut body)?));
        object::frame(
            &mut framed,
            id,
            ObjectKind::XTreeNode,
            &references,
            &[&body],
        );
        batch.push(&framed);
    }
    commit.write(&run, &batch)?;
    Ok(written)
}

/// The catalog's entry for `tree`, whose top node is at `level` and in `object`.
pub(super) fn root_of<V, M: Mode>(
    tree: &Tree<V, M>,
    encoding: Encoding,
    object: Option<ObjectId>,
    level: u8,
) -> Root {
    let state = RootState {
        shape: tree.shape,
        level,
        encoding,
        outline: None,
    };
    Root {
        kind: RootKind::XTree,
        object,
        entries: tree.len,
        engine_state: state.encode(),
        types: None,
    }
}

impl<V: Serialize + DeserializeOwned, L: Locks> Persist for DurableXTree<V, L> {}

impl<V: Serialize + DeserializeOwned, L: Locks> Participant for DurableXTree<V, L> {
    fn locks(&self, _: &Warrant) -> (LockId, Option<&dyn Any>) {
        (self.root.volume.lock_id(), Some(self.tree.raw()))
    }

    fn prepare(&self, _: &Warrant) -> Result<Box<dyn Prepared + '_>> {
        Ok(Box::new(Persisting::new(self)?))
    }
}

pub(super) struct Persisting<'a, V, L: Locks> {
    pub name: &'a str,
    pub tree: Writing<'a, V, L>,
    written: Vec<Written>,
}

impl<'a, V, L: Locks> Persisting<'a, V, L> {
    pub(super) fn new(index: &'a DurableXTree<V, L>) -> Result<Self> {
        Ok(Self {
            name: &index.root.name,
            tree: index.writing()?,
            written: Vec::new(),
        })
    }
}

impl<V: Serialize + DeserializeOwned, L: Locks> Prepared for Persisting<'_, V, L> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        let tree = &*self.tree.0;
        let schema = &tree.mode.schema;
        self.written = write_nodes(tree, schema, commit)?;
        let (kept, level) = tree.root.as_ref().map_or((None, 0), |it| (it.id, it.level));
        let object = kept.or(self.written.first().map(|&(id, _)| id));
        let garbage = tree.mode.superseded.iter().copied();
        let root = root_of(tree, schema.encoding, object, level);
        commit.set_typed_root(self.name, root, &schema.description(), garbage)?;
        Ok(())
    }

    fn committed(&mut self) {
        let Tree { root, mode, .. } = &mut *self.tree.0;
        let mut dirty = VecDeque::from_iter(root.as_mut());
        for &(id, weight) in &self.written {
            let Some(slot) = dirty.pop_front() else { break };
            (slot.id, slot.weight) = (Some(id), weight.into());
            *mode.clean_bytes.get_mut() += weight;
            let Some(node) = slot.node.get_mut() else {
                continue;
            };
            node.shrink();
            let children = node.children_mut().iter_mut();
            dirty.extend(children.map(|it| &mut it.slot).filter(|it| it.id.is_none()));
        }
        (mode.dirty_bytes, mode.superseded) = (0, Vec::new());
    }
}
