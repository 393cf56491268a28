//! The persistent map: its state, its lock, and how it is opened.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::blobs::Blobs;
use super::codec::Encoder;
use super::pager::{Access, Pager, Stamp, Stored};
use super::root::RootState;
use super::{Options, Stats, order};
use crate::locks::{Lock, Locks, StdLocks, WriteGuard};
use crate::schema::Schema;
use crate::store::ObjectStore;
use crate::treap::priority::Priorities;
use crate::treap::tree::Tree;
use crate::volume::{RootHandle, RootKind};
use crate::{BlobId, Counters, Error, Result, Root, Volume};

/// The root of a treap that has a store to itself.
pub(super) const SOLE_ROOT: &str = "main";

/// An ordered map on a store, which can be far larger than memory.
///
/// ```
/// use treefall_engine::{store::MemoryStore, treap::PersistentTreapMap};
///
/// let store = MemoryStore::new();
/// let heights = PersistentTreapMap::with_store(store.clone())?;
/// heights.insert("birch".to_owned(), 18u32)?;
/// heights.persist()?;
/// heights.insert("oak".to_owned(), 31)?;
/// drop(heights);
///
/// let heights = PersistentTreapMap::<String, u32>::with_store(store)?;
/// assert_eq!(heights.get("birch")?, Some(18));
/// assert_eq!(heights.get("oak")?, None); // It was never persisted.
/// # Ok::<(), treefall_engine::Error>(())
/// ```
///
/// # Durability
///
/// Changes stay in memory until [`persist`](Self::persist), and dropping the map discards them.
/// An operation that returns an error has changed no entry. To make several changes or none, use
/// a [`transaction`](Self::transaction).
///
/// # Types
///
/// Each commit records the shape of the key and of the payload. Opening the map with types that
/// would read other values is [`Error::WrongType`], which names the place that differs. In the
/// default [`Encoding`](crate::Encoding) you may rename types, fields and variants, widen an integer
/// of 16 bits or more without changing its sign, and add variants at the end of an enum. To add
/// fields, choose the self-describing one. For any other change, [migrate](Self::migrate_in).
///
/// Keys that are not stored in the order of their type's `Ord` are `WrongType` too: on opening if a
/// sample shows it, and otherwise from the first load that meets one. [`verify`](Self::verify) checks
/// every key, and a migration sorts them again.
///
/// An entry that would not read back, such as a compact one with an untagged enum, is refused when it is
/// inserted. An entry may take up to 16 MiB.
///
/// # Threads and callbacks
///
/// Share the map by reference or in an `Arc`. It has one reader-writer lock: reads run together,
/// and each sees the state wholly before or wholly after any write.
///
/// Callbacks run under that lock. One that calls back into the map gets [`Error::Reentrant`], from
/// every method that can fail. One that panics unwinds to the caller and leaves the map whole and
/// usable, with the edits that earlier callbacks returned. A callback may use other structures.
/// If two threads would then wait for each other, one of them gets [`Error::Deadlock`].
pub struct PersistentTreapMap<K, V, L: Locks = StdLocks> {
    pub(super) state: Lock<State<K, V>, L>,
    pub(super) pager: Pager,
    pub(super) root: RootHandle<L>,
    /// The length as the last writer left it.
    len: AtomicU64,
}

pub(super) struct State<K, V> {
    pub tree: Tree<K, V, Stored>,
    pub priorities: Priorities,
    pub blobs: Blobs,
    pub encoder: Encoder,
    /// No dirty node that was last used before this has a clean node resident below it.
    pub purged: Stamp,
}

impl<K, V> PersistentTreapMap<K, V>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Opens the map that has `store` to itself, under the root `"main"`.
    pub fn with_store(store: impl ObjectStore) -> Result<Self> {
        Self::open_in(&Volume::with_store(store)?, SOLE_ROOT, Options::new())
    }
}

