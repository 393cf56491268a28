//! The four treaps behind one set of calls. Nothing here judges a result.

use std::ops::Bound;
use std::time::Duration;

use Handle::*;
use treefall_core::Bytes;
use treefall_engine::treap::{
    Comparison, Edit, Entry, Options, PersistentTreapMap, PersistentTreapSet, Priority, TreapMap,
    TreapSet,
};
use treefall_engine::{BlobId, Error, Persist, Result, Volume};

use super::{Carried, EntryCopy, Key, Payload, Root, Structure, Walk};

pub(super) enum Handle {
    Map(PersistentTreapMap<Key, Payload>),
    Set(PersistentTreapSet<Key>),
    MemoryMap(TreapMap<Key, Payload>),
    MemorySet(TreapSet<Key>),
}

/// Why a walk or a search ended early.
#[derive(Debug)]
pub(super) enum Ended {
    Stopped,
    Failed(Error),
}

impl From<Error> for Ended {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What a mutating walk's callback asks for.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Change {
    pub remove: bool,
    pub payload: Option<Payload>,
    pub priority: Option<u32>,
    pub trash: Option<BlobId>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Eviction {
    Subtree(Bytes),
    All,
    OlderThan(Duration),
    Oldest(u8),
}

pub(super) type Bounds<'a> = (Bound<&'a [u8]>, Bound<&'a [u8]>);
pub(super) type Pair = (Bytes, Payload);
type Pairs<'a> = Box<dyn DoubleEndedIterator<Item = Result<Pair>> + 'a>;
type Visitor<'a, T = EntryCopy, R = ()> = &'a mut dyn FnMut(T) -> Result<R, Ended>;

fn pair(key: &Key, carried: &impl Carried) -> Pair {
    (key.bytes(), carried.payload())
}

pub(super) fn present(found: bool) -> Option<Payload> {
    found.then(|| ().payload())
}

/// Opening and closing.
impl Handle {
    pub(super) fn open(
        volume: &Volume,
        root: Root,
        structure: Structure,
        options: Options,
    ) -> Result<Self> {
        let name = root.to_string();
        match structure.is_set() {
            true => PersistentTreapSet::open_in(volume, &name, options).map(Set),
            false => PersistentTreapMap::open_in(volume, &name, options).map(Map),
        }
    }

    pub(super) fn in_memory(structure: Structure, seed: u32) -> Self {
        match structure.is_set() {
            true => MemorySet(TreapSet::with_seed(seed.into())),
            false => MemoryMap(TreapMap::with_seed(seed.into())),
        }
    }

    /// A snapshot of a persistent treap, or a clone of one in memory.
    pub(super) fn copy(&self) -> Result<Self> {
        Ok(match self {
            Map(map) => Map(map.snapshot()?),
            Set(set) => Set(set.snapshot()?),
            MemoryMap(map) => MemoryMap(map.clone()),
            MemorySet(set) => MemorySet(set.clone()),
        })
    }

    pub(super) fn as_persist(&self) -> Option<&dyn Persist> {
        match self {
            Map(map) => Some(map),
            Set(set) => Some(set),
            MemoryMap(_) | MemorySet(_) => None,
        }
    }

    /// Commits a persistent treap by itself.
    pub(super) fn persist(&self) -> Result<()> {
        match self {
            Map(map) => map.persist(),
            Set(set) => set.persist(),
            MemoryMap(_) | MemorySet(_) => Ok(()),
        }
    }
}

/// Reading.
impl Handle {
    /// The length, and whether the treap calls itself empty.
    pub(super) fn size(&self) -> (u64, bool) {
        match self {
            Map(map) => (map.len(), map.is_empty()),
            Set(set) => (set.len(), set.is_empty()),
            MemoryMap(map) => (map.len() as u64, map.is_empty()),
            MemorySet(set) => (set.len() as u64, set.is_empty()),
        }
    }

    pub(super) fn get(&self, key: &[u8]) -> Result<Option<Payload>> {
        match self {
            Map(map) => map.get(key),
            MemoryMap(map) => Ok(map.get(key).cloned()),
            Set(_) | MemorySet(_) => self.contains(key).map(present),
        }
    }

    pub(super) fn contains(&self, key: &[u8]) -> Result<bool> {
        match self {
            Map(map) => map.contains_key(key),
            Set(set) => set.contains(key),
            MemoryMap(map) => Ok(map.contains_key(key)),
            MemorySet(set) => Ok(set.contains(key)),
        }
    }

    pub(super) fn search(&self, key: &[u8], visit: Visitor<'_>) -> Result<Option<Payload>, Ended> {
        match self {
            Map(map) => map.search(key, copying(visit)),
            Set(set) => set.search(key, copying(visit)).map(present),
            MemoryMap(map) => Ok(map.search(key, copying(visit))?.cloned()),
            MemorySet(set) => set.search(key, copying(visit)).map(present),
        }
    }

