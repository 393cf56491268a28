//! Resolves ids to nodes, and keeps count of those in memory.
//!
//! The cache has no table. Beside each child's id its parent has a place for the child itself, so
//! a warm query looks nothing up. An object never changes, so a node that is cached can go stale in
//! just one way, by being edited, and that takes its id away.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use serde::de::DeserializeOwned;

use super::codec::{self, Skeleton};
use super::counters::Published;
use super::undo::Directory;
use crate::encoding::{Cost, StackUse};
use crate::hooks::{Bug, Hooks, Probe};
use crate::lookups::Lookup;
use crate::schema::Schema;
use crate::store::{ObjectId, ObjectStore};
use crate::volume::object::Object;
use crate::xtree::options::Shape;
use crate::xtree::probes;
use crate::xtree::tree::{Mode, Node, Pending, Resolve, UNCACHED_BYTES_MAX};
use crate::{Error, Result};

/// What a durable index holds in memory.
///
/// An entry counts as the memory that its payload takes, and 8 bytes for each dimension of a point or 16 for each
/// of a box. A directory node's child counts as a box and 128 bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The bytes of nodes that are as they were committed, and so can be evicted.
    pub clean_bytes: u64,
    /// The bytes of nodes that the next commit will write.
    pub dirty_bytes: u64,
}

/// The mode of a [`DurableXTree`](super::DurableXTree): a parent holds its children's ids, and
/// caches what they resolve to.
pub struct Durable {
    store: Arc<dyn ObjectStore>,
    pub(super) hooks: Hooks,
    shape: Shape,
    pub(super) schema: Arc<Schema>,
    pub(in crate::xtree) budget: u64,
    /// Atomic, since queries fill the cache under the read lock.
    pub(super) clean_bytes: AtomicU64,
    pub(super) dirty_bytes: u64,
    /// A query has had to do without caching a node.
    pub(super) is_crowded: AtomicBool,
    /// The objects that the next commit will free.
    pub(in crate::xtree) superseded: Vec<ObjectId>,
    /// Once a transaction has written, the clean directory nodes that it has edited.
    pub(super) edited: Option<BTreeMap<ObjectId, Directory>>,
    /// The index has it too, and reads it without the lock.
    pub(super) published: Arc<Published>,
}

/// It has an id, a node or both. The parent of one that has no id has none either.
///
/// What a query reads comes first, so that it lies in two cache lines.
#[repr(C)]
pub struct Slot<V> {
    pub(super) node: OnceLock<Node<V, Durable>>,
    /// Whether anything has used the node since the last eviction passed by.
    pub(super) is_used: AtomicBool,
    /// The level that the object must have. Insisting on it rules out a cycle.
    pub(super) level: u8,
    pub(super) id: Option<ObjectId>,
    /// What a node that has an id counts for, while it is cached.
    pub(super) weight: AtomicU64,
}

impl<V> Slot<V> {
    pub(super) fn stored(id: ObjectId, level: u8) -> Self {
        Self {
            id: Some(id),
            node: OnceLock::new(),
            weight: AtomicU64::new(0),
            is_used: AtomicBool::new(true),
            level,
        }
    }

    #[inline]
    fn cached(&self) -> Option<&Node<V, Durable>> {
        let node = self.node.get()?;
        // Readers of a node in steady use write nothing that they share.
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
        Some(node)
    }
}

/// A node that a query is reading.
pub enum NodeRef<'a, V> {
    Cached(&'a Node<V, Durable>),
    /// The budget had no room for it, or for one above it. It goes when the query is past it.
    Passing(Arc<Loaded<V>>),
}

/// A node that has just been read.
pub struct Loaded<V> {
    node: Node<V, Durable>,
    /// Its bytes are the node's weight.
    cost: Cost,
}

impl<V> Deref for NodeRef<'_, V> {
    type Target = Node<V, Durable>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        match self {
            Self::Cached(node) => node,
            Self::Passing(loaded) => &loaded.node,
        }
    }
}

impl<V> Clone for NodeRef<'_, V> {
    #[inline]
    fn clone(&self) -> Self {
        match self {
            Self::Cached(node) => Self::Cached(node),
            Self::Passing(node) => Self::Passing(Arc::clone(node)),
        }
    }
}

