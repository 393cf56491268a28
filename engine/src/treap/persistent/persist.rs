//! The persistent map's part in a commit: one new object for each dirty node.

use std::any::Any;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::map::{State, Writing};
use super::pager::{Amount, Stamp, Stored};
use super::root::RootState;
use crate::hooks::Bug;
use crate::locks::{LockId, Locks};
use crate::store::{Batch, ObjectId};
use crate::treap::probes;
use crate::treap::tree::{Dirty, Edge, Naming, Saved, Side};
use crate::volume::{Commit, NewIds, Participant, Prepared, Warrant};
use crate::{BlobId, Persist, Result, Root};

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Commits every change since the last commit, atomically. They are durable when this returns.
    ///
    /// Only dirty nodes are written, in one batch if the store grants a run of ids. The objects that
    /// they replace are deleted afterwards. See [`Volume::persist`](crate::Volume::persist) for what
    /// an error means, and for committing several maps as one.
    pub fn persist(&self) -> Result<()> {
        self.volume().persist(&[self])
    }
}

impl<K, V, L: Locks> Persist for PersistentTreapMap<K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
}

impl<K, V, L: Locks> Participant for PersistentTreapMap<K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn locks(&self, _: &Warrant) -> (LockId, Option<&dyn Any>) {
        (self.root.volume.lock_id(), Some(self.state.raw()))
    }

    fn prepare(&self, _: &Warrant) -> Result<Box<dyn Prepared + '_>> {
        Ok(Box::new(Persisting::new(self.writing()?)))
    }
}

pub(super) struct Persisting<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks> {
    pub writing: Writing<'a, K, V, L>,
    /// The new ids, once the nodes are written.
    naming: Option<Naming<Stored>>,
}

impl<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks> Persisting<'a, K, V, L> {
    pub(super) fn new(writing: Writing<'a, K, V, L>) -> Self {
        let naming = None;
        Self { writing, naming }
    }
}

impl<K, V, L: Locks> Prepared for Persisting<'_, K, V, L>
where
    K: Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        self.writing.map.pager.check_order()?;
        self.writing.write_blobs(commit)?;
        let Writing { state, access, .. } = &mut self.writing;
        let State { tree, encoder, .. } = &mut **state;
        let dirty = Dirty::below(&tree.root);
        let ids = if access.hooks.planted(Bug::OverwriteInPlace)
            && dirty.len() == tree.superseded.len()
        {
            NewIds::Singles(std::mem::take(&mut tree.superseded))
        } else {
            commit.allocate(dirty.len())?
        };
        let each_id = ids.to_vec();
        self.naming = Some(dirty.name(&each_id));

        let mut batch = Batch::default();
        // The new ids of nodes whose parents have yet to come. The child that came last is on top.
        let mut awaiting_parent = Vec::new();
        for ((node, last), id) in dirty.post_order().zip(each_id) {
            let mut children = [last, !last].map(|side| match node[side].edge() {
                Edge::Evicted(_) if access.hooks.planted(Bug::DropFlushedChild) => None,
                Edge::Evicted(id) => {
                    access.hooks.reach(probes::PERSIST_WITH_EVICTED_CHILD);
                    Some(id)
                }
                Edge::Resident(_) => node[side].id.or_else(|| awaiting_parent.pop()),
                Edge::Absent => None,
            });
            if last == Side::Right {
                children.reverse();
            }
            batch.push(encoder.encode(id, node, children)?);
            awaiting_parent.push(id);
        }
        commit.write(&ids, &batch)?;

        let top = tree.root.id.or(awaiting_parent.pop());
        let (len, superseded) = (tree.len, &self.writing.state.tree.superseded);
        self.writing.set_root(commit, top, len, superseded)
    }

    fn committed(&mut self) {
        let Writing { state, access, .. } = &mut self.writing;
        let mut cleaned = Amount::default();
        if let Some(naming) = self.naming.take() {
            naming.apply(&mut state.tree.root, |node| {
                cleaned.nodes += 1;
                cleaned.bytes += u64::from(node.weight);
                node.saved = Saved::Nothing;
            });
        }
        access.pager.cleaned(cleaned);
        state.tree.superseded = Vec::new();
        state.blobs.committed(access);
        state.purged = Stamp::default();
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Writing<'_, K, V, L> {
    /// Writes the new blobs that have an owner.
    pub(super) fn write_blobs(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        let State { blobs, encoder, .. } = &mut *self.state;
        blobs.to_write().try_for_each(|(blob, contents)| {
            commit.write_reserved(blob.object(), encoder.encode_blob(blob, contents))
        })
    }

    /// Has `commit` publish the tree of `len` entries below `top`, and free what that has `superseded`.
    pub(super) fn set_root(
        &self,
        commit: &mut Commit<'_>,
        top: Option<ObjectId>,
        len: u64,
        superseded: &[ObjectId],
    ) -> Result<()> {
        let (handle, schema) = (&self.map.root, &self.map.pager.schema);
        let State {
            priorities, blobs, ..
        } = &*self.state;
        let root = Root {
            kind: handle.kind,
            object: top,
            entries: len,
            engine_state: RootState::encode(priorities, schema.encoding),
            types: None,
        };
        let garbage = (superseded.iter().copied()).chain(blobs.garbage().map(BlobId::object));
        commit.forfeit(blobs.forfeited().map(BlobId::object));
        commit.set_typed_root(&handle.name, root, &schema.description(), garbage)?;
        Ok(())
    }
}
