//! The durable index: how it is opened, and its writes.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::cache::{Durable, NodeRef, Slot};
use super::codec;
use super::counters::Published;
use super::root::RootState;
use super::{Reader, Stats};
use crate::locks::{Lock, Locks, StdLocks, WriteGuard};
use crate::schema::Schema;
use crate::store::ObjectId;
use crate::volume::RootHandle;
use crate::xtree::options::Shape;
use crate::xtree::tree::{Resolve, Tree};
use crate::xtree::{Options, Rect};
use crate::{Counters, Error, Result, Root, RootKind, Volume};

/// The root of an index that has a file to itself.
const SOLE_ROOT: &str = "main";

/// An [`XTree`](crate::xtree::XTree) on a store, which can be far larger than memory.
///
/// ```
/// use treefall_engine::xtree::{DurableXTree, Options, Rect};
///
/// # let directory = tempfile::tempdir()?;
/// # let path = directory.path().join("wells.treefall");
/// let wells = DurableXTree::open(&path, Options::new(2))?;
/// wells.insert(Rect::point(&[3.0, 4.0]), "north".to_owned())?;
/// wells.persist()?; // Atomic, and durable when it returns.
///
/// let reader = wells.read()?;
/// let (distance, entry) = reader.nearest(&[0.0, 0.0])?.next().unwrap()?;
/// assert_eq!((distance, entry.payload().as_str()), (5.0, "north"));
/// # Ok::<(), treefall_engine::Error>(())
/// ```
///
/// Changes stay in memory until [`persist`](Self::persist), and dropping the index discards them.
/// An operation that returns an error has changed no entry. To make several changes or none, use
/// a [`transaction`](Self::transaction).
///
/// Payloads are stored and checked [as a treap's are](crate::treap::PersistentTreapMap#types), and
/// may take up to 512 KiB each. One that would not read back, or that holds a
/// [`BlobId`](crate::BlobId), is refused.
///
/// Share the index by reference or in an `Arc`. It has one reader-writer lock, which a [`Reader`]
/// holds for as long as it lives. A thread that has a reader, or is in a callback, gets
/// [`Error::Reentrant`] from the index.
pub struct DurableXTree<V, L: Locks = StdLocks> {
    pub(in crate::xtree) tree: Lock<Tree<V, Durable>, L>,
    pub(super) root: RootHandle<L>,
    /// The cache has it too. This one is for admitting a bulk load before the lock is taken.
    schema: Arc<Schema>,
    published: Arc<Published>,
}

impl<V: Serialize + DeserializeOwned> DurableXTree<V> {
    /// Opens the index that has the file at `path` to itself, or creates it. See [`Volume::open`].
    pub fn open(path: impl AsRef<Path>, options: Options) -> Result<Self> {
        options.shape.checked()?;
        Self::open_in(&Volume::open(path)?, SOLE_ROOT, options)
    }
}

impl<V: Serialize + DeserializeOwned, L: Locks> DurableXTree<V, L> {
    /// Opens the index called `name` in `volume`. In a writable volume a new name is an empty one.
    ///
    /// One that has been committed must be opened with its own dimensions and type of payload.
    pub fn open_in(volume: &Volume<L>, name: &str, options: Options) -> Result<Self> {
        let (handle, root) = RootHandle::open(volume, name, RootKind::XTree)?;
        if root.is_none() && volume.is_read_only() {
            return Err(Error::NoSuchRoot(name.to_owned()));
        }
        Self::resume(handle, root, &options)
    }

    fn resume(handle: RootHandle<L>, root: Option<Root>, options: &Options) -> Result<Self> {
        let shape = options.shape.checked()?;
        let Some(root) = root else {
            let schema = Schema::new::<(), V>(options.encoding.unwrap_or_default());
            return Ok(Self::assemble(handle, shape, schema, options, None));
        };
        let state = RootState::decode(&handle.name, &root)?;
        state.check_dimensions(shape)?;
        let schema = state.open::<V, L>(&handle, &root, options.encoding)?;
        let top = root
            .object
            .map(|id| (Slot::stored(id, state.level), root.entries));
        Ok(Self::assemble(handle, state.shape, schema, options, top))
    }