impl Durable {
    pub(super) fn new(
        store: Arc<dyn ObjectStore>,
        hooks: Hooks,
        shape: Shape,
        schema: Arc<Schema>,
        budget: u64,
    ) -> Self {
        Self {
            store,
            hooks,
            shape,
            schema,
            budget,
            clean_bytes: AtomicU64::new(0),
            dirty_bytes: 0,
            is_crowded: AtomicBool::new(false),
            superseded: Vec::new(),
            edited: None,
            published: Arc::default(),
        }
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            clean_bytes: self.clean_bytes.load(Relaxed),
            dirty_bytes: self.dirty_bytes,
        }
    }

    /// What the dirty nodes leave of the budget.
    pub(super) fn clean_bytes_max(&self) -> u64 {
        self.budget.saturating_sub(self.dirty_bytes)
    }

    /// Reads the node of a slot that has none, and weighs it.
    fn read<V: DeserializeOwned>(&self, slot: &Slot<V>, buffer: &mut Vec<u8>) -> Result<Loaded<V>> {
        let id = slot.id.expect("a slot with no node has an id");
        let object = Object::read(&*self.store, id, buffer)?;
        let (node, cost) =
            Skeleton::decode(&object, &self.shape, slot.level)?.into_node(&self.schema)?;
        Ok(Loaded { node, cost })
    }

    /// Caches a node whose weight has been counted, unless another reader was first.
    fn keep<'a, V>(
        &self,
        slot: &'a Slot<V>,
        Loaded { node, cost }: Loaded<V>,
    ) -> &'a Node<V, Self> {
        let weight = cost.bytes;
        slot.weight.store(weight, Relaxed);
        slot.is_used.store(true, Relaxed);
        let mut ours = Some(node);
        let kept = (slot.node).get_or_init(|| ours.take().expect("this runs once at most"));
        if ours.is_some() {
            self.clean_bytes.fetch_sub(weight, Relaxed);
        } else {
            self.published.cached(weight);
        }
        kept
    }

    #[cold]
    fn load<'a, V: DeserializeOwned>(
        &self,
        slot: &'a Slot<V>,
        buffer: &mut Vec<u8>,
    ) -> Result<NodeRef<'a, V>> {
        let loaded = self.read(slot, buffer)?;
        // Were it cached, a thread with a small stack could come to drop it.
        if loaded.cost.stack != StackUse::Ordinary {
            return Ok(NodeRef::Passing(Arc::new(loaded)));
        }
        let with_it =
            |bytes| Some(bytes + loaded.cost.bytes).filter(|&it| it <= self.clean_bytes_max());
        if (self.clean_bytes.fetch_update(Relaxed, Relaxed, with_it)).is_ok() {
            return Ok(NodeRef::Cached(self.keep(slot, loaded)));
        }
        self.is_crowded.store(true, Relaxed);
        self.reach(probes::READ_PAST_BUDGET);
        Ok(NodeRef::Passing(Arc::new(loaded)))
    }

    #[cold]
    fn load_child<'a, V: DeserializeOwned>(
        &self,
        parent: &NodeRef<'a, V>,
        index: usize,
        buffer: &mut Vec<u8>,
    ) -> Result<NodeRef<'a, V>> {
        match parent {
            NodeRef::Cached(parent) => self.load(&parent.children()[index].slot, buffer),
            NodeRef::Passing(parent) => {
                let loaded = self.read(&parent.node.children()[index].slot, buffer)?;
                Ok(NodeRef::Passing(Arc::new(loaded)))
            }
        }
    }
}

impl<'a, V> NodeRef<'a, V> {
    #[inline]
    fn cached_child(&self, index: usize) -> Option<Self> {
        match *self {
            Self::Cached(parent) => parent.children()[index].slot.cached().map(Self::Cached),
            Self::Passing(_) => None,
        }
    }
}

impl Mode for Durable {
    type Slot<V> = Slot<V>;
    type Ref<'a, V: 'a> = NodeRef<'a, V>;
    type Error = Error;

    fn slot<V>(node: Node<V, Self>) -> Slot<V> {
        Slot {
            id: None,
            level: node.level(),
            node: node.into(),
            weight: AtomicU64::new(0),
            is_used: AtomicBool::new(true),
        }
    }

