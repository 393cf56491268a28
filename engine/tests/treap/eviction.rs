//! What stays in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use treefall_engine::treap::{Edit, Options, Priority};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Call, Map, TestStore, cold_map, contents, entries, identity, resident_keys};

/// The keys 1 to 7 as a full tree with 4 at the root, committed and evicted.
fn full_tree(options: Options) -> Result<Map> {
    let map = Map::open_in(&Volume::with_store(TestStore::default())?, "full", options)?;
    for key in 1..=7u32 {
        map.insert_with_priority(key, key, Priority(key.trailing_zeros()))?;
    }
    map.persist()?;
    map.evict_all()?;
    Ok(map)
}

#[test]
fn a_search_hydrates_its_path_and_a_walk_nothing() -> Result<()> {
    let map = full_tree(Options::new())?;
    map.get(&3)?;
    assert_eq!(resident_keys(&map)?, [2, 3, 4]);
    assert_eq!((entries(&map)?.len(), contents(&map)?.len()), (7, 7));
    map.in_order_mutate(|_| Ok::<_, Error>(Edit::keep()))?;
    assert_eq!(resident_keys(&map)?, [2, 3, 4]);
    assert_eq!(map.evict_subtree(&2)?, 2);
    assert_eq!(resident_keys(&map)?, [4]);
    Ok(())
}

#[test]
fn near_the_budget_a_search_keeps_one_more_node_of_its_path() -> Result<()> {
    let map = full_tree(Options::new())?;
    map.get(&1)?;
    map.get(&3)?;
    // Four nodes then take just over two thirds of the budget.
    let node_bytes = map.stats()?.resident_bytes() / 4;
    map.set_memory_budget(node_bytes * 6 - 3)?;
    assert_eq!(map.get(&7)?, Some(7));
    assert_eq!(resident_keys(&map)?, [1, 2, 3, 4, 6]);
    map.evict_subtree(&1)?;
    assert_eq!(map.get(&7)?, Some(7));
    assert_eq!(resident_keys(&map)?, [2, 3, 4, 6, 7]);
    Ok(())
}

#[test]
fn a_long_walk_gives_each_key_in_order_whatever_is_in_memory() -> Result<()> {
    let map = cold_map(TestStore::default(), 2000)?;
    for stride in [500, 37, 3, 1] {
        (0..2000)
            .step_by(stride)
            .try_for_each(|key| map.get(&key).map(drop))?;
        let resident = resident_keys(&map)?;
        assert!(resident.is_sorted() && resident.len() as u64 == map.stats()?.clean_nodes);
        assert_eq!(contents(&map)?, identity(2000));
        let backwards = map.range(100..1900).rev().map(|entry| entry.unwrap().0);
        assert!(backwards.eq((100..1900).rev()));
        assert_eq!(resident_keys(&map)?, resident);
    }
    Ok(())
}

#[test]
fn the_least_recently_used_nodes_go_first() -> Result<()> {
    let seconds = Arc::new(AtomicU64::new(0));
    let clock = Arc::clone(&seconds);
    let map = full_tree(Options::new().clock(move || Duration::from_secs(clock.load(Relaxed))))?;
    for (time, key) in [(10, 1), (20, 7), (30, 5)] {
        seconds.store(time, Relaxed);
        map.get(&key)?;
    }
    assert_eq!(map.evict_older_than(Duration::from_secs(15))?, 2);
    assert_eq!(resident_keys(&map)?, [4, 5, 6, 7]);
    assert_eq!(map.evict_oldest(25)?, 1);
    assert_eq!(resident_keys(&map)?, [4, 5, 6]);
    Ok(())
}

#[test]
fn the_budget_holds_clean_nodes_and_never_commits() -> Result<()> {
    const BUDGET: u64 = 5_000;
    let store = TestStore::default();
    let map = cold_map(store.clone(), 500)?;
    map.set_memory_budget(BUDGET)?;
    for key in (0..500).map(|n| n * 37 % 500) {
        assert_eq!(map.get(&key)?, Some(key));
        assert!((1..=BUDGET).contains(&map.stats()?.resident_bytes()));
    }
    for key in 500..1000 {
        map.insert(key, key)?;
        map.get(&(key - 500))?;
        let stats = map.stats()?;
        assert!(stats.resident_bytes() <= BUDGET.max(stats.dirty_bytes));
    }
    assert_eq!((map.evict_all()?, store.count(Call::Write)), (0, 500));
    map.persist()?;
    assert!(map.stats()?.resident_bytes() <= BUDGET);
    assert_eq!(contents(&map)?, identity(1000));
    Ok(())
}