    /// `top` is the top node and the count of entries, unless there are none.
    pub(super) fn assemble(
        root: RootHandle<L>,
        shape: Shape,
        schema: Schema,
        options: &Options,
        top: Option<(Slot<V>, u64)>,
    ) -> Self {
        let (store, hooks) = (root.volume.shared_store(), root.volume.hooks().clone());
        let schema = Arc::new(schema);
        let cache = Durable::new(store, hooks, shape, schema.clone(), options.memory_budget);
        let mut tree = Tree::new(shape, cache);
        if let Some((top, len)) = top {
            (tree.root, tree.len) = (Some(top), len);
        }
        Self {
            published: Arc::clone(&tree.mode.published),
            tree: Lock::new(tree),
            root,
            schema,
        }
    }

    /// A read-only index that stays as this one was at its last commit. See [`Volume::snapshot`].
    ///
    /// It has a lock of its own, so its readers and this one's writers never wait for each other,
    /// and a memory budget of its own, which starts the same as this one's.
    pub fn snapshot(&self) -> Result<Self> {
        let options = self.tree.read().map(|tree| Options {
            shape: tree.shape,
            memory_budget: tree.mode.budget,
            encoding: None,
        })?;
        let volume = self.volume().snapshot()?;
        let (handle, root) = RootHandle::open(&volume, &self.root.name, RootKind::XTree)?;
        Self::resume(handle, root, &options)
    }

    /// Takes the read lock, for any number of queries on one state.
    #[inline]
    pub fn read(&self) -> Result<Reader<'_, V, L>> {
        Reader::new(&self.tree)
    }

    /// Adds an entry.
    pub fn insert(&self, rect: Rect<'_>, payload: V) -> Result<()> {
        self.writing()?.0.insert_checked(rect, payload)
    }

    /// As [`XTree::remove`](crate::xtree::XTree::remove).
    pub fn remove(&self, rect: Rect<'_>, is_it: impl FnMut(&V) -> bool) -> Result<Option<V>> {
        self.writing()?.0.remove_checked(rect, is_it)
    }

    /// As [`XTree::update`](crate::xtree::XTree::update).
    pub fn update(
        &self,
        from: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
        to: Rect<'_>,
        payload: V,
    ) -> Result<Option<V>> {
        self.writing()?.0.update_checked(from, is_it, to, payload)
    }

    /// As [`XTree::bulk_load`](crate::xtree::XTree::bulk_load). It is all in memory until the commit.
    pub fn bulk_load<'r>(&self, entries: impl IntoIterator<Item = (Rect<'r>, V)>) -> Result<()> {
        let mut total = 0;
        let admit = |(rect, payload)| {
            let (payload, payload_bytes) = codec::admit(&self.schema, &payload)?;
            total += weight(rect, payload_bytes);
            Ok((rect, payload))
        };
        let entries = entries.into_iter().map(admit).collect::<Result<Vec<_>>>()?;
        let tree = &mut *self.writing()?.0;
        tree.bulk_load(entries)?;
        tree.mode.dirty_bytes += total;
        Ok(())
    }

    /// Removes every entry. It reads the directory, and no leaf that has a parent.
    pub fn clear(&self) -> Result<()> {
        let tree = &mut *self.writing()?.0;
        if let Some(root) = &tree.root {
            let mut ids = Vec::from_iter(root.id);
            tree.mode.list_below(&tree.mode.resolve(root)?, &mut ids)?;
            tree.mode.superseded.append(&mut ids);
            (tree.mode.clean_bytes, tree.mode.dirty_bytes) = (0.into(), 0);
            (tree.len, tree.root) = (0, None);
        }
        Ok(())
    }

    /// Commits every change since the last commit, atomically. They are durable when this returns.
    ///
    /// See [`Volume::persist`] for what an error means, and for committing several structures as one.
    pub fn persist(&self) -> Result<()> {
        self.volume().persist(&[self])
    }
}

impl<V, L: Locks> DurableXTree<V, L> {
    /// The volume that the index lives in.
    pub fn volume(&self) -> &Volume<L> {
        &self.root.volume
    }

