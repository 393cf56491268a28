//! Read-only views of one commit.

use treefall_engine::treap::{Edit, PersistentTreapMap};
use treefall_engine::{Error, Result};

use crate::support::{Map, TestStore, assert_error, cold_map, contents, identity, open};

fn fill(map: &Map, payload: u32) -> Result<()> {
    map.in_order_mutate(|_| Ok::<_, Error>(Edit::keep().payload(payload)))
}

#[test]
fn a_snapshot_shows_the_last_commit_and_holds_its_objects() -> Result<()> {
    let store = TestStore::default();
    let map = cold_map(store.clone(), 20)?;
    fill(&map, 1)?;
    let (older, twin) = (map.snapshot()?, map.snapshot()?);
    map.persist()?;
    let newer = map.snapshot()?;
    fill(&map, 2)?;
    map.persist()?;
    drop(twin);
    assert_eq!(map.volume().reclaim()?, 0);
    assert_eq!(contents(&older)?, identity(20));
    assert_eq!(contents(&older.snapshot()?)?, identity(20));
    older.volume().verify()?;
    assert_eq!(store.objects(), 60);

    drop(older);
    map.persist()?;
    assert_eq!(store.objects(), 40);
    assert_eq!(newer.last()?, Some((19, 1)));
    drop(newer);
    map.persist()?;
    assert_eq!(store.objects(), 20);
    Ok(())
}

#[test]
fn a_snapshot_refuses_every_write() -> Result<()> {
    let map = cold_map(TestStore::default(), 3)?;
    let snapshot = map.snapshot()?;
    assert_error!(snapshot.insert(9, 9), Error::ReadOnly);
    assert_error!(snapshot.remove(&0), Error::ReadOnly);
    assert_error!(fill(&snapshot, 1), Error::ReadOnly);
    assert_error!(snapshot.create_blob(Vec::new()), Error::ReadOnly);
    assert_error!(snapshot.persist(), Error::ReadOnly);
    assert_error!(map.volume().persist(&[&snapshot]), Error::ReadOnly);
    assert_error!(snapshot.volume().reclaim(), Error::ReadOnly);
    assert_error!(snapshot.volume().compact(), Error::ReadOnly);
    assert_error!(
        open::<u32, u32>(snapshot.volume(), "new"),
        Error::NoSuchRoot(_)
    );
    Ok(())
}

#[test]
fn a_snapshot_keeps_blobs_and_outlives_its_map() -> Result<()> {
    let map = PersistentTreapMap::with_store(TestStore::default())?;
    assert!(map.snapshot()?.is_empty());
    map.insert(1, map.create_blob(vec![7])?)?;
    map.persist()?;
    let snapshot = map.snapshot()?;
    map.remove(&1)?;
    map.persist()?;
    drop(map);
    assert_eq!(snapshot.read_blob(snapshot.get(&1)?.unwrap())?, [7]);
    Ok(())
}
