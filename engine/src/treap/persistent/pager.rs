//! Loads evicted nodes, and keeps count of the resident ones.

use std::borrow::Borrow;
use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::options::{Clock, Options};
use super::{codec, order};
use crate::encoding::{Cost, StackUse};
use crate::hooks::{Bug, Hooks, Probe};
use crate::lookups::{Lookup, Lookups};
use crate::schema::Schema;
use crate::slab::{NodeBox, Slab};
use crate::store::{Neighbours, ObjectId, ObjectStore};
use crate::treap::tree::{self, Accounting, Bounds, Mode, Room, Saved, Side, Source, side_of};
use crate::volume::object::Object;
use crate::{Counters, Error, Result};

/// The least that the budget counts for a node beyond its encoded key and payload. It is a fixed
/// figure, so that the same nodes are evicted on every platform.
const NODE_OVERHEAD_BYTES: u64 = 128;

/// A search through large entries stops keeping its path once it is this far over the budget.
const OVERSHOOT_BYTES_MAX: u64 = 4 << 20;

pub(super) struct Stored;

impl Mode for Stored {
    type Id = ObjectId;
    type Meta = Meta;
    type Error = Error;

    #[inline]
    fn saved(node: &mut Meta) -> Option<&mut Saved> {
        Some(&mut node.saved)
    }
}

pub(super) type Node<K, V> = tree::Node<K, V, Stored>;
pub(super) type Link<K, V> = tree::Link<K, V, Stored>;

/// When an operation began, in nanoseconds. No two operations on a tree share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp(u64);

impl From<Duration> for Stamp {
    fn from(time: Duration) -> Self {
        Self(time.as_nanos().try_into().unwrap_or(u64::MAX))
    }
}

pub(super) struct Meta {
    /// The last use. An operation uses a whole path, so no node is younger than its parent.
    used: AtomicU64,
    pub weight: u32,
    /// What decoding the entry took.
    stack: StackUse,
    pub owns_blobs: bool,
    pub saved: Saved,
}

impl Meta {
    pub(super) fn new(entry_bytes: usize, cost: Cost, owns_blobs: bool) -> Self {
        let weight = cost.bytes.max(entry_bytes as u64 + NODE_OVERHEAD_BYTES);
        Self {
            used: AtomicU64::new(0),
            weight: weight.try_into().unwrap_or(u32::MAX),
            stack: cost.stack,
            owns_blobs,
            saved: Saved::Nothing,
        }
    }

    pub(super) fn used(&self) -> Stamp {
        Stamp(self.used.load(Relaxed))
    }
}

/// What a persistent treap holds in memory.
///
/// A node counts as its encoded key and payload plus 128 bytes, or as the memory that they take once
/// decoded if that is more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Resident nodes that are as they were committed, and so can be evicted.
    pub clean_nodes: u64,
    /// The bytes of those.
    pub clean_bytes: u64,
    /// Nodes that the next commit will write.
    pub dirty_nodes: u64,
    /// The bytes of those, and of uncommitted blobs.
    pub dirty_bytes: u64,
}

impl Stats {
    /// All that counts against the memory budget.
    pub fn resident_bytes(&self) -> u64 {
        self.clean_bytes.saturating_add(self.dirty_bytes)
    }
}

#[derive(Default)]
pub(super) struct Tally {
    nodes: AtomicU64,
    pub bytes: AtomicU64,
}

/// Some nodes, and their weight together.
#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub nodes: u64,
    pub bytes: u64,
}

impl From<&Meta> for Amount {
    fn from(node: &Meta) -> Self {
        Self {
            nodes: 1,
            bytes: node.weight.into(),
        }
    }
}

impl Tally {
    #[inline]
    fn add(&self, amount: impl Into<Amount>) {
        let Amount { nodes, bytes } = amount.into();
        self.nodes.fetch_add(nodes, Relaxed);
        self.bytes.fetch_add(bytes, Relaxed);
    }

    #[inline]
    fn subtract(&self, amount: impl Into<Amount>) {
        let Amount { nodes, bytes } = amount.into();
        self.nodes.fetch_sub(nodes, Relaxed);
        self.bytes.fetch_sub(bytes, Relaxed);
    }
}