    pub(super) fn first(&self) -> Result<Option<Pair>> {
        Ok(match self {
            Map(map) => map.first()?.map(|(key, payload)| pair(&key, &payload)),
            Set(set) => set.first()?.map(|key| pair(&key, &())),
            MemoryMap(map) => map.first().map(|(key, payload)| pair(key, payload)),
            MemorySet(set) => set.first().map(|key| pair(key, &())),
        })
    }

    pub(super) fn last(&self) -> Result<Option<Pair>> {
        Ok(match self {
            Map(map) => map.last()?.map(|(key, payload)| pair(&key, &payload)),
            Set(set) => set.last()?.map(|key| pair(&key, &())),
            MemoryMap(map) => map.last().map(|(key, payload)| pair(key, payload)),
            MemorySet(set) => set.last().map(|key| pair(key, &())),
        })
    }

    pub(super) fn range<'a>(&'a self, bounds: Bounds<'a>) -> Pairs<'a> {
        let owned =
            |entry: Result<(Key, Payload)>| entry.map(|(key, payload)| (key.bytes(), payload));
        let owned_key = |key: Result<Key>| key.map(|key| pair(&key, &()));
        let lent = |(key, payload): (&Key, &Payload)| Ok(pair(key, payload));
        let lent_key = |key: &Key| Ok(pair(key, &()));
        match (self, bounds == (Bound::Unbounded, Bound::Unbounded)) {
            (Map(map), true) => Box::new(map.iter().map(owned)),
            (Map(map), false) => Box::new(map.range::<[u8], _>(bounds).map(owned)),
            (Set(set), true) => Box::new(set.iter().map(owned_key)),
            (Set(set), false) => Box::new(set.range::<[u8], _>(bounds).map(owned_key)),
            (MemoryMap(map), true) => Box::new(map.into_iter().map(lent)),
            (MemoryMap(map), false) => Box::new(map.range::<[u8]>(bounds).map(lent)),
            (MemorySet(set), true) => Box::new(set.into_iter().map(lent_key)),
            (MemorySet(set), false) => Box::new(set.range::<[u8]>(bounds).map(lent_key)),
        }
    }

    pub(super) fn visit(&self, walk: Walk, visit: Visitor<'_>) -> Result<(), Ended> {
        match (self, walk) {
            (Map(map), Walk::Hybrid) => map.in_order_visit(copying(visit)),
            (Map(map), Walk::InMemory) => map.in_memory_visit(copying(visit)),
            (Map(map), Walk::PostOrder) => map.post_order_visit(copying(visit)),
            (Set(set), Walk::Hybrid) => set.in_order_visit(copying(visit)),
            (Set(set), Walk::InMemory) => set.in_memory_visit(copying(visit)),
            (Set(set), Walk::PostOrder) => set.post_order_visit(copying(visit)),
            (MemoryMap(map), Walk::PostOrder) => map.post_order_visit(copying(visit)),
            (MemoryMap(map), _) => map.in_order_visit(copying(visit)),
            (MemorySet(set), Walk::PostOrder) => set.post_order_visit(copying(visit)),
            (MemorySet(set), _) => set.in_order_visit(copying(visit)),
        }
    }

    /// Shows `visit` each key, with this treap's entry for it and the other's.
    pub(super) fn compare(
        &self,
        other: &Self,
        visit: Visitor<'_, (Bytes, [Option<EntryCopy>; 2])>,
    ) -> Result<(), Ended> {
        fn sides<V: Carried>(both: Comparison<'_, Key, V, V>) -> (Bytes, [Option<EntryCopy>; 2]) {
            let key = both.key().bytes();
            let entries = match both {
                Comparison::OnlyInThis(this) => [Some(this), None],
                Comparison::InBoth(this, other) => [Some(this), Some(other)],
                Comparison::OnlyInOther(other) => [None, Some(other)],
            };
            (key, entries.map(|entry| entry.map(EntryCopy::of)))
        }
        match (self, other) {
            (Map(this), Map(other)) => this.compare(other, |both| visit(sides(both))),
            (Set(this), Set(other)) => this.compare(other, |both| visit(sides(both))),
            (MemoryMap(this), MemoryMap(other)) => {
                this.compare(other).map(sides).try_for_each(visit)
            }
            (MemorySet(this), MemorySet(other)) => {
                this.compare(other).map(sides).try_for_each(visit)
            }
            _ => unreachable!("a run's roots have one structure"),
        }
    }
}

fn copying<V: Carried>(visit: Visitor<'_>) -> impl FnMut(Entry<'_, Key, V>) -> Result<(), Ended> {
    move |entry| visit(EntryCopy::of(entry))
}

/// Changing. Each returns what it replaced.
impl Handle {
    pub(super) fn insert(
        &mut self,
        key: &Bytes,
        payload: Payload,
        priority: Option<u32>,
    ) -> Result<Option<Payload>> {
        let key = Key::new(key);
        Ok(match (self, priority.map(Priority)) {
            (Map(map), None) => map.insert(key, payload)?,
            (Map(map), Some(rank)) => map.insert_with_priority(key, payload, rank)?,
            (Set(set), None) => present(!set.insert(key)?),
            (Set(set), Some(rank)) => present(!set.insert_with_priority(key, rank)?),
            (MemoryMap(map), None) => map.insert(key, payload),
            (MemoryMap(map), Some(rank)) => map.insert_with_priority(key, payload, rank),
            (MemorySet(set), None) => present(!set.insert(key)),
            (MemorySet(set), Some(rank)) => present(!set.insert_with_priority(key, rank)),
        })
    }