impl<K, V, L: Locks> PersistentTreapMap<K, V, L>
where
    K: Ord + Serialize + DeserializeOwned,
    V: Serialize + DeserializeOwned,
{
    /// Opens the map called `name` in `volume`. In a writable volume a new name is an empty map.
    pub fn open_in(volume: &Volume<L>, name: &str, options: Options) -> Result<Self> {
        Self::open_as(volume, name, RootKind::TreapMap, options)
    }

    /// A read-only map that stays as this one was at its last commit. See [`Volume::snapshot`].
    ///
    /// It has a memory budget of its own, which starts the same as this map's.
    pub fn snapshot(&self) -> Result<Self> {
        let RootHandle { volume, name, kind } = &self.root;
        self.pager.check_order()?;
        let (handle, root) = RootHandle::open(&volume.snapshot()?, name, *kind)?;
        Self::resume(handle, root.as_ref(), self.pager.options())
    }

    /// The volume that the map lives in.
    pub fn volume(&self) -> &Volume<L> {
        &self.root.volume
    }

    pub(super) fn open_as(
        volume: &Volume<L>,
        name: &str,
        kind: RootKind,
        options: Options,
    ) -> Result<Self> {
        let (handle, root) = RootHandle::open(volume, name, kind)?;
        if root.is_none() && volume.is_read_only() {
            return Err(Error::NoSuchRoot(name.to_owned()));
        }
        let map = Self::resume(handle, root.as_ref(), options)?;
        root.map_or(Ok(()), |root| {
            order::check_sample::<K, V, L>(&map.root, &root, &map.pager.schema)
        })?;
        Ok(map)
    }

    fn resume(handle: RootHandle<L>, root: Option<&Root>, options: Options) -> Result<Self> {
        let Some(root) = root else {
            let schema = Schema::new::<K, V>(options.encoding.unwrap_or_default());
            let (tree, priorities) = (Tree::new(None, 0), Priorities::new(options.seed));
            return Ok(Self::assemble(handle, tree, priorities, options, schema));
        };
        let (position, schema) = RootState::open::<K, V, L>(&handle, root, options.encoding)?;
        let tree = Tree::new(root.object, root.entries);
        let priorities = Priorities::resume(position);
        Ok(Self::assemble(handle, tree, priorities, options, schema))
    }

    pub(super) fn assemble(
        root: RootHandle<L>,
        tree: Tree<K, V, Stored>,
        priorities: Priorities,
        options: Options,
        schema: Schema,
    ) -> Self {
        let pager = Pager::new(&root.name, options, schema);
        Self {
            len: AtomicU64::new(tree.len),
            state: Lock::new(State {
                tree,
                priorities,
                blobs: Blobs::default(),
                encoder: Encoder::new(pager.schema.encoding),
                purged: Stamp::default(),
            }),
            pager,
            root,
        }
    }
}

impl<K, V, L: Locks> PersistentTreapMap<K, V, L> {
    /// How many entries there are. It takes no lock, and reads nothing from the store.
    pub fn len(&self) -> u64 {
        self.len.load(Ordering::Acquire)
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// What the map holds in memory.
    pub fn stats(&self) -> Result<Stats> {
        let _state = self.state.read()?;
        Ok(self.pager.stats())
    }

    /// The map's memory and its cache's hits, with its volume's journal and file. It waits for no
    /// writer, and reads nothing from the store.
    ///
    /// Bytes count as in [`Stats`], and follow a write or a transaction while it is under way. Each
    /// call for one entry, such as `get` or `first`, is a hit if its whole path was in memory, and
    /// otherwise a miss. Writes, walks and ranges do not count.
    pub fn counters(&self) -> Counters {
        self.pager.counters(self.root.volume.counters())
    }

    /// Runs a search, and counts it as a hit or a miss. The caller holds the lock.
    #[inline]
    pub(super) fn counted<T>(&self, search: impl FnOnce(&Access<'_>) -> Result<T>) -> Result<T> {
        self.pager.check_order()?;
        let access = Access {
            neighbours: Some(RefCell::default()),
            ..self.access()
        };
        let found = search(&access);
        self.pager.lookups.count(access.lookup.get());
        found
    }

    /// Begins an operation. The caller holds the lock, so stamps follow the order of writes.
    pub(super) fn access(&self) -> Access<'_> {
        Access {
            pager: &self.pager,
            store: self.root.volume.store(),
            hooks: self.root.volume.hooks(),
            stamp: self.pager.next_stamp(),
            buffer: Cell::default(),
            neighbours: None,
            lookup: Cell::default(),
        }
    }
}

/// The write lock. However its holder ends, it leaves the length published and the budget kept.
pub(super) struct Writing<'a, K: DeserializeOwned, V: DeserializeOwned, L: Locks> {
    pub map: &'a PersistentTreapMap<K, V, L>,
    pub state: WriteGuard<'a, State<K, V>, L>,
    pub access: Access<'a>,
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> PersistentTreapMap<K, V, L> {
    /// The write lock, for changing what is resident.
    pub(super) fn exclusive(&self) -> Result<Writing<'_, K, V, L>> {
        let state = self.state.write()?;
        Ok(Writing {
            map: self,
            state,
            access: self.access(),
        })
    }

    /// The write lock, for changing entries.
    pub(super) fn writing(&self) -> Result<Writing<'_, K, V, L>> {
        let writing = self.exclusive()?;
        self.root.volume.check_writable()?;
        self.pager.check_order()?;
        Ok(writing)
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Writing<'_, K, V, L> {
    /// Begins another operation under the same hold of the lock.
    pub(super) fn restamp(&mut self) {
        self.access.stamp = self.map.pager.next_stamp();
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned, L: Locks> Drop for Writing<'_, K, V, L> {
    fn drop(&mut self) {
        self.map.len.store(self.state.tree.len, Ordering::Release);
        self.state.keep_budget(&self.access);
    }
}

impl<K, V, L: Locks> Drop for PersistentTreapMap<K, V, L> {
    fn drop(&mut self) {
        if let Ok(state) = self.state.read()
            && !state.blobs.unwritten().is_empty()
        {
            self.root
                .release(state.blobs.unwritten().keys().copied().map(BlobId::object));
        }
    }
}

impl<K, V, L: Locks> fmt::Debug for PersistentTreapMap<K, V, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PersistentTreapMap")
            .field("root", &self.root.name)
            .field("len", &self.len())
            .finish_non_exhaustive()
    }
}
