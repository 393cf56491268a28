//! Each stated limit, at it and one past it.

use treefall_engine::store::{MemoryStore, RECORD_BYTES_MAX};
use treefall_engine::treap::PersistentTreapMap;
use treefall_engine::{Error, Persist, Result, Volume};

use crate::support::{Image, Map, assert_error, cold_map, open};

const BYTES_MAX: usize = 16 << 20;

#[test]
fn an_entry_takes_up_to_16_mib() -> Result<()> {
    let map = PersistentTreapMap::with_store(MemoryStore::new())?;
    // The key takes one byte, and the payload's length four.
    let fits = "x".repeat(BYTES_MAX - 5);
    map.insert(1u8, fits.clone())?;
    assert_error!(map.insert(1, format!("{fits}x")), Error::InvalidInput(cause) if cause.contains("16777216"));
    assert_error!(
        map.update(&1, |_| format!("{fits}x")),
        Error::InvalidInput(_)
    );
    map.persist()?;
    map.evict_all()?;
    assert!(map.get(&1)? == Some(fits));
    Ok(())
}

#[test]
fn a_blob_takes_up_to_16_mib() -> Result<()> {
    let map = PersistentTreapMap::with_store(MemoryStore::new())?;
    assert_error!(
        map.create_blob(vec![0; BYTES_MAX + 1]),
        Error::InvalidInput(_)
    );
    let blob = map.create_blob(vec![0; BYTES_MAX])?;
    map.insert((), blob)?;
    map.persist()?;
    assert_eq!(map.read_blob(blob)?.len(), BYTES_MAX);
    Ok(())
}

#[test]
fn the_most_roots_with_the_longest_names_fit_in_the_record() -> Result<()> {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone())?;
    assert_error!(
        open::<u32, u32>(&volume, &"n".repeat(256)),
        Error::InvalidInput(_)
    );
    let maps = (0..512).map(|n| open(&volume, &format!("{n:0255}")));
    let maps: Vec<Map> = maps.collect::<Result<_>>()?;
    assert_error!(open::<u32, u32>(&volume, "more"), Error::InvalidInput(cause) if cause.contains("512"));

    volume.persist(
        &maps
            .iter()
            .map(|map| map as &dyn Persist)
            .collect::<Vec<_>>(),
    )?;
    drop(maps);
    assert_error!(open::<u32, u32>(&volume, "more"), Error::InvalidInput(_));
    assert_eq!(volume.roots()?.len(), 512);
    drop(volume);
    // Ids, counts and outlines can each grow, by less than this in all.
    assert!(Image::of(&store)?.record.len() + 512 * 64 <= RECORD_BYTES_MAX);
    Ok(())
}

#[test]
fn a_store_and_a_root_each_have_one_writer() -> Result<()> {
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone())?;
    let map: Map = open(&volume, "root")?;
    assert_error!(open::<u32, u32>(&volume, "root"), Error::RootInUse(_));
    drop(volume);
    assert_error!(Volume::with_store(store.clone()), Error::Locked);
    drop(map);
    Volume::with_store(store).map(drop)
}

#[test]
fn a_percentile_ends_at_100() -> Result<()> {
    let map = cold_map(MemoryStore::new(), 1)?;
    map.get(&0)?;
    assert_error!(map.evict_oldest(101), Error::InvalidInput(_));
    assert_eq!(map.evict_oldest(100)?, 1);
    Ok(())
}
