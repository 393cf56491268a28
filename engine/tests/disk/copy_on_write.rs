//! Where overwriting takes room, no reserve helps. Nothing may be lost, and the error says what to do.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use treefall_engine::art::Durability;
use treefall_engine::{Error, Result};

use crate::small_disk::{KIB, Rules, SmallDisk};
use crate::support::{ENGINES, Kind, Store};

/// Fills the disk, tries to remove, and checks the contents both before and after `make_room`.
pub fn loses_nothing(
    kind: Kind,
    disk: &SmallDisk,
    bytes: usize,
    reopens: bool,
    make_room: impl FnOnce(),
) -> Result<()> {
    let store = kind.open(disk)?;
    let mut keys = BTreeSet::from_iter(store.keys()?);
    let is_taken = |store: &Store, key, bytes| match store.transact(&[(key, bytes)]) {
        Err(Error::NoSpace) => Ok(false),
        result => result.map(|()| true),
    };
    let mut next = keys.len() as u32;
    store.commit()?;
    while is_taken(&store, next, Some(bytes))? {
        keys.insert(next);
        next += 1;
    }
    for key in 0..next.min(20) {
        if is_taken(&store, key, None)? {
            keys.remove(&key);
        }
    }
    let mut expected = Vec::from_iter(keys);
    assert_eq!(store.keys()?, expected, "{kind:?}");

    let store = if reopens {
        drop(store);
        match kind.open(disk) {
            Ok(_) | Err(Error::NoSpace) => {}
            Err(error) => return Err(error),
        }
        let read_only = disk.options().read_only(true);
        let found = kind.open_at(&disk.path("store"), read_only)?.keys()?;
        assert_eq!(found, expected, "{kind:?}, {bytes} bytes");
        make_room();
        kind.open(disk)?
    } else {
        make_room();
        store
    };
    store.transact(&[(next + 1, Some(bytes))])?;
    expected.push(next + 1);
    drop(store);
    assert_eq!(kind.open(disk)?.keys()?, expected, "{kind:?}");
    kind.verify(&disk.path("store"))
}

#[test]
fn a_disk_that_fills_at_any_write_loses_nothing_and_goes_on_once_there_is_room() -> Result<()> {
    for kind in ENGINES.into_iter().chain([Kind::Art(Durability::Written)]) {
        for step in 0..60 {
            let disk = SmallDisk::of(1700 * KIB + step * 28 * KIB, Rules::CopyOnWrite);
            let bytes = [3000, 30_000, 700][step as usize % 3];
            loses_nothing(kind, &disk, bytes, step % 4 > 0, || disk.resize(u64::MAX))?;
        }
    }
    Ok(())
}

/// The log grows by more than its record, so the record can be whole although the write failed.
/// Cutting it off again takes room too.
#[test]
fn a_write_that_the_log_refused_is_not_found_after_reopening() -> Result<()> {
    let kind = Kind::Art(Durability::Synced);
    for free_bytes in (0..40).map(|blocks| blocks * 4 * KIB) {
        let disk = SmallDisk::of(u64::MAX, Rules::CopyOnWrite);
        let store = kind.open(&disk)?;
        // The file of frames gets room for both writes, and the log for little more than the first.
        store.put(0, 10).and(store.put(1, 250_000))?;
        store.delete(1)?;
        disk.resize(disk.used_bytes() + free_bytes);
        let expected = match store.put(2, 20_000) {
            Err(Error::NoSpace) => vec![0],
            result => result.map(|()| vec![0, 2])?,
        };
        drop(store);
        disk.resize(u64::MAX);
        assert_eq!(kind.open(&disk)?.keys()?, expected, "{free_bytes} bytes");
    }
    Ok(())
}

#[test]
fn the_errors_of_a_full_disk_name_the_cause_and_the_remedy() -> Result<()> {
    let text = Error::NoSpace.to_string();
    for part in ["disk is full", "Free some room", "Btrfs", "read-only"] {
        assert!(text.contains(part), "{text}");
    }
    // Such a file system may find that it is full only when it writes the data out.
    for kind in ENGINES {
        let disk = SmallDisk::new();
        let store = kind.open(&disk)?;
        disk.fail(Some(("sync", ErrorKind::StorageFull)));
        let failed = store.transact(&[(1, Some(10))]);
        let Err(error @ Error::Io(_)) = failed else {
            panic!("{kind:?}: {failed:?}");
        };
        assert!(error.to_string().contains("free some room"), "{error}");
    }
    Ok(())
}
