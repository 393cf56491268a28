//! Loading entries that come in order.

use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{PersistentTreapMap, PersistentTreapSet};
use treefall_engine::{BlobId, Error, Result};

use crate::support::{
    Call, Failure, Map, TestStore, assert_error, cold_map, contents, entries, identity,
};

/// Some 15 nodes fill half of it.
const BUDGET: u64 = 4000;

#[test]
fn it_builds_the_tree_that_inserts_would_within_the_budget() -> Result<()> {
    let store = TestStore::default();
    let (appended, inserted) = (
        cold_map(store.clone(), 50)?,
        cold_map(MemoryStore::new(), 2000)?,
    );
    appended.set_memory_budget(BUDGET)?;
    let watched = identity(2000).into_iter().skip(50).inspect(|_| {
        assert!(appended.counters().memory_bytes <= 2 * BUDGET);
    });
    appended.append_sorted(watched)?;
    assert!(store.count(Call::Publish) > 100);
    appended.volume().verify()?;
    drop(appended);
    assert_eq!(store.objects(), 2000);
    assert_eq!(entries(&Map::with_store(store)?)?, entries(&inserted)?);
    Ok(())
}

#[test]
fn a_key_out_of_order_is_refused_and_those_before_it_stay() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 10)?;
    for key in [0, 9] {
        assert_error!(map.append_sorted([(key, 0)]), Error::InvalidInput(_));
    }
    let twice = [(10, 10), (11, 11), (11, 0), (12, 12)];
    assert_error!(map.append_sorted(twice), Error::InvalidInput(_));
    assert_eq!(contents(&map)?, identity(12));
    assert_error!(map.snapshot()?.append_sorted([]), Error::ReadOnly);
    Ok(())
}

#[test]
fn a_load_that_has_failed_at_any_call_goes_on_from_the_last_key() -> Result<()> {
    for call in [
        Call::Read,
        Call::AllocateRun,
        Call::Write,
        Call::Barrier,
        Call::Publish,
    ] {
        for passed in 0..6 {
            let store = TestStore::default();
            let map = cold_map(store.clone(), 5)?;
            map.set_memory_budget(BUDGET)?;
            store.fail(call, passed, Failure::Io);
            assert_error!(map.append_sorted(identity(200).split_off(5)), Error::Io(_));
            drop(map);

            let map = Map::with_store(store)?;
            let loaded = map.last()?.map_or(0, |(key, _)| key + 1);
            assert_eq!(contents(&map)?, identity(loaded));
            map.append_sorted(identity(200).split_off(loaded as usize))?;
            assert_eq!(contents(&map)?, identity(200));
        }
    }
    Ok(())
}

#[test]
fn entries_take_their_blobs_and_a_set_has_it_too() -> Result<()> {
    let map = PersistentTreapMap::<u8, BlobId>::with_store(MemoryStore::new())?;
    let blob = map.create_blob(vec![7])?;
    assert_error!(
        map.append_sorted([(1, blob), (2, blob)]),
        Error::InvalidInput(_)
    );
    map.append_sorted([])?;
    assert_eq!((map.len(), map.snapshot()?.read_blob(blob)?), (1, vec![7]));

    let set = PersistentTreapSet::with_store(MemoryStore::new())?;
    set.append_sorted(0..100u8)?;
    assert_eq!(set.snapshot()?.len(), 100);
    Ok(())
}

#[test]
fn the_same_handle_goes_on_after_a_later_commit_has_failed() -> Result<()> {
    let store = TestStore::default();
    let (map, inserted) = (
        cold_map(store.clone(), 5)?,
        cold_map(MemoryStore::new(), 200)?,
    );
    map.set_memory_budget(BUDGET)?;
    store.fail(Call::Write, 60, Failure::Io);
    assert_error!(map.append_sorted(identity(200).split_off(5)), Error::Io(_));
    let loaded = map.len() as usize;
    assert!((20..200).contains(&loaded));
    let mut rest = identity(200).split_off(loaded);
    rest.push((199, 0));
    assert_error!(map.append_sorted(rest), Error::InvalidInput(_));
    assert_eq!(entries(&map.snapshot()?)?, entries(&inserted)?);
    assert_eq!(store.objects(), 200);
    Ok(())
}

#[test]
fn entries_of_a_later_commit_take_their_blobs_only_if_it_succeeds() -> Result<()> {
    let store = TestStore::default();
    let map = PersistentTreapMap::<u8, BlobId>::with_store(store.clone())?;
    map.set_memory_budget(0)?;
    let blobs = (0..9).map(|byte| Ok((byte, map.create_blob(vec![byte])?)));
    let blobs = blobs.collect::<Result<Vec<_>>>()?;
    store.fail(Call::AllocateRun, 4, Failure::Io);
    assert_error!(map.append_sorted(blobs.clone()), Error::Io(_));
    assert_eq!(map.len(), 4);
    map.append_sorted(blobs[4..].to_vec())?;
    map.volume().verify()?;
    for (byte, blob) in blobs {
        assert_eq!(map.snapshot()?.read_blob(blob)?, [byte]);
    }
    assert_eq!(store.objects(), 18);
    Ok(())
}
