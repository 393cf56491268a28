//! A disk of 8 MiB, and the engines with their default settings.

use std::ops::Range;

use treefall_engine::art::{Art, Durability, Options};
use treefall_engine::store::FileOptions;
use treefall_engine::{Error, Result};

use crate::small_disk::SmallDisk;
use crate::support::{KINDS, Kind, Store};

/// Commits batches of new keys from `first` on until one is refused. Returns the keys committed.
fn fill(store: &Store, first: u32, batch: u32, bytes: usize) -> Range<u32> {
    for start in (first..).step_by(batch as usize) {
        let put = (start..start + batch).try_for_each(|key| store.put(key, bytes));
        match put.and_then(|()| store.commit()) {
            Ok(()) => {}
            Err(Error::NoSpace) => return first..start,
            Err(error) => panic!("{error}"),
        }
    }
    unreachable!("the disk is small")
}

fn delete(store: &Store, keys: &[u32], batch: usize) -> Result<()> {
    keys.chunks(batch).try_for_each(|keys| {
        keys.iter().try_for_each(|&key| store.delete(key))?;
        store.commit()
    })
}

#[test]
fn a_radix_tree_whose_log_took_half_of_the_disk_opens_again() -> Result<()> {
    let (disk, kind) = (SmallDisk::new(), Kind::Art(Durability::Synced));
    let store = kind.open(&disk)?;
    (0..4000).try_for_each(|key| store.put(key, 1000))?;
    drop(store);
    assert_eq!(kind.open(&disk)?.keys()?, Vec::from_iter(0..4000));
    Ok(())
}

#[test]
fn each_engine_fills_the_disk_and_finds_its_own_way_out() -> Result<()> {
    for kind in KINDS {
        for (batch, bytes) in [(50, 1000), (400, 60), (1, 100_000)] {
            let disk = SmallDisk::new();
            let filled = fill(&kind.open(&disk)?, 0, batch, bytes);
            disk.fill_up();
            let store = kind.open(&disk)?;
            let keys = store.keys()?;
            assert!(keys.starts_with(&Vec::from_iter(filled.clone())));
            assert!(keys.len() * (bytes + 40) > 2 << 20, "{kind:?}: {filled:?}");

            let (kept, deleted): (Vec<u32>, Vec<u32>) = keys.iter().partition(|&key| key % 2 == 0);
            let escaped = delete(&store, &deleted, batch as usize).and_then(|()| store.compact());
            escaped.unwrap_or_else(|error| panic!("{kind:?}, {bytes} bytes: {error}"));
            assert_eq!(store.keys()?, kept);
            let again = fill(&store, filled.end + batch, batch, bytes);
            assert!(
                again.len() > keys.len() / 4,
                "{kind:?}: {filled:?}, {again:?}"
            );
        }
    }
    Ok(())
}

#[test]
fn a_store_that_stays_open_and_never_compacts_reuses_what_it_deletes() -> Result<()> {
    for kind in KINDS {
        let disk = SmallDisk::new();
        let store = kind.open(&disk)?;
        let mut next = fill(&store, 0, 20, 1000).end + 20;
        for round in 0..3 {
            let keys = store.keys()?;
            let scattered = Vec::from_iter(keys.iter().copied().skip(round).step_by(3));
            delete(&store, &scattered, 40).unwrap_or_else(|error| panic!("{kind:?}: {error}"));
            let again = fill(&store, next, 20, 1000);
            assert!(again.len() > scattered.len() / 2, "{kind:?}: {again:?}");
            next = again.end + 20;
        }
    }
    Ok(())
}

#[test]
fn an_operation_that_does_not_fit_gives_back_what_it_took() -> Result<()> {
    for kind in KINDS {
        let disk = SmallDisk::new();
        let store = kind.open(&disk)?;
        (0..100).try_for_each(|key| store.put(key, 1000))?;
        store.commit()?;
        let before = disk.used_bytes();
        let refused = match &store {
            Store::Art(_) => store.put(100, 4 << 20),
            _ => (100..9000).try_for_each(|key| store.put(key, 1000)),
        };
        let refused = refused.and_then(|()| store.commit());
        assert!(
            matches!(refused, Err(Error::NoSpace)),
            "{kind:?}: {refused:?}"
        );
        assert!(
            disk.used_bytes() <= before,
            "{kind:?}: {before}, {}",
            disk.used_bytes()
        );
    }
    Ok(())
}

/// Version 1 stores may have a log for whose checkpoint no room was kept.
#[test]
fn a_log_too_large_for_a_checkpoint_is_carried_on_until_deletes_make_one_fit() -> Result<()> {
    let (roomy, disk) = (tempfile::tempdir()?, SmallDisk::new());
    let kind = Kind::Art(Durability::Written);
    let store = kind.open_at(roomy.path(), FileOptions::new())?;
    std::fs::create_dir(disk.path("store"))?;
    let copy = |name| std::fs::copy(roomy.path().join(name), disk.path("store").join(name));
    store.compact()?;
    copy("frames.treefall")?;
    (0..4000).try_for_each(|key| store.put(key, 1000))?;
    copy("log.treefall")?;

    let (before, other) = (disk.used_bytes(), disk.fill_up());
    assert_eq!(kind.open(&disk)?.keys()?.len(), 4000);
    std::fs::remove_file(other)?;
    let store = kind.open(&disk)?;
    assert!(
        disk.used_bytes() < before + 100,
        "{before}, {}",
        disk.used_bytes()
    );
    delete(&store, &Vec::from_iter(0..3000), 100)?;
    store.compact()?;
    (4000..5000).try_for_each(|key| store.put(key, 1000))?;
    drop(store);
    assert_eq!(Art::verify(disk.path("store"), Options::new())?.keys, 2000);
    Ok(())
}
