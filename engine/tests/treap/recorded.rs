//! What it costs to record types, and the objects that hold those too large for the record.

use proptest::prelude::*;
use proptest::sample::Index;
use treefall_engine::store::MemoryStore;
use treefall_engine::{Error, Persist, Result, Volume};

use crate::format::seal_object;
use crate::support::{
    Call, Failure, Image, TestStore, assert_differs, assert_error, open, read, seeded, types, write,
};

types! {
    #[derive(Default)]
    struct Large<T> { a_field_with_a_long_name: Vec<Option<Large<T>>>, and_another_like_it: T }
}

#[test]
fn roots_share_one_object_that_is_written_once_and_freed_with_the_last() -> Result<()> {
    let store = TestStore::default();
    let volume = Volume::with_store(store.clone())?;
    write(&volume, 1, Large::<u16>::default())?;
    open::<u8, Large<u16>>(&volume, "other")?.persist()?;
    assert_eq!((store.objects(), store.count(Call::Write)), (2, 2));
    write(&volume, 1, Large::<u16>::default())?;
    // Opening reads the one node, and so does the write. Neither reads the types.
    assert_eq!((store.count(Call::Read), store.count(Call::Write)), (2, 3));

    write(&volume, 1, Large::<u32>::default())?;
    assert_eq!((volume.reclaim()?, store.objects()), (0, 3));
    let snapshot = volume.snapshot()?;
    open::<u8, u8>(&volume, "other")?.persist()?;
    write(&volume, 1, Large::<u64>::default())?;
    assert_differs(read::<Large<u16>>(&snapshot), "u32 was stored");
    drop(snapshot);
    assert_eq!((volume.reclaim()?, store.objects()), (0, 2));
    Ok(())
}

#[test]
fn a_commit_that_fails_leaks_no_types_and_can_be_tried_again() -> Result<()> {
    for (call, passed) in [(Call::Write, 1), (Call::Publish, 0)] {
        let store = TestStore::default();
        let volume = Volume::with_store(store.clone())?;
        write(&volume, 1, Large::<u16>::default())?;
        let map = open(&volume, "root")?;
        map.insert(1u8, Large::<u32>::default())?;
        store.fail(call, passed, Failure::NoSpace);
        assert_error!(map.persist(), Error::NoSpace);
        assert!(read::<Large<u16>>(&volume.snapshot()?).is_ok());
        map.persist()?;
        assert_eq!(store.objects(), 2);
        assert_differs(read::<Large<u16>>(&volume.snapshot()?), "u32 was stored");
    }
    Ok(())
}

#[test]
fn the_record_of_many_roots_is_no_larger_for_their_types() -> Result<()> {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone())?;
    let maps = (0..512).map(|n| open::<u8, Large<u8>>(&volume, &format!("{n:03}")));
    let maps = maps.collect::<Result<Vec<_>>>()?;
    volume.persist(&Vec::from_iter(maps.iter().map(|map| map as &dyn Persist)))?;
    drop((maps, volume));
    // Version 1 took 14 bytes or more for each such root.
    assert!(Image::of(&store)?.record.len() < 512 * 14);
    Ok(())
}

/// The second of its objects holds the types.
fn image() -> Result<Image> {
    let store = MemoryStore::new();
    write(
        &Volume::with_store(store.clone())?,
        1,
        Large::<u16>::default(),
    )?;
    Image::of(&store)
}

#[test]
fn damaged_types_are_reported_and_unchanged_types_still_read() -> Result<()> {
    let mut image = image()?;
    image.objects[1].1[9] ^= 1;
    let volume = Volume::with_store(image.to_store()?)?;
    assert_error!(volume.verify(), Error::Corrupt(_));
    assert_error!(read::<Large<u32>>(&volume), Error::Corrupt(_));
    assert_eq!(read::<Large<u16>>(&volume)?, Large::default());
    Ok(())
}

proptest! {
    #![proptest_config(seeded(1024))]

    #[test]
    fn types_with_a_forged_checksum_cause_no_panic(at: Index, byte in 0..24u8) {
        let mut image = image()?;
        let (id, bytes) = &mut image.objects[1];
        *at.get_mut(bytes) = byte;
        seal_object(*id, bytes);
        let error = read::<Large<u32>>(&Volume::with_store(image.to_store()?)?).err();
        prop_assert!(error.is_none_or(|it| it.is_corruption() || matches!(it, Error::WrongType(_))));
    }
}
