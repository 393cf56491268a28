//! Real threads on the standard library's locks. `loom-tests` goes through the schedules one by one.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Edit, PersistentTreapSet, TreapMap, TreapSet};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Map, TestStore, cold_map, contents, entries, identity, open, resident_keys};

const _: () = {
    const fn shareable<T: Send + Sync>() {}
    shareable::<(Volume, Map, PersistentTreapSet<String>, Error)>();
    shareable::<(TreapMap<String, String>, TreapSet<String>)>();
};

/// Runs `work` on `count` threads, and gives each its number.
fn together(count: u32, work: impl Fn(u32) -> Result<()> + Sync) -> Result<()> {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || work(n))).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap())
    })
}

#[test]
fn a_search_runs_while_a_walk_is_under_way() -> Result<()> {
    let map = &cold_map(MemoryStore::new(), 1)?;
    thread::scope(|scope| {
        map.in_order_visit(|_| {
            let (sender, receiver) = mpsc::channel();
            scope.spawn(move || sender.send(map.get(&0)));
            let found = receiver.recv_timeout(Duration::from_secs(60));
            assert_eq!(found.expect("the search waited for the walk")?, Some(0));
            Ok(())
        })
    })
}

#[test]
fn racing_searches_count_each_node_once() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 500)?;
    for _ in 0..20 {
        together(4, |_| {
            for key in 0..500 {
                assert_eq!(map.get(&key)?, Some(key));
            }
            Ok(())
        })?;
        assert_eq!(map.stats()?.clean_nodes, 500);
        assert_eq!(map.evict_all()?, 500);
    }
    Ok(())
}

#[test]
fn readers_see_whole_writes_among_commits_and_evictions() -> Result<()> {
    const ROUNDS: u32 = 200;
    let store = TestStore::default();
    let map = cold_map(store.clone(), 64)?;
    map.set_memory_budget(2_000)?;
    let assert_whole = |map: &Map| {
        let entries = entries(map)?;
        assert_eq!(entries.len(), 64);
        assert!(
            entries
                .iter()
                .all(|(key, payload, _)| payload - key == entries[0].1)
        );
        Ok::<_, Error>(())
    };
    together(6, |role| {
        (0..ROUNDS).try_for_each(|round| match role {
            0 | 1 => map.in_order_mutate(|entry| Ok(Edit::keep().payload(entry.payload() + 1))),
            2 => map.persist().and_then(|()| map.evict_oldest(50).map(drop)),
            3 => assert_whole(&map),
            4 => assert_whole(&map.snapshot()?),
            _ => map.get(&(round % 64)).map(|found| assert!(found.is_some())),
        })
    })?;
    map.persist()?;
    assert_eq!(map.first()?, Some((0, 2 * ROUNDS)));
    assert_eq!(store.objects(), 64);
    assert_eq!(map.stats()?.clean_nodes, resident_keys(&map)?.len() as u64);
    Ok(())
}

#[test]
fn two_maps_are_compared_and_committed_in_either_order() -> Result<()> {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone())?;
    let maps: [Map; 2] = [open(&volume, "a")?, open(&volume, "b")?];
    together(4, |n| {
        let (this, other) = (&maps[n as usize % 2], &maps[1 - n as usize % 2]);
        (0..200).try_for_each(|key| match n {
            0 | 1 => this.compare(other, |_| Ok(())),
            _ => this
                .insert(key, key)
                .and_then(|_| volume.persist(&[this, other])),
        })
    })?;
    drop((maps, volume));
    let volume = Volume::with_store(store)?;
    for name in ["a", "b"] {
        assert_eq!(contents(&open(&volume, name)?)?, identity(200));
    }
    Ok(())
}
