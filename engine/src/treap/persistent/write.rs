//! The persistent map's changes to entries.
//!
//! Each goes in the same order: all that can be refused is checked, the cursor makes the change or
//! fails to load what it needs, and only then do blobs change hands.

use std::borrow::Borrow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::PersistentTreapMap;
use super::blobs::{Blobs, Transfer};
use super::codec::{self, Encoder};
use super::map::{State, Writing};
use super::pager::{Access, Stored};
use crate::hooks::Bug;
use crate::locks::Locks;
use crate::treap::tree::{self, Tree};
use crate::treap::{Edit, Entry, Priority};
use crate::volume::RootHandle;
use crate::{BlobId, Error, Result};

type Cursor<'a, K, V> = tree::Cursor<'a, K, V, Stored, Access<'a>>;

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Sets a key's payload, and returns the one that it had. A key keeps its priority.
    pub fn insert(&self, key: K, payload: V) -> Result<Option<V>> {
        self.writing()?.put(key, payload, None)
    }

    /// As [`insert`](Self::insert), and gives the key this priority whether or not it is new.
    pub fn insert_with_priority(
        &self,
        key: K,
        payload: V,
        priority: Priority,
    ) -> Result<Option<V>> {
        self.writing()?.put(key, payload, Some(priority))
    }

    /// Removes a key, and returns its payload.
    pub fn remove<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.writing()?.edit(key, |_| Edit::remove())
    }

    /// Replaces a key's payload with what `update` makes of it, atomically, and returns the old one.
    /// It does nothing to a key that is not there.
    pub fn update<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        update: impl FnOnce(&V) -> V,
    ) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        self.writing()?
            .edit(key, |entry| Edit::keep().payload(update(entry.payload())))
    }

    /// Changes a key's priority, and returns the one that it had.
    pub fn set_priority<Q: Ord + ?Sized>(
        &self,
        key: &Q,
        priority: Priority,
    ) -> Result<Option<Priority>>
    where
        K: Borrow<Q>,
    {
        let mut old = None;
        self.writing()?.edit(key, |entry| {
            old = Some(entry.priority());
            Edit::keep().priority(priority)
        })?;
        Ok(old)
    }

    /// Shows `decide` each entry once, in order of key, and applies the edit that it returns.
    ///
    /// It holds the write lock throughout. An evicted node is loaded for its turn, and stays only if
    /// it or a node below it changes, or a rotation needs it. An error from `decide` or from the
    /// store stops the walk, and the edits before it are kept.
    ///
    /// ```
    /// use treefall_engine::treap::{Edit, PersistentTreapMap};
    /// use treefall_engine::{Error, store::MemoryStore};
    ///
    /// let expiries = PersistentTreapMap::with_store(MemoryStore::new())?;
    /// expiries.insert(1, 100)?;
    /// expiries.insert(2, 900)?;
    /// expiries.in_order_mutate(|entry| {
    ///     Ok::<_, Error>(if *entry.payload() < 500 { Edit::remove() } else { Edit::keep() })
    /// })?;
    /// assert_eq!(expiries.first()?, Some((2, 900)));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn in_order_mutate<E: From<Error>>(
        &self,
        mut decide: impl FnMut(Entry<'_, K, V>) -> Result<Edit<V>, E>,
    ) -> Result<(), E> {
        let mut writing = self.writing()?;
        let (tree, mut editor) = writing.split();
        let mut cursor = Cursor::walk(tree, editor.access);
        while let Some(node) = cursor.advance()? {
            let edit = decide(node.entry())?;
            editor.apply(&mut cursor, edit)?;
        }
        drop(cursor);
        if editor.access.hooks.planted(Bug::DeleteBeforeCommit) {
            editor
                .access
                .store
                .delete(&std::mem::take(&mut tree.superseded))?;
        }
        Ok(())
    }

    /// Makes a blob of up to 16 MiB, for a payload to own by holding its id.
    ///
    /// The blob stays in memory until a commit finds that it has, or has had, an owner. If it
    /// never gets one, [`trash_blob`](Self::trash_blob) it.
    ///
    /// ```
    /// use treefall_engine::{store::MemoryStore, treap::PersistentTreapMap};
    ///
    /// let photos = PersistentTreapMap::with_store(MemoryStore::new())?;
    /// let pixels = photos.create_blob(vec![0; 100_000])?;
    /// photos.insert(1, ("dawn".to_owned(), pixels))?;
    /// photos.persist()?;
    /// assert_eq!(photos.read_blob(pixels)?.len(), 100_000);
    ///
    /// photos.remove(&1)?;
    /// photos.persist()?;
    /// assert!(photos.read_blob(pixels).is_err());
    /// # Ok::<(), treefall_engine::Error>(())
    /// ```
    pub fn create_blob(&self, contents: Vec<u8>) -> Result<BlobId> {
        self.writing()?.create_blob(contents)
    }

    /// Gives up a blob that no entry owns, as [`Edit::trash`] does.
    pub fn trash_blob(&self, blob: BlobId) -> Result<()> {
        self.writing()?.trash_blob(blob)
    }
}