    fn resident<V>(slot: &Slot<V>) -> Option<&Node<V, Self>> {
        slot.node.get()
    }

    #[inline]
    fn used<V>(slot: &Slot<V>) -> Option<&Node<V, Self>> {
        slot.cached()
    }

    #[inline]
    fn borrowed<V>(node: &Node<V, Self>) -> NodeRef<'_, V> {
        NodeRef::Cached(node)
    }

    fn id<V>(slot: &Slot<V>) -> Option<ObjectId> {
        slot.id
    }

    fn edit<'a, V>(&mut self, slot: &'a mut Slot<V>) -> &'a mut Node<V, Self> {
        let stays_cached = self.hooks.planted(Bug::StaleCache) && slot.level == 0;
        if let Some(id) = slot.id.take_if(|_| !stays_cached) {
            if let Some(edited) = &mut self.edited {
                edited.extend(Directory::of(slot).map(|directory| (id, directory)));
            }
            self.superseded.push(id);
            *self.clean_bytes.get_mut() -= *slot.weight.get_mut();
            self.dirty_bytes += *slot.weight.get_mut();
        }
        let node = slot.node.get_mut();
        node.expect("an edit holds its nodes before it changes any")
    }

    #[inline]
    fn uncached_bytes<V>(node: &NodeRef<'_, V>) -> u64 {
        match node {
            NodeRef::Cached(_) => 0,
            NodeRef::Passing(loaded) => loaded.cost.bytes,
        }
    }

    fn count_children(&mut self, change: i64) {
        let bytes = change * codec::child_weight(self.shape.dimensions) as i64;
        self.dirty_bytes = self.dirty_bytes.saturating_add_signed(bytes);
    }

    #[inline]
    fn count_lookup(&self, lookup: Lookup) {
        self.published.lookups.count(lookup);
    }

    fn reach(&self, probe: Probe) {
        self.hooks.reach(probe);
    }
}

impl<V: DeserializeOwned> Resolve<V> for Durable {
    #[inline]
    fn resolve<'a>(&self, slot: &'a Slot<V>) -> Result<NodeRef<'a, V>> {
        match slot.cached() {
            Some(node) => Ok(NodeRef::Cached(node)),
            None => self.load(slot, &mut Vec::new()),
        }
    }

    #[inline]
    fn child<'a>(&self, parent: &Self::Ref<'a, V>, index: usize) -> Result<Self::Ref<'a, V>> {
        match parent.cached_child(index) {
            Some(child) => Ok(child),
            None => self.load_child(parent, index, &mut Vec::new()),
        }
    }

    /// Loads those that are not cached in the order of their ids, which is their order in a file.
    fn children<'a>(
        &self,
        parent: &Self::Ref<'a, V>,
        chosen: impl Iterator<Item = usize>,
        out: &mut Pending<Self::Ref<'a, V>>,
        lookup: &mut Lookup,
    ) -> Result<()> {
        let mut indices = Vec::new();
        for index in chosen {
            match parent.cached_child(index) {
                Some(child) => out.nodes.push(child),
                None => indices.push(index),
            }
        }
        if indices.len() > 1 {
            self.reach(probes::CHILDREN_BATCHED);
        }
        indices.sort_unstable_by_key(|&index| parent.children()[index].slot.id);
        let (mut buffer, mut uncached_bytes) = (Vec::new(), 0);
        for index in indices {
            *lookup = Lookup::Miss;
            if uncached_bytes > UNCACHED_BYTES_MAX {
                out.unread.push((parent.clone(), index));
                continue;
            }
            let child = self.load_child(parent, index, &mut buffer)?;
            uncached_bytes += Self::uncached_bytes(&child);
            out.nodes.push(child);
        }
        Ok(())
    }

    fn hold<'a>(&self, slot: &'a Slot<V>) -> Result<&'a Node<V, Self>> {
        if let Some(node) = slot.cached() {
            return Ok(node);
        }
        let loaded = self.read(slot, &mut Vec::new())?;
        self.clean_bytes.fetch_add(loaded.cost.bytes, Relaxed);
        Ok(self.keep(slot, loaded))
    }
}

impl std::fmt::Debug for Durable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Durable").finish_non_exhaustive()
    }
}