/// The counts are atomic because searches hydrate under the read lock.
pub(super) struct Pager {
    clean: Tally,
    pub dirty: Tally,
    pub budget: AtomicU64,
    last_stamp: AtomicU64,
    pub lookups: Lookups,
    /// Loaded nodes need no tiers, since searches load the top of the tree first.
    loaded: Slab,
    clock: Clock,
    pub schema: Schema,
    root: String,
    /// Set once a load has met a key that is out of order. No answer can be trusted after that.
    disorder: OnceLock<String>,
}

impl Pager {
    pub(super) fn new(root: &str, options: Options, schema: Schema) -> Self {
        Self {
            clean: Tally::default(),
            dirty: Tally::default(),
            budget: AtomicU64::new(options.memory_budget),
            last_stamp: AtomicU64::new(0),
            lookups: Lookups::default(),
            loaded: Slab::default(),
            clock: options.clock,
            schema,
            root: root.to_owned(),
            disorder: OnceLock::new(),
        }
    }

    /// Fails if a load has found that the stored keys are not in their type's order.
    #[inline]
    pub(super) fn check_order(&self) -> Result<()> {
        (self.disorder.get()).map_or(Ok(()), |cause| Err(Error::WrongType(cause.clone())))
    }

    /// If `other` has found the keys out of order, so has this one.
    pub(super) fn adopt_disorder(&self, other: &Self) {
        if let Some(cause) = other.disorder.get() {
            self.disorder.get_or_init(|| cause.clone());
        }
    }

    /// Options for another handle with this one's budget and clock.
    pub(super) fn options(&self) -> Options {
        Options {
            seed: 0,
            memory_budget: self.budget.load(Relaxed),
            clock: self.clock.clone(),
            encoding: None,
        }
    }

    pub(super) fn stats(&self) -> Stats {
        Stats {
            clean_nodes: self.clean.nodes.load(Relaxed),
            clean_bytes: self.clean.bytes.load(Relaxed),
            dirty_nodes: self.dirty.nodes.load(Relaxed),
            dirty_bytes: self.dirty.bytes.load(Relaxed),
        }
    }

    pub(super) fn counters(&self, store: Counters) -> Counters {
        let stats = self.stats();
        Counters {
            memory_bytes: stats.resident_bytes(),
            dirty_bytes: stats.dirty_bytes,
            cache_hits: self.lookups.total(Lookup::Hit),
            cache_misses: self.lookups.total(Lookup::Miss),
            ..store
        }
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.stats().resident_bytes() > self.budget.load(Relaxed)
    }

    /// Dirty nodes have been committed, or rolled back.
    pub(super) fn cleaned(&self, amount: Amount) {
        self.dirty.subtract(amount);
        self.clean.add(amount);
    }

    pub(super) fn now(&self) -> Duration {
        (self.clock)()
    }

    pub(super) fn next_stamp(&self) -> Stamp {
        let Stamp(now) = self.now().into();
        let after = |last: u64| now.max(last.saturating_add(1));
        let (Ok(last) | Err(last)) = self
            .last_stamp
            .fetch_update(Relaxed, Relaxed, |last| Some(after(last)));
        Stamp(after(last))
    }
}

/// One operation's way to the store.
pub(super) struct Access<'a> {
    pub pager: &'a Pager,
    pub store: &'a dyn ObjectStore,
    pub hooks: &'a Hooks,
    pub stamp: Stamp,
    pub buffer: Cell<Vec<u8>>,
    /// A search has these. They spare it a call of the store for most of the nodes on its path.
    pub neighbours: Option<RefCell<Neighbours>>,
    pub lookup: Cell<Lookup>,
}

impl Access<'_> {
    /// What `decode` makes of an object.
    #[inline]
    fn read<T>(&self, id: ObjectId, decode: impl FnOnce(&Object<'_>) -> Result<T>) -> Result<T> {
        self.lookup.set(Lookup::Miss);
        let Some(neighbours) = &self.neighbours else {
            let mut buffer = self.buffer.take();
            let decoded = decode(&Object::read(self.store, id, &mut buffer)?);
            self.buffer.set(buffer);
            return decoded;
        };
        let neighbours = &mut *neighbours.borrow_mut();
        let bytes = match neighbours.get(id) {
            Some(bytes) => bytes,
            None => {
                self.store.read_with_neighbours(id, neighbours)?;
                neighbours.get(id).ok_or(Error::NoSuchObject(id))?
            }
        };
        decode(&Object::parse(id, bytes)?)
    }

    #[inline]
    fn check_bounds<K: Ord>(&self, bounds: Bounds<'_, K>, key: &K) -> Result<()> {
        if bounds.contain(key) {
            return Ok(());
        }
        let cause = || order::disorder::<K>(&self.pager.root);
        Err(Error::WrongType(
            self.pager.disorder.get_or_init(cause).clone(),
        ))
    }
}

