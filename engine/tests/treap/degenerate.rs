//! Trees as tall as they are large, on a stack that no recursion would fit in.

use std::convert::Infallible;

use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Edit, Options, Priority, TreapMap};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Call, Map, TestStore};

const MILLION: u32 = 1_000_000;

fn on_small_stack<T: Send + 'static>(test: impl FnOnce() -> T + Send + 'static) -> T {
    let thread = std::thread::Builder::new().stack_size(128 << 10);
    thread.spawn(test).unwrap().join().unwrap()
}

/// Each key becomes the root. Ascending keys leave a spine to the left, and descending to the right.
fn spine(count: u32, ascending: bool) -> impl Iterator<Item = (u32, Priority)> {
    (0..count).map(move |n| (if ascending { n } else { count - 1 - n }, Priority(n + 1)))
}

fn in_memory(count: u32, ascending: bool) {
    let mut map = TreapMap::new();
    for (key, priority) in spine(count, ascending) {
        map.insert_with_priority(key, key, priority);
    }
    let deepest = if ascending { 0 } else { count - 1 };
    let mut visits = 0;
    let mut tally = || {
        visits += 1;
        Ok::<_, Infallible>(())
    };
    assert_eq!(map.search(&deepest, |_| tally()), Ok(Some(&deepest)));
    let Ok(()) = map.in_order_visit(|_| tally());
    let Ok(()) = map.post_order_visit(|_| tally());
    assert_eq!(visits, 3 * count);
    assert!(map.iter().map(|(key, _)| *key).eq(0..count));
    assert!(map.iter().rev().map(|(key, _)| *key).eq((0..count).rev()));

    let copy = map.clone();
    assert!(copy == map);
    assert_eq!(map.compare(&copy).count(), count as usize);
    drop(copy);

    // The deepest key rises through every other, and sinks back.
    map.set_priority(&deepest, Priority(u32::MAX));
    map.set_priority(&deepest, Priority(0));
    let Ok(()) = map.in_order_mutate(|entry| {
        Ok::<_, Infallible>(match entry.key() % 2 {
            0 => Edit::remove(),
            _ => Edit::keep(),
        })
    });
    assert!(map.iter().map(|(key, _)| *key).eq((1..count).step_by(2)));
}

fn persistent(count: u32, ascending: bool) -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    let map = Map::open_in(&volume, "spine", Options::new().memory_budget(u64::MAX))?;
    for (key, priority) in spine(count, ascending) {
        map.insert_with_priority(key, key, priority)?;
    }
    map.persist()?;
    let mut visits = 0;
    let mut tally = || {
        visits += 1;
        Ok::<_, Error>(())
    };
    map.post_order_visit(|_| tally())?;
    map.in_memory_visit(|_| tally())?;
    assert_eq!(map.evict_oldest(50)?, u64::from(count / 2));
    map.in_order_visit(|_| tally())?;
    assert_eq!(map.evict_all()?, u64::from(count / 2));
    volume.verify()?;

    // One change at the bottom dirties the whole tree, which is then dropped with the map.
    let deepest = if ascending { 0 } else { count - 1 };
    map.in_order_mutate(|entry| {
        tally()?;
        Ok::<_, Error>(match *entry.key() == deepest {
            true => Edit::remove(),
            false => Edit::keep(),
        })
    })?;
    assert_eq!(visits, 4 * count);
    assert_eq!(map.stats()?.dirty_nodes, u64::from(count - 1));
    Ok(())
}

#[test]
fn a_million_ascending_keys_in_memory() {
    on_small_stack(|| in_memory(MILLION, true));
}

#[test]
fn a_million_ascending_keys_on_a_store() -> Result<()> {
    on_small_stack(|| persistent(MILLION, true))
}

#[test]
fn a_spine_to_the_right() -> Result<()> {
    on_small_stack(|| in_memory(50_000, false));
    on_small_stack(|| persistent(50_000, false))
}

#[test]
fn iterating_over_an_evicted_spine_reads_each_node_a_few_times_at_most() -> Result<()> {
    const COUNT: u32 = 30_000;
    on_small_stack(|| {
        let store = TestStore::default();
        let map = Map::with_store(store.clone())?;
        for (key, priority) in spine(COUNT, true) {
            map.insert_with_priority(key, key, priority)?;
        }
        map.persist()?;
        map.evict_all()?;
        assert!(map.iter().map(|entry| entry.unwrap().0).eq(0..COUNT));
        assert!(
            map.iter()
                .rev()
                .map(|entry| entry.unwrap().0)
                .eq((0..COUNT).rev())
        );
        let reads = store.count(Call::Read);
        assert!(reads < 6 * COUNT as usize, "{reads} reads");

        let mut keys = 0..COUNT;
        map.compare(&map.snapshot()?, |comparison| {
            assert_eq!(Some(*comparison.key()), keys.next());
            Ok::<_, Error>(())
        })?;
        assert!(keys.is_empty());
        Ok(())
    })
}
