//! A caller's code that panics, fails, or calls back into the tree.

use std::cell::Cell;
use std::cmp::Ordering;
use std::panic::{AssertUnwindSafe, catch_unwind};

use serde::{Deserialize, Serialize, Serializer};
use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Edit, PersistentTreapMap, Priority, TreapMap};
use treefall_engine::{Error, Result};

use crate::support::{Map, TestStore, assert_error, cold_map, contents, identity, open};

fn assert_panics<T>(run: impl FnOnce() -> T) {
    assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
}

/// Removes, replaces and rotates.
fn edit_of(key: u32) -> Edit<u32> {
    match key % 3 {
        0 => Edit::remove(),
        _ => Edit::keep()
            .payload(key + 100)
            .priority(Priority(key.reverse_bits())),
    }
}

fn edited_below(stop: u32, count: u32) -> Vec<(u32, u32)> {
    let edited = (0..stop)
        .filter(|key| key % 3 != 0)
        .map(|key| (key, key + 100));
    edited.chain((stop..count).map(|key| (key, key))).collect()
}

#[test]
fn a_mutating_walk_that_panics_keeps_the_edits_before() -> Result<()> {
    for stop in 0..30 {
        let decide = |key: u32| {
            assert_ne!(key, stop);
            Ok::<_, Error>(edit_of(key))
        };
        let expected = edited_below(stop, 30);

        let mut in_memory = TreapMap::from_iter(identity(30));
        assert_panics(|| in_memory.in_order_mutate(|entry| decide(*entry.key())));
        assert_eq!(in_memory, TreapMap::from_iter(expected.clone()));
        assert_eq!(in_memory.len(), expected.len());

        let store = TestStore::default();
        let map = cold_map(store.clone(), 30)?;
        assert_panics(|| map.in_order_mutate(|entry| decide(*entry.key())));
        assert_eq!(map.len(), expected.len() as u64);
        map.persist()?;
        map.evict_all()?;
        assert_eq!(contents(&map)?, expected);
        assert_eq!(store.objects(), expected.len());
        assert_eq!(map.stats()?.resident_bytes(), 0);
    }
    Ok(())
}

#[test]
fn a_callback_stops_a_walk_with_its_own_error() -> Result<(), Box<dyn std::error::Error>> {
    let map = cold_map(MemoryStore::new(), 30)?;
    let stopped = map.in_order_mutate::<Box<dyn std::error::Error>>(|entry| match *entry.key() {
        17 => Err("enough".into()),
        key => Ok(edit_of(key)),
    });
    assert_eq!(stopped.unwrap_err().to_string(), "enough");
    assert_eq!(contents(&map)?, edited_below(17, 30));
    Ok(())
}

/// Each way of running a callback under the map's lock.
fn each_callback(map: &Map, mut run: impl FnMut(&dyn Fn(&dyn Fn()) -> Result<()>)) {
    let ok = |callback: &dyn Fn()| {
        callback();
        Ok(())
    };
    run(&|callback| map.get_with(&3, |_| callback()).map(drop));
    run(&|callback| map.search(&3, |_| ok(callback)).map(drop));
    run(&|callback| map.in_order_visit(|_| ok(callback)));
    run(&|callback| map.in_memory_visit(|_| ok(callback)));
    run(&|callback| map.post_order_visit(|_| ok(callback)));
    run(&|callback| map.compare(map, |_| ok(callback)));
    run(&|callback| map.in_order_mutate(|_| ok(callback).map(|()| Edit::keep())));
    run(&|callback| {
        let updated = map.update(&3, |&payload| {
            callback();
            payload
        });
        updated.map(drop)
    });
}

#[test]
fn a_panic_in_any_callback_leaves_the_map_usable() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 10)?;
    each_callback(&map, |run| {
        assert_panics(|| run(&|| panic!("in a callback")));
        assert_eq!(map.insert(3, 3).unwrap(), Some(3));
        map.persist().unwrap();
        assert_eq!(contents(&map).unwrap(), identity(10));
    });
    map.volume().verify()
}

#[test]
fn calling_back_into_the_map_is_refused() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 10)?;
    each_callback(&map, |run| {
        let called = Cell::new(false);
        let reenter = || {
            called.set(true);
            assert_error!(map.get(&1), Error::Reentrant);
            assert_error!(map.insert(99, 99), Error::Reentrant);
            assert_error!(map.persist(), Error::Reentrant);
            assert_error!(map.evict_all(), Error::Reentrant);
            assert_error!(contents(&map), Error::Reentrant);
            assert_eq!(map.len(), 10);
        };
        run(&reenter).unwrap();
        assert!(called.get());
    });
    assert_eq!(contents(&map)?, identity(10));
    Ok(())
}

#[test]
fn a_callback_may_use_another_map_or_a_snapshot() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 10)?;
    let copy: Map = open(map.volume(), "copy")?;
    map.in_order_mutate(|entry| {
        let committed = map.snapshot()?.get(entry.key())?.unwrap();
        copy.insert(*entry.key(), committed)?;
        copy.persist().map(|()| Edit::remove())
    })?;
    assert!(map.is_empty());
    assert_eq!(contents(&copy)?, identity(10));
    Ok(())
}

#[test]
fn the_map_may_change_between_an_iterators_items() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 200)?;
    let mut seen = Vec::new();
    for entry in map.range(..200) {
        let (key, payload) = entry?;
        seen.push((key, payload));
        map.remove(&key)?;
        map.insert(key + 200, payload)?;
        map.persist()?;
    }
    assert_eq!(seen, identity(200));
    Ok(())
}

thread_local! {
    /// How many more calls into a [`Touchy`] pass before one panics.
    static FUSE: Cell<Option<u32>> = const { Cell::new(None) };
}

fn burn() {
    if let Some(left) = FUSE.take() {
        FUSE.set(Some(left.checked_sub(1).expect("the fuse has run out")));
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Touchy(u32);

impl Ord for Touchy {
    fn cmp(&self, other: &Self) -> Ordering {
        burn();
        self.0.cmp(&other.0)
    }
}

impl PartialOrd for Touchy {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Serialize for Touchy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        burn();
        self.0.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Touchy {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        burn();
        u32::deserialize(deserializer).map(Self)
    }
}

#[test]
fn a_panic_in_a_keys_ord_or_serde_loses_and_leaks_nothing() -> Result<()> {
    for fuse in 0.. {
        let store = TestStore::default();
        let map = PersistentTreapMap::with_store(store.clone())?;
        for key in 0..20 {
            map.insert(Touchy(key), ())?;
        }
        map.persist()?;
        map.evict_all()?;

        let mut expected: Vec<_> = (0..20).collect();
        FUSE.set(Some(fuse));
        let finished = catch_unwind(AssertUnwindSafe(|| {
            map.remove(&Touchy(7)).unwrap();
            expected.remove(7);
            map.insert(Touchy(20), ()).unwrap();
            expected.push(20);
            map.persist().unwrap();
        }));
        FUSE.set(None);

        map.persist()?;
        map.evict_all()?;
        let keys: Vec<_> = map.iter().map(|entry| entry.unwrap().0.0).collect();
        assert_eq!(keys, expected);
        assert_eq!(store.objects(), expected.len());
        if finished.is_ok() {
            assert!(fuse > 10);
            break;
        }
    }
    Ok(())
}
