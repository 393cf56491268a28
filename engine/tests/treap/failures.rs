//! A store that fails, at each of an operation's calls in turn.

use std::panic::{AssertUnwindSafe, catch_unwind};

use treefall_engine::treap::{Edit, Priority};
use treefall_engine::{Error, Result};

use crate::support::{
    Call, Failure, Map, TestStore, assert_error, cold_map, contents, entries, identity,
};

#[test]
fn a_failed_read_is_an_error_and_changes_nothing() -> Result<()> {
    let operations: [fn(&Map, u32) -> Result<()>; 8] = [
        |map, key| map.get(&key).map(drop),
        |map, key| map.insert(key + 1, 0).map(drop),
        |map, key| map.insert(key + 100, 0).map(drop),
        |map, key| map.insert_with_priority(key, 0, Priority(0)).map(drop),
        |map, key| map.set_priority(&key, Priority(u32::MAX)).map(drop),
        |map, key| map.remove(&key).map(drop),
        |map, key| map.range(key..).rev().try_for_each(|entry| entry.map(drop)),
        |map, _| map.compare(map, |_| Ok(())),
    ];
    for (operation, key) in operations
        .iter()
        .flat_map(|op| (0..16).map(move |key| (op, key)))
    {
        let undisturbed = cold_map(TestStore::default(), 16)?;
        let before = entries(&undisturbed)?;
        operation(&undisturbed, key)?;

        let store = TestStore::default();
        let map = cold_map(store.clone(), 16)?;
        for passed in 0.. {
            store.fail(Call::Read, passed, Failure::Io);
            let result = operation(&map, key);
            if store.disarm() {
                assert!(passed > 0);
                result?;
                break;
            }
            assert_error!(result, Error::Io(_));
            assert_eq!((entries(&map)?, map.len()), (before.clone(), 16));
            map.evict_all()?;
            assert_eq!(map.stats()?.resident_bytes(), 0);
        }
        // The failures have not so much as drawn a priority.
        assert_eq!(entries(&map)?, entries(&undisturbed)?);
    }
    Ok(())
}

#[test]
fn a_mutating_walk_keeps_the_edits_before_a_failed_read() -> Result<()> {
    for passed in 0..20 {
        let store = TestStore::default();
        let map = cold_map(store.clone(), 20)?;
        store.fail(Call::Read, passed, Failure::Io);
        let mut shown = 0;
        let walked = map.in_order_mutate(|_| {
            shown += 1;
            Ok::<_, Error>(Edit::keep().payload(99))
        });
        assert_error!(walked, Error::Io(_));
        map.persist()?;
        map.evict_all()?;
        let expected = (0..20).map(|key| (key, if key < shown { 99 } else { key }));
        assert_eq!(contents(&map)?, expected.collect::<Vec<_>>());
    }
    Ok(())
}

#[test]
fn an_iterator_ends_after_its_error() -> Result<()> {
    let store = TestStore::default();
    let map = cold_map(store.clone(), 100)?;
    store.fail(Call::Read, 50, Failure::Io);
    let mut items: Vec<_> = map.iter().collect();
    assert_error!(items.pop().unwrap(), Error::Io(_));
    let given: Vec<_> = items.into_iter().collect::<Result<_>>()?;
    assert!(!given.is_empty() && identity(100).starts_with(&given));
    Ok(())
}

/// A map of ten committed keys and ten more that are not.
fn half_committed(store: &TestStore) -> Result<Map> {
    let map = cold_map(store.clone(), 10)?;
    for key in 10..20 {
        map.insert(key, key)?;
    }
    Ok(map)
}

#[test]
fn a_commit_that_fails_before_its_sync_or_for_space_can_be_tried_again() -> Result<()> {
    for (call, passed, failure) in [
        (Call::AllocateRun, 0, Failure::NoSpace),
        (Call::Allocate, 4, Failure::Io),
        (Call::Write, 0, Failure::NoSpace),
        (Call::Write, 6, Failure::Io),
        (Call::Barrier, 0, Failure::NoSpace),
        (Call::Publish, 0, Failure::NoSpace),
    ] {
        let store = match call {
            Call::Allocate => TestStore::refusing_runs(),
            _ => TestStore::default(),
        };
        let map = half_committed(&store)?;
        let stats = map.stats()?;
        store.fail(call, passed, failure);
        assert_error!(map.persist(), Error::Io(_) | Error::NoSpace);
        assert_eq!(map.stats()?, stats);
        assert_eq!(contents(&map.snapshot()?)?, identity(10));
        map.persist()?;
        assert_eq!(store.objects(), 20);
        drop(map);
        assert_eq!(contents(&Map::with_store(store)?)?, identity(20));
    }
    Ok(())
}

#[test]
fn a_failed_sync_refuses_writes_until_the_store_is_reopened() -> Result<()> {
    for (call, failure, recovered) in [
        (Call::Barrier, Failure::Io, 10),
        (Call::Publish, Failure::Io, 20),
        (Call::Publish, Failure::Panic, 20),
    ] {
        let store = TestStore::default();
        let map = half_committed(&store)?;
        store.fail(call, 0, failure);
        let persisted = catch_unwind(AssertUnwindSafe(|| map.persist()));
        assert!(!matches!(persisted, Ok(Ok(()))));

        assert_error!(map.insert(50, 50), Error::Poisoned);
        assert_error!(map.create_blob(Vec::new()), Error::Poisoned);
        assert_error!(map.persist(), Error::Poisoned);
        assert_error!(map.volume().reclaim(), Error::Poisoned);
        assert_error!(map.volume().compact(), Error::Poisoned);
        map.evict_all()?;
        assert_eq!(contents(&map)?, identity(20));
        drop(map);

        let map = Map::with_store(store.clone())?;
        assert_eq!(contents(&map)?, identity(recovered));
        map.insert(50, 50)?;
        map.persist()?;
        assert_eq!(store.objects(), recovered as usize + 1);
    }
    Ok(())
}
