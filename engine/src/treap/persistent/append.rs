//! Loading entries that come in order, with no search, and in memory that does not grow with them.

use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::map::{State, Writing};
use super::pager::{Access, Link, Node};
use super::sorted_run::SortedRun;
use super::{PersistentTreapMap, PersistentTreapSet};
use crate::locks::Locks;
use crate::slab::NodeBox;
use crate::store::ObjectId;
use crate::treap::priority::{Priorities, StreamPosition};
use crate::treap::probes;
use crate::treap::tree::{Bounds, Cursor, Side, Source};
use crate::volume::{Commit, Prepared};
use crate::{Error, Result};

/// A commit of this much spreads the cost of its sync, and still fits in a processor's cache.
const COMMIT_BYTES_MAX: u64 = 8 << 20;

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Adds `entries`, whose keys ascend from above the map's last, and persists them.
    ///
    /// ```
    /// use treefall_engine::{store::MemoryStore, treap::PersistentTreapMap};
    ///
    /// let squares = PersistentTreapMap::with_store(MemoryStore::new())?;
    /// squares.append_sorted((0..1000u32).map(|number| (number, number * number)))?;
    /// assert_eq!(squares.last()?, Some((999, 998_001)));
    /// assert!(squares.append_sorted([(5, 25)]).is_err());
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    ///
    /// It builds the tree that inserting them would, several times as fast. **It commits as it
    /// goes,** each time that it holds 8 MiB or half of the memory budget, and if more follows it evicts
    /// every node. Earlier changes are committed too. After an error or a crash the map has the entries up
    /// to some point, so a load can go on from [`last`](Self::last).
    ///
    /// A key that is out of order is [`Error::InvalidInput`]. The iterator runs under the map's
    /// lock, as a callback does.
    pub fn append_sorted(&self, entries: impl IntoIterator<Item = (K, V)>) -> Result<()> {
        let mut entries = entries.into_iter().peekable();
        // A short load leaves in memory what was there.
        self.append_as_nodes(self.writing()?, &mut entries)?;
        let mut run = SortedRun::default();
        while entries.peek().is_some() {
            self.evict_all()?;
            let writing = self.writing()?;
            // Another thread may have used the map meanwhile.
            if writing.state.tree.root.resident().is_some()
                || !writing.state.tree.superseded.is_empty()
            {
                self.append_as_nodes(writing, &mut entries)?;
                continue;
            }
            let mut appending = Appending::new(writing, &mut run);
            let last = appending.take_spine()?;
            let taken = appending.take_entries(last, &mut entries);
            self.volume().persist_prepared(&mut appending)?;
            taken?;
        }
        Ok(())
    }

    /// Commits some of the entries as an insert would, with whatever else has changed.
    fn append_as_nodes(
        &self,
        mut writing: Writing<'_, K, V, L>,
        entries: impl Iterator<Item = (K, V)>,
    ) -> Result<()> {
        writing.append_some(entries)?;
        drop(writing);
        self.persist()
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> PersistentTreapSet<K, L> {
    /// Adds `keys`, which ascend from above the set's last, and persists them. See
    /// [`PersistentTreapMap::append_sorted`].
    pub fn append_sorted(&self, keys: impl IntoIterator<Item = K>) -> Result<()> {
        self.0.append_sorted(keys.into_iter().map(|key| (key, ())))
    }
}

impl<K, V, L: Locks> Writing<'_, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Appends one entry, and more until a commit is due.
    fn append_some(&mut self, entries: impl Iterator<Item = (K, V)>) -> Result<()> {
        let Self { state, access, .. } = self;
        let State {
            tree,
            priorities,
            blobs,
            encoder,
            ..
        } = &mut **state;
        let due_bytes = due_bytes(access);
        let mut cursor = Cursor::past_the_end(tree, access)?;
        for (key, payload) in entries {
            check_order(cursor.parent().map(|last| &last.key), &key)?;
            let entry = encoder.admit(&access.pager.schema, &key, payload)?;
            let transfer = blobs.plan(&[], &entry.blobs, &[])?;
            cursor.append(entry.key, entry.payload, priorities.draw());
            blobs.apply(access, transfer);
            if access.pager.dirty.bytes.load(Relaxed) >= due_bytes {
                break;
            }
        }
        Ok(())
    }
}

