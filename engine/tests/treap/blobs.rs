//! Objects that payloads own.

use treefall_engine::treap::{Edit, PersistentTreapMap};
use treefall_engine::{BlobId, Error, Result};

use crate::support::{Call, Failure, TestStore, assert_error, open};

type Albums = PersistentTreapMap<u32, Vec<BlobId>>;

/// A committed map in which key 1 owns a blob.
fn one_album() -> Result<(TestStore, Albums, BlobId)> {
    let store = TestStore::default();
    let map = Albums::with_store(store.clone())?;
    let blob = map.create_blob(b"dawn".to_vec())?;
    map.insert(1, vec![blob])?;
    map.persist()?;
    Ok((store, map, blob))
}

#[test]
fn an_owned_blob_survives_reopening_and_reclaiming() -> Result<()> {
    let (store, map, blob) = one_album()?;
    drop(map);
    let map = Albums::with_store(store)?;
    assert_eq!(map.volume().reclaim()?, 0);
    assert_eq!(map.get(&1)?, Some(vec![blob]));
    assert_eq!(map.read_blob(blob)?, b"dawn");
    Ok(())
}

#[test]
fn a_released_blob_lasts_until_the_next_commit() -> Result<()> {
    let (store, map, blob) = one_album()?;
    map.evict_all()?;
    map.insert(1, Vec::new())?;
    assert_eq!(map.read_blob(blob)?, b"dawn");
    map.persist()?;
    assert_error!(map.read_blob(blob), Error::NoSuchObject(_));
    assert_error!(map.insert(2, vec![blob]), Error::InvalidInput(_));
    assert_eq!(store.objects(), 1);
    Ok(())
}

#[test]
fn a_blob_released_before_it_was_written_is_freed_too() -> Result<()> {
    let (store, map, _) = one_album()?;
    let blob = map.create_blob(vec![0; 1000])?;
    map.insert(2, vec![blob])?;
    // This leaves the blob in the store, though no commit has it.
    store.fail(Call::Barrier, 0, Failure::NoSpace);
    assert_error!(map.persist(), Error::NoSpace);
    map.remove(&2)?;
    map.persist()?;
    assert_eq!(map.stats()?.dirty_bytes, 0);
    assert_error!(map.read_blob(blob), Error::NoSuchObject(_));
    assert_eq!(store.objects(), 2);
    Ok(())
}

#[test]
fn a_new_blob_waits_for_its_first_owner() -> Result<()> {
    let (store, map, _) = one_album()?;
    let [kept, trashed] = [map.create_blob(vec![1])?, map.create_blob(vec![2])?];
    map.persist()?;
    map.volume().reclaim()?;
    assert_eq!((store.objects(), map.stats()?.dirty_bytes), (2, 2));
    map.trash_blob(trashed)?;
    assert_error!(map.trash_blob(trashed), Error::InvalidInput(_));
    map.insert(2, vec![kept])?;
    map.persist()?;
    assert_eq!((store.objects(), map.stats()?.dirty_bytes), (4, 0));
    assert_eq!(map.read_blob(kept)?, [1]);
    Ok(())
}

#[test]
fn a_blob_moves_between_entries_within_a_commit() -> Result<()> {
    let (_, map, blob) = one_album()?;
    let blobs = map.remove(&1)?.unwrap();
    map.insert(2, blobs)?;
    map.persist()?;
    assert_eq!(map.read_blob(blob)?, b"dawn");
    map.volume().verify()
}

#[test]
fn a_blob_has_one_owner_which_is_a_payload_in_its_own_map() -> Result<()> {
    let (_, map, blob) = one_album()?;
    assert_error!(map.insert(2, vec![blob]), Error::InvalidInput(_));
    assert_error!(map.trash_blob(blob), Error::InvalidInput(_));
    let other: Albums = open(map.volume(), "other")?;
    assert_error!(
        other.insert(1, vec![map.create_blob(Vec::new())?]),
        Error::InvalidInput(_)
    );
    let by_blob = open(map.volume(), "by blob")?;
    assert_error!(
        by_blob.insert(by_blob.create_blob(Vec::new())?, ()),
        Error::InvalidInput(_)
    );

    map.insert(1, vec![blob, blob])?;
    map.persist()?;
    map.volume().verify()
}

#[test]
fn a_walks_trash_waits_for_a_durable_commit() -> Result<()> {
    let (store, map, blob) = one_album()?;
    let still_owned = map.in_order_mutate(|_| Ok::<_, Error>(Edit::keep().trash(blob)));
    assert_error!(still_owned, Error::InvalidInput(_));
    let trash = |map: &Albums| map.in_order_mutate(|_| Ok::<_, Error>(Edit::remove().trash(blob)));
    trash(&map)?;
    assert_error!(map.insert(2, vec![blob]), Error::InvalidInput(_));
    drop(map);

    let map = Albums::with_store(store.clone())?;
    assert_eq!(map.read_blob(blob)?, b"dawn");
    trash(&map)?;
    map.persist()?;
    assert_eq!(store.objects(), 0);
    Ok(())
}
