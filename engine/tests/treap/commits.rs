//! What a commit writes and frees.

use treefall_engine::store::{MemoryStore, ObjectStore};
use treefall_engine::{Error, Result, Volume};

use crate::support::{
    Call, Failure, Image, Map, TestStore, assert_error, cold_map, contents, identity, open,
};

#[test]
fn single_writes_store_the_same_bytes_as_a_batch() -> Result<()> {
    let [batched, single] = [TestStore::default(), TestStore::refusing_runs()];
    for store in [&batched, &single] {
        let map = cold_map(store.clone(), 100)?;
        for key in (0..100).step_by(7) {
            map.remove(&key)?;
        }
        map.persist()?;
    }
    assert_eq!(
        (
            batched.count(Call::AllocateRun),
            batched.count(Call::Allocate)
        ),
        (2, 0)
    );
    assert_eq!(single.count(Call::Allocate), single.count(Call::Write));
    assert_eq!(Image::of(&batched.inner)?, Image::of(&single.inner)?);
    Ok(())
}

#[test]
fn a_commit_writes_the_changed_path_and_nothing_else() -> Result<()> {
    let store = TestStore::default();
    let map = cold_map(store.clone(), 100)?;
    let mut depth = 0;
    map.search(&42, |_| {
        depth += 1;
        Ok::<_, Error>(())
    })?;
    map.remove(&1000)?;
    map.persist()?;
    assert_eq!(
        (store.count(Call::Write), store.count(Call::Publish)),
        (100, 1)
    );
    map.insert(42, 0)?;
    map.persist()?;
    assert_eq!(
        (store.count(Call::Write), store.objects()),
        (100 + depth, 100)
    );
    Ok(())
}

#[test]
fn a_commit_takes_the_maps_that_it_is_given_in_one_publish() -> Result<()> {
    let store = TestStore::default();
    let volume = Volume::with_store(store.clone())?;
    let [a, b, left_out]: [Map; 3] = ["a", "b", "c"].map(|name| open(&volume, name).unwrap());
    for map in [&a, &b, &left_out] {
        map.insert(0, 0)?;
    }
    let stranger = Map::with_store(MemoryStore::new())?;
    assert_error!(volume.persist(&[&a, &stranger]), Error::InvalidInput(_));
    volume.persist(&[&b, &a, &b])?;
    assert_eq!(store.count(Call::Publish), 1);
    let roots = volume.roots()?;
    assert!(roots.keys().eq(["a", "b"]));
    assert!(roots.values().all(|root| root.entries() == 1));
    Ok(())
}

#[test]
fn a_failed_delete_fails_no_commit_and_is_tried_again() -> Result<()> {
    let store = TestStore::default();
    let map = cold_map(store.clone(), 10)?;
    map.insert(3, 0)?;
    store.fail(Call::Delete, 0, Failure::Io);
    map.persist()?;
    assert!(store.objects() > 10);
    map.persist()?;
    assert_eq!(store.objects(), 10);
    Ok(())
}

#[test]
fn orphans_are_reclaimed_on_request_and_on_opening() -> Result<()> {
    let store = TestStore::default();
    let leave_orphan = || store.write(store.allocate()?, b"torn");
    let map = cold_map(store.clone(), 10)?;
    leave_orphan()?;
    assert_eq!((map.volume().reclaim()?, store.objects()), (1, 10));
    leave_orphan()?;
    drop(map);
    assert_eq!(contents(&Map::with_store(store.clone())?)?, identity(10));
    assert_eq!(store.objects(), 10);
    Ok(())
}