fn due_bytes(access: &Access<'_>) -> u64 {
    COMMIT_BYTES_MAX.min(access.pager.budget.load(Relaxed) / 2)
}

fn check_order<K: Ord>(last: Option<&K>, key: &K) -> Result<()> {
    if last.is_some_and(|last| last >= key) {
        let cause = "a key that is appended must be above every key in the map";
        return Err(Error::InvalidInput(cause.to_owned()));
    }
    Ok(())
}

/// One commit's worth of entries for a tree that is wholly in its store. They go there as bytes, with
/// new copies of the nodes on the tree's right spine. Unless that is committed, nothing has changed.
struct Appending<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks> {
    writing: Writing<'a, K, V, L>,
    run: &'a mut SortedRun,
    /// The objects of the old spine.
    superseded: Vec<ObjectId>,
    len: u64,
    /// The new root, once it is written.
    top: Option<ObjectId>,
    /// Where the priorities stood before. It is `None` once the entries are committed.
    position: Option<StreamPosition>,
}

impl<'a, K, V, L: Locks> Appending<'a, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    fn new(mut writing: Writing<'a, K, V, L>, run: &'a mut SortedRun) -> Self {
        run.clear();
        writing.state.blobs.begin_undo();
        Self {
            run,
            superseded: Vec::new(),
            len: writing.state.tree.len,
            top: None,
            position: Some(writing.state.priorities.position()),
            writing,
        }
    }

    /// Begins the run with the stored spine, and returns the last key.
    fn take_spine(&mut self) -> Result<Option<K>> {
        let Writing { state, access, .. } = &mut self.writing;
        let (mut next, mut last) = (state.tree.root.id, None);
        while let Some(id) = next {
            let bounds = Bounds::new(|side| last.as_ref().filter(|_| side == Side::Left));
            let node: NodeBox<Node<K, V>> = access.load(id, bounds)?;
            let blobs = state.encoder.encode_entry(&node.key, &node.payload)?;
            (self.run).push_stored(
                node.priority,
                node[Side::Left].id,
                state.encoder.entry(),
                &blobs,
            );
            self.superseded.push(id);
            (next, last) = (node[Side::Right].id, Some(node.into_inner().key));
        }
        Ok(last)
    }

    /// Takes one entry, and more until a commit is due.
    fn take_entries(
        &mut self,
        mut last: Option<K>,
        entries: impl Iterator<Item = (K, V)>,
    ) -> Result<()> {
        let Writing { state, access, .. } = &mut self.writing;
        let State {
            priorities,
            blobs,
            encoder,
            ..
        } = &mut **state;
        let due_weight = self.run.weight() + due_bytes(access);
        for (key, payload) in entries {
            check_order(last.as_ref(), &key)?;
            let entry = encoder.admit(&access.pager.schema, &key, payload)?;
            if !entry.blobs.is_empty() {
                blobs.apply(access, blobs.plan(&[], &entry.blobs, &[])?);
            }
            (self.run).push_new(priorities.draw(), encoder.entry(), &entry.blobs);
            (self.len, last) = (self.len.saturating_add(1), Some(entry.key));
            if self.run.weight() >= due_weight {
                break;
            }
        }
        Ok(())
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Prepared for Appending<'_, K, V, L> {
    fn write(&mut self, commit: &mut Commit<'_>) -> Result<()> {
        self.writing.access.hooks.reach(probes::APPENDED_AS_BYTES);
        self.writing.write_blobs(commit)?;
        self.top = self.run.write(commit, &mut self.writing.state.encoder)?;
        (self.writing).set_root(commit, self.top, self.len, &self.superseded)
    }

    fn committed(&mut self) {
        let Writing { state, access, .. } = &mut self.writing;
        (state.tree.root, state.tree.len) = (Link::new(self.top, None), self.len);
        state.blobs.committed(access);
        state.blobs.end_undo();
        self.position = None;
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Drop for Appending<'_, K, V, L> {
    fn drop(&mut self) {
        let Writing { state, access, .. } = &mut self.writing;
        if let Some(position) = self.position {
            state.priorities = Priorities::resume(position);
            state.blobs.roll_back(access);
        }
    }
}