    /// Sets the bytes of nodes that the index keeps in memory, and evicts what is over.
    ///
    /// Changed nodes stay whatever the budget, and the index never commits by itself.
    pub fn set_memory_budget(&self, bytes: u64) -> Result<()> {
        Writing::<V, L>(self.tree.write()?).0.mode.budget = bytes;
        Ok(())
    }

    /// What the index holds in memory.
    pub fn stats(&self) -> Result<Stats> {
        Ok(self.tree.read()?.mode.stats())
    }

    /// The index's memory and its cache's hits, with its volume's journal and file. It waits for no
    /// writer, and reads nothing from the store.
    ///
    /// Bytes count as in [`Stats`], and are those that the last write left, with what queries have
    /// cached since. A query counts when its iterator is dropped: as a hit if each node that it needed
    /// was in memory, and otherwise as a miss. Writes do not count.
    pub fn counters(&self) -> Counters {
        self.published.counters(self.volume().counters())
    }

    pub(super) fn writing(&self) -> Result<Writing<'_, V, L>> {
        let writing = Writing(self.tree.write()?);
        self.volume().check_writable()?;
        Ok(writing)
    }
}

/// The writes of an index and of its transactions. Each checks its arguments, and counts its bytes.
impl<V: Serialize + DeserializeOwned> Tree<V, Durable> {
    pub(super) fn insert_checked(&mut self, rect: Rect<'_>, payload: V) -> Result<()> {
        rect.check(self.shape.dimensions)?;
        let (payload, payload_bytes) = codec::admit(&self.mode.schema, &payload)?;
        self.insert(rect, payload)?;
        self.mode.dirty_bytes += weight(rect, payload_bytes);
        Ok(())
    }

    pub(super) fn remove_checked(
        &mut self,
        rect: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
    ) -> Result<Option<V>> {
        rect.check(self.shape.dimensions)?;
        let removed = self.remove(rect, is_it)?;
        Ok(removed.inspect(|payload| self.mode.discount(rect, payload)))
    }

    pub(super) fn update_checked(
        &mut self,
        from: Rect<'_>,
        is_it: impl FnMut(&V) -> bool,
        to: Rect<'_>,
        payload: V,
    ) -> Result<Option<V>> {
        from.check(self.shape.dimensions)?;
        to.check(self.shape.dimensions)?;
        let (payload, payload_bytes) = codec::admit(&self.mode.schema, &payload)?;
        let replaced = self.update(from, is_it, to, payload)?;
        Ok(replaced.inspect(|payload| {
            self.mode.dirty_bytes += weight(to, payload_bytes);
            self.mode.discount(from, payload);
        }))
    }
}

fn weight(rect: Rect<'_>, payload_bytes: u64) -> u64 {
    codec::box_weight(rect.spans(), rect.low.len()) + payload_bytes
}

impl Durable {
    fn discount<V: Serialize + DeserializeOwned>(&mut self, rect: Rect<'_>, payload: &V) {
        let weight = weight(rect, codec::payload_weight(&self.schema, payload));
        self.dirty_bytes = self.dirty_bytes.saturating_sub(weight);
    }

    /// Appends the object of each node below `node`.
    fn list_below<V: DeserializeOwned>(
        &self,
        node: &NodeRef<'_, V>,
        ids: &mut Vec<ObjectId>,
    ) -> Result<()> {
        for (index, child) in node.children().iter().enumerate() {
            ids.extend(child.slot.id);
            if child.slot.level > 0 {
                self.list_below(&self.child(node, index)?, ids)?;
            }
        }
        Ok(())
    }
}

/// The write lock. However its holder ends, it leaves the budget kept.
pub(super) struct Writing<'a, V: 'a, L: Locks>(pub WriteGuard<'a, Tree<V, Durable>, L>);

impl<'a, V: 'a, L: Locks> Drop for Writing<'a, V, L> {
    fn drop(&mut self) {
        self.0.keep_budget();
    }
}

impl<V, L: Locks> fmt::Debug for DurableXTree<V, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DurableXTree")
            .field("root", &self.root.name)
            .finish_non_exhaustive()
    }
}