/// The changes themselves, for the map's own calls and for a transaction's.
impl<K, V, L: Locks> Writing<'_, K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    pub(super) fn create_blob(&mut self, contents: Vec<u8>) -> Result<BlobId> {
        codec::check_size("a blob", contents.len())?;
        let blob = BlobId(self.map.root.reserve()?);
        self.state.blobs.create(&self.access, blob, contents);
        Ok(blob)
    }

    pub(super) fn trash_blob(&mut self, blob: BlobId) -> Result<()> {
        let (_, mut editor) = self.split();
        editor.hand_over(editor.blobs.plan(&[], &[], &[blob])?);
        Ok(())
    }

    pub(super) fn put(
        &mut self,
        key: K,
        payload: V,
        priority: Option<Priority>,
    ) -> Result<Option<V>> {
        let Self { state, access, .. } = self;
        let State {
            tree,
            priorities,
            blobs,
            encoder,
            ..
        } = &mut **state;
        let entry = encoder.admit(&access.pager.schema, &key, payload)?;
        let mut cursor = Cursor::seek(tree, access, &key)?;
        let before = cursor
            .node()
            .map(|node| encoder.blobs_of(node))
            .transpose()?;
        let transfer = blobs.plan(&before.unwrap_or_default(), &entry.blobs, &[])?;
        let old = cursor.put(entry.key, entry.payload, priority, priorities)?;
        blobs.apply(access, transfer);
        Ok(old)
    }

    pub(super) fn edit<Q: Ord + ?Sized>(
        &mut self,
        key: &Q,
        decide: impl FnOnce(Entry<'_, K, V>) -> Edit<V>,
    ) -> Result<Option<V>>
    where
        K: Borrow<Q>,
    {
        let (tree, mut editor) = self.split();
        let mut cursor = Cursor::seek(tree, editor.access, key)?;
        match cursor.node().map(|node| decide(node.entry())) {
            Some(edit) => editor.apply(&mut cursor, edit),
            None => Ok(None),
        }
    }
}

impl<K: Ord + Serialize + DeserializeOwned, L: Locks> Writing<'_, K, (), L> {
    /// A set's insert, which has no payload to replace in a key that is there already.
    pub(super) fn add_key(&mut self, key: K, priority: Option<Priority>) -> Result<bool> {
        let Self { state, access, .. } = self;
        let State {
            tree,
            priorities,
            encoder,
            ..
        } = &mut **state;
        let entry = encoder.admit(&access.pager.schema, &key, ())?;
        let mut cursor = Cursor::seek(tree, access, &key)?;
        if cursor.node().is_some() {
            cursor.change(None, priority).map(|_| false)
        } else {
            cursor
                .put(entry.key, entry.payload, priority, priorities)
                .map(|_| true)
        }
    }
}

/// All of a writer's state but the tree, which a cursor has.
struct Editor<'a, L: Locks> {
    root: &'a RootHandle<L>,
    access: &'a Access<'a>,
    blobs: &'a mut Blobs,
    encoder: &'a mut Encoder,
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Writing<'_, K, V, L> {
    fn split(&mut self) -> (&mut Tree<K, V, Stored>, Editor<'_, L>) {
        let State {
            tree,
            blobs,
            encoder,
            ..
        } = &mut *self.state;
        (
            tree,
            Editor {
                root: &self.map.root,
                access: &self.access,
                blobs,
                encoder,
            },
        )
    }
}

impl<L: Locks> Editor<'_, L> {
    /// Applies `edit` to the node in focus, and returns the payload that it took out.
    fn apply<K, V>(&mut self, cursor: &mut Cursor<'_, K, V>, edit: Edit<V>) -> Result<Option<V>>
    where
        K: Ord + Serialize + DeserializeOwned,
        V: Serialize + DeserializeOwned,
    {
        let node = cursor.node().expect("an edit answers an entry");
        let before = self.encoder.blobs_of(node)?;
        let (payload, after) = match edit.payload {
            _ if edit.remove => (None, Vec::new()),
            Some(payload) => {
                let entry = (self.encoder).admit(&self.access.pager.schema, &node.key, payload)?;
                (Some(entry.payload), entry.blobs)
            }
            None => (None, before.clone()),
        };
        let transfer = self.blobs.plan(&before, &after, &edit.trash)?;
        let old = if edit.remove {
            Some(cursor.remove_entry()?)
        } else {
            cursor.change(payload, edit.priority)?
        };
        self.hand_over(transfer);
        Ok(old)
    }

    fn hand_over(&mut self, transfer: Transfer) {
        let abandoned = self.blobs.apply(self.access, transfer);
        if !abandoned.is_empty() {
            self.root.release(abandoned.into_iter().map(BlobId::object));
        }
    }
}