    pub(super) fn append<'a>(
        &self,
        keys: impl Iterator<Item = &'a Bytes>,
        value: &Bytes,
    ) -> Result<()> {
        let keys = keys.map(Key::new);
        match self {
            Map(map) => map.append_sorted(keys.map(|key| (key, Payload::new(value, None)))),
            Set(set) => set.append_sorted(keys),
            MemoryMap(_) | MemorySet(_) => unreachable!("a session skips a load in memory"),
        }
    }

    pub(super) fn remove(&mut self, key: &[u8]) -> Result<Option<Payload>> {
        match self {
            Map(map) => map.remove(key),
            Set(set) => set.remove(key).map(present),
            MemoryMap(map) => Ok(map.remove(key)),
            MemorySet(set) => Ok(present(set.remove(key))),
        }
    }

    pub(super) fn update(
        &mut self,
        key: &[u8],
        update: impl FnOnce(&Payload) -> Payload,
    ) -> Result<Option<Payload>> {
        match self {
            Map(map) => map.update(key, update),
            MemoryMap(map) => Ok(map
                .get_mut(key)
                .map(|old| std::mem::replace(old, update(old)))),
            Set(_) | MemorySet(_) => unreachable!("a session skips an update of a set"),
        }
    }

    pub(super) fn set_priority(&mut self, key: &[u8], priority: u32) -> Result<Option<u32>> {
        let old = match self {
            Map(map) => map.set_priority(key, Priority(priority))?,
            Set(set) => set.set_priority(key, Priority(priority))?,
            MemoryMap(map) => map.set_priority(key, Priority(priority)),
            MemorySet(set) => set.set_priority(key, Priority(priority)),
        };
        Ok(old.map(|Priority(old)| old))
    }

    pub(super) fn mutate(&mut self, decide: Visitor<'_, EntryCopy, Change>) -> Result<(), Ended> {
        fn editing<V: Carried>(
            decide: Visitor<'_, EntryCopy, Change>,
            carry: fn(Payload) -> V,
        ) -> impl FnMut(Entry<'_, Key, V>) -> Result<Edit<V>, Ended> {
            move |entry| {
                let change = decide(EntryCopy::of(entry))?;
                let edit = match change.remove {
                    true => Edit::remove(),
                    false => Edit::keep(),
                };
                let (payload, priority) =
                    (change.payload.map(carry), change.priority.map(Priority));
                let edit = payload.into_iter().fold(edit, Edit::payload);
                let edit = priority.into_iter().fold(edit, Edit::priority);
                Ok(change.trash.into_iter().fold(edit, Edit::trash))
            }
        }
        match self {
            Map(map) => map.in_order_mutate(editing(decide, |payload| payload)),
            Set(set) => set.in_order_mutate(editing(decide, drop)),
            MemoryMap(map) => map.in_order_mutate(editing(decide, |payload| payload)),
            MemorySet(set) => set.in_order_mutate(editing(decide, drop)),
        }
    }
}

/// Residency, which a treap in memory does not have.
impl Handle {
    pub(super) fn evict(&self, eviction: &Eviction) -> Result<u64> {
        match (self, eviction) {
            (Map(map), Eviction::Subtree(key)) => map.evict_subtree(&key[..]),
            (Map(map), Eviction::All) => map.evict_all(),
            (Map(map), Eviction::OlderThan(age)) => map.evict_older_than(*age),
            (Map(map), Eviction::Oldest(percent)) => map.evict_oldest(*percent),
            (Set(set), Eviction::Subtree(key)) => set.evict_subtree(&key[..]),
            (Set(set), Eviction::All) => set.evict_all(),
            (Set(set), Eviction::OlderThan(age)) => set.evict_older_than(*age),
            (Set(set), Eviction::Oldest(percent)) => set.evict_oldest(*percent),
            (MemoryMap(_) | MemorySet(_), _) => Ok(0),
        }
    }

    pub(super) fn counters(&self) -> Option<treefall_engine::Counters> {
        match self {
            Map(map) => Some(map.counters()),
            Set(set) => Some(set.counters()),
            MemoryMap(_) | MemorySet(_) => None,
        }
    }

    pub(super) fn set_budget(&self, bytes: u64) -> Result<()> {
        match self {
            Map(map) => map.set_memory_budget(bytes),
            Set(set) => set.set_memory_budget(bytes),
            MemoryMap(_) | MemorySet(_) => Ok(()),
        }
    }
}
