//! The counters of a map and of an X-tree, against the reads that the store has seen.

use std::thread;

use treefall_engine::xtree::{DurableXTree, Options, Rect};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Call, TestStore, cold_map};

/// Runs `lookup` for 300 keys, and returns how many of the calls read nothing and how many read.
fn hits_and_misses(store: &TestStore, lookup: impl Fn(u32) -> Result<()>) -> Result<[u64; 2]> {
    let mut counts = [0; 2];
    for turn in 0..300 {
        let reads = store.count(Call::Read);
        lookup(turn / 3 * 37 % 120)?;
        counts[usize::from(store.count(Call::Read) > reads)] += 1;
    }
    assert!(counts[0] > 0 && counts[1] > 0, "{counts:?}");
    Ok(counts)
}

#[test]
fn a_search_is_a_miss_just_if_it_reads() -> Result<()> {
    for budget in [3000, u64::MAX] {
        let store = TestStore::default();
        let map = cold_map(store.clone(), 100)?;
        map.set_memory_budget(budget)?;
        let expected = hits_and_misses(&store, |key| match key % 3 {
            0 => map.get(&key).map(drop),
            1 => map.first().map(drop),
            _ => map.transaction(|map| map.contains_key(&key)).map(drop),
        })?;
        let counters = map.counters();
        assert_eq!([counters.cache_hits, counters.cache_misses], expected);
        assert_eq!(counters.memory_bytes, map.stats()?.resident_bytes());
    }
    Ok(())
}

#[test]
fn a_query_is_a_miss_just_if_it_reads() -> Result<()> {
    for budget in [4000, u64::MAX] {
        let store = TestStore::default();
        let options = Options::new(1).leaf_capacity(4).fanout(4);
        let index = DurableXTree::open_in(&Volume::with_store(store.clone())?, "index", options)?;
        (0..100u32).try_for_each(|at| index.insert(Rect::point(&[at.into()]), at))?;
        index.persist()?;
        index.set_memory_budget(0)?;
        index.set_memory_budget(budget)?;
        let expected = hits_and_misses(&store, |at| {
            let (reader, point) = (index.read()?, [at.into()]);
            match at % 2 {
                0 => (reader.containing(Rect::point(&point))?).try_for_each(|it| it.map(drop)),
                _ => (reader.nearest(&point)?.take(2)).try_for_each(|it| it.map(drop)),
            }
        })?;
        let counters = index.counters();
        assert_eq!([counters.cache_hits, counters.cache_misses], expected);
        assert_eq!(counters.memory_bytes, index.stats()?.clean_bytes);
    }
    Ok(())
}

#[test]
fn polling_waits_for_no_transaction() -> Result<()> {
    let map = cold_map(TestStore::default(), 10)?;
    let index = DurableXTree::open_in(map.volume(), "index", Options::new(1))?;
    let polled = (map.volume()).transaction((&map, &index), |(entries, points)| {
        entries.insert(10, 10)?;
        points.insert(Rect::point(&[1.0]), 1u8)?;
        let poll = || [map.counters().dirty_bytes, index.counters().dirty_bytes];
        Ok::<_, Error>(thread::scope(|scope| scope.spawn(poll).join().unwrap()))
    })?;
    assert!(polled[0] > 0 && polled[1] > 0);
    assert_eq!(map.counters().dirty_bytes + index.counters().dirty_bytes, 0);
    Ok(())
}
