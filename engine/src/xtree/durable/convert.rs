//! From an index in memory to one on a store, in one commit.

use std::any::Any;
use std::cell::Cell;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::Slot;
use super::commit::{root_of, write_nodes};
use super::root::RootState;
use super::{DurableXTree, codec};
use crate::hooks::Bug;
use crate::locks::{LockId, Locks};
use crate::schema::Schema;
use crate::volume::{Commit, Participant, Prepared, RootHandle, Warrant};
use crate::xtree::tree::{Node, Tree};
use crate::xtree::{InMemory, Options, XTree, probes};
use crate::{Error, Persist, Result, Root, RootKind, Volume};

impl<V: Serialize + DeserializeOwned> XTree<V> {
    /// Commits this index, node for node, as the root `name` of `volume`, and opens that.
    ///
    /// The root must be new or empty. After a crash it holds every entry, or is as it was. This
    /// index is only read: other threads can query it meanwhile, and whatever happens it stays as
    /// it is, to be dropped or used further. The durable one starts with nothing cached.
    ///
    /// See [`Volume::persist`] for what an error means.
    ///
    /// ```
    /// use treefall_engine::xtree::{Rect, XTree};
    /// use treefall_engine::{Volume, store::MemoryStore};
    ///
    /// let mut draft = XTree::new(2)?;
    /// draft.insert(Rect::point(&[1.0, 2.0]), 7u32)?;
    /// let volume = Volume::with_store(MemoryStore::new())?;
    /// let index = draft.convert_to_durable(&volume, "wells")?;
    /// assert_eq!(index.read()?.len(), 1);
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    pub fn convert_to_durable<L: Locks>(
        &self,
        volume: &Volume<L>,
        name: &str,
    ) -> Result<DurableXTree<V, L>> {
        volume.check_writable()?;
        let (handle, root) = RootHandle::open(volume, name, RootKind::XTree)?;
        if let Some(root) = root.as_ref().filter(|root| root.object.is_some()) {
            return Err(Error::InvalidInput(format!(
                "a conversion needs a root that is new or empty, and {name:?} has {} entries",
                root.entries
            )));
        }
        let kept = root
            .map(|root| RootState::decode(name, &root))
            .transpose()?;
        let encoding = self.encoding.or(kept.map(|state| state.encoding));
        let schema = Schema::new::<(), V>(encoding.unwrap_or_default());
        for entry in self.iter() {
            codec::admit(&schema, entry.payload())?;
        }
        let conversion = Conversion {
            source: &self.tree,
            schema,
            name,
            volume: volume.lock_id(),
            root: Cell::new(None),
        };
        let committed = volume.persist(&[&conversion]);
        let (root, hooks) = (conversion.root.take(), volume.hooks());
        if !(hooks.planted(Bug::SwitchBeforeCommit) && root.is_some()) {
            committed.inspect_err(|_| hooks.reach(probes::CONVERSION_FAILED))?;
        }
        hooks.reach(probes::CONVERTED);
        let options = Options {
            shape: self.tree.shape,
            memory_budget: self.memory_budget,
            encoding,
        };
        // Opening it anew could read, and so fail, when the conversion has already happened.
        let level = self.tree.root.as_ref().map_or(0, Node::level);
        let top = root.and_then(|root| Some((Slot::stored(root.object?, level), root.entries)));
        Ok(DurableXTree::assemble(
            handle,
            options.shape,
            conversion.schema,
            &options,
            top,
        ))
    }
}

struct Conversion<'a, V> {
    source: &'a Tree<V, InMemory>,
    schema: Schema,
    name: &'a str,
    volume: LockId,
    /// Set once the nodes are written.
    root: Cell<Option<Root>>,
}

impl<V: Serialize + DeserializeOwned> Persist for Conversion<'_, V> {}

/// The source is borrowed, so it needs no lock of its own.
impl<V: Serialize + DeserializeOwned> Participant for Conversion<'_, V> {
    fn locks(&self, _: &Warrant) -> (LockId, Option<&dyn Any>) {
        (self.volume, None)
    }

    fn prepare(&self, _: &Warrant) -> Result<Box<dyn Prepared + '_>> {
        Ok(Box::new(self))
    }
}

impl<V: Serialize + DeserializeOwned> Prepared for &Conversion<'_, V> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        let (encoding, types) = (self.schema.encoding, self.schema.description());
        let top = write_nodes(self.source, &self.schema, commit)?
            .first()
            .map(|&(id, _)| id);
        let level = self.source.root.as_ref().map_or(0, Node::level);
        let root = root_of(self.source, encoding, top, level);
        let root = commit.set_typed_root(self.name, root, &types, std::iter::empty())?;
        self.root.set(Some(root.clone()));
        Ok(())
    }

    fn committed(&mut self) {}
}