impl<K: Ord + DeserializeOwned, V: DeserializeOwned> Source<K, V, Stored> for Access<'_> {
    #[inline(never)]
    fn load(&self, id: ObjectId, bounds: Bounds<'_, K>) -> Result<NodeBox<Node<K, V>>> {
        let node = self.read(id, |object| codec::decode(object, &self.pager.schema))?;
        self.check_bounds(bounds, &node.key)?;
        let resident = self.pager.clean.nodes.load(Relaxed);
        Ok(self.pager.loaded.boxed(node, resident))
    }

    /// Of the nodes on the way it decodes only the keys.
    fn approach<Q: Ord + ?Sized>(
        &self,
        mut id: ObjectId,
        bounds: Bounds<'_, K>,
        key: &Q,
    ) -> Result<Option<ObjectId>>
    where
        K: Borrow<Q>,
    {
        let schema = &self.pager.schema;
        // Only whole entries can show whether the types are right.
        if schema.is_behind() {
            return Ok(Some(id));
        }
        // The nearest key on each side, once that is below those of `bounds`.
        let mut passed: [Option<K>; 2] = [None, None];
        loop {
            // A load says what is wrong with a key that does not decode.
            let Some((found, children)) = self.read(id, |it| codec::decode_key::<K>(it, schema))?
            else {
                return Ok(Some(id));
            };
            let bound = |side: Side| passed[side as usize].as_ref().or(bounds.on(side));
            self.check_bounds(Bounds::new(bound), &found)?;
            let Some(side) = side_of(key, &found) else {
                return Ok(Some(id));
            };
            let Some(child) = children[side as usize] else {
                return Ok(None);
            };
            (id, passed[!side as usize]) = (child, Some(found));
        }
    }
}

impl Accounting<Stored> for Access<'_> {
    fn resident_nodes(&self, _len: u64) -> u64 {
        let stats = self.pager.stats();
        stats.clean_nodes + stats.dirty_nodes
    }

    fn slab(&self) -> Option<&Slab> {
        Some(&self.pager.loaded)
    }

    /// Near the budget each node that stays pushes out another, and the top of a path is the most
    /// likely to be needed again.
    fn room(&self) -> Room {
        let (bytes, budget) = (
            self.pager.stats().resident_bytes(),
            self.pager.budget.load(Relaxed),
        );
        if bytes > budget {
            Room::None
        } else if bytes > budget / 3 * 2 {
            Room::ForOne
        } else {
            Room::Ample
        }
    }

    /// An entry that needed a large stack is not kept, since a thread with a small one could then
    /// come to clone it or to drop it.
    fn may_keep(&self, node: &Meta) -> bool {
        let bytes = self.pager.stats().resident_bytes() + u64::from(node.weight);
        let budget = self.pager.budget.load(Relaxed);
        node.stack == StackUse::Ordinary && bytes <= budget.saturating_add(OVERSHOOT_BYTES_MAX)
    }

    fn touch(&self, node: &Meta) {
        node.used.store(self.stamp.0, Relaxed);
    }

    fn hydrated(&self, node: &Meta) {
        self.pager.clean.add(node);
    }

    fn evicted(&self, node: &Meta) {
        self.pager.clean.subtract(node);
    }

    fn soiled(&self, node: &Meta) {
        self.pager.clean.subtract(node);
        self.pager.dirty.add(node);
    }

    fn restored(&self, node: &Meta) {
        self.pager.cleaned(node.into());
    }

    fn added(&self, node: &Meta) {
        node.used.store(self.stamp.0, Relaxed);
        self.pager.dirty.add(node);
    }

    fn removed(&self, node: &Meta) {
        self.pager.dirty.subtract(node);
    }

    fn planted(&self, bug: Bug) -> bool {
        self.hooks.planted(bug)
    }

    fn reach(&self, probe: Probe) {
        self.hooks.reach(probe);
    }
}
