//! What a commit and an opening cost, and how space comes back.

use std::sync::atomic::{AtomicBool, Ordering};

use treefall_engine::Volume;
use treefall_engine::store::FileOptions;

use crate::support::{Io, Map, Scratch, commit, contents, small};

const KEYS: u32 = 4000;

/// The defaults, scaled down to a store of some 150 KiB.
fn scaled() -> FileOptions {
    FileOptions::new()
        .segment_bytes(4096)
        .block_bytes(256)
        .page_bytes(512)
        .journal_bytes(4096)
        .checkpoint_bytes(16 << 10)
}

/// Overwrites every key once, in scattered order, in 100 commits.
fn overwrite(map: &Map, round: u32) {
    let keys = Vec::from_iter((0..KEYS).map(|index| (index * 1237 + round * 31) % KEYS));
    for keys in keys.chunks(40) {
        commit(map, keys.iter().copied(), round);
    }
}

fn total_bytes(map: &Map) -> u64 {
    map.volume().usage().unwrap().total_bytes
}

#[test]
fn a_small_commit_is_one_write_and_one_sync_within_the_file() {
    let scratch = Scratch::new();
    let map = scratch.open(FileOptions::new()).unwrap();
    commit(&map, 0..1000, 0);
    let length = total_bytes(&map);
    for key in 0..50 {
        scratch.vfs.take();
        commit(&map, [key], 1);
        let calls = scratch.vfs.take();
        assert!(
            matches!(calls[..], [Io::Write { .. }, Io::Sync]),
            "{calls:?}"
        );
    }
    assert_eq!(scratch.bytes().len() as u64, length);
}

#[test]
fn opening_after_a_crash_reads_little_of_the_file() {
    let scratch = Scratch::new();
    let map = scratch.open(FileOptions::new()).unwrap();
    for key in 0..10_000 {
        map.insert(key, "x".repeat(1000)).unwrap();
    }
    map.persist().unwrap();
    commit(&map, [1], 1);
    let crashed = Scratch::holding(&scratch.bytes());
    assert_eq!(crashed.open(FileOptions::new()).unwrap().len(), 10_000);
    let read = crashed.vfs.take().into_iter().map(|io| match io {
        Io::Read { bytes } => bytes as u64,
        _ => 0,
    });
    assert!(read.sum::<u64>() < total_bytes(&map) / 20);
}

/// Two of them fill three quarters of a segment, and each commit writes a path of them again.
#[test]
fn a_file_of_large_values_is_little_longer_than_they_are() {
    const VALUE_BYTES: usize = 6250;
    let scratch = Scratch::new();
    let options = FileOptions::new()
        .segment_bytes(16 << 10)
        .checkpoint_bytes(256 << 10);
    let map = scratch.open(options).unwrap();
    let keys = Vec::from_iter((0..KEYS).map(|index| index * 1237 % KEYS));
    for keys in keys[..2000].chunks(4) {
        for &key in keys {
            map.insert(key, "x".repeat(VALUE_BYTES)).unwrap();
        }
        map.persist().unwrap();
    }
    let share = total_bytes(&map) as f64 / (2000 * VALUE_BYTES) as f64;
    assert!(share < 1.3, "{share}");
    drop(map);
    Volume::verify_file(&scratch.store(FileOptions::new())).unwrap();
}

#[test]
fn a_get_asks_the_store_once_for_the_nodes_of_one_block() {
    let scratch = Scratch::new();
    let map = scratch.open(FileOptions::new()).unwrap();
    commit(&map, 0..50, 0);
    map.set_memory_budget(0).unwrap();
    let before = map.volume().counters();
    for key in 0..50 {
        assert_eq!(map.get(&key).unwrap(), Some(format!("{key}@0")));
    }
    let after = map.volume().counters();
    // The block is cached once it has been read twice.
    let (hits, misses) = (
        after.cache_hits - before.cache_hits,
        after.cache_misses - before.cache_misses,
    );
    assert_eq!((hits, misses), (48, 2));
}

#[test]
fn overwriting_keeps_the_file_within_twice_its_compacted_size() {
    let scratch = Scratch::new();
    let map = scratch.open(scaled()).unwrap();
    (0..5).for_each(|round| overwrite(&map, round));
    let (before, expected) = (total_bytes(&map), contents(&map).unwrap());
    map.volume().compact().unwrap();
    let after = map.volume().usage().unwrap();
    assert!(before <= 2 * after.total_bytes, "{before} for {after:?}");
    assert!(after.free_bytes < after.total_bytes / 6, "{after:?}");
    assert_eq!(scratch.bytes().len() as u64, after.total_bytes);
    map.evict_all().unwrap();
    assert_eq!(contents(&map).unwrap(), expected);
    drop(map);
    let report = Volume::verify_file(&scratch.store(scaled())).unwrap();
    assert_eq!(report.file.usage, after);
}

#[test]
fn an_emptied_store_compacts_to_almost_nothing() {
    let scratch = Scratch::new();
    let map = scratch.open(FileOptions::new()).unwrap();
    commit(&map, 0..KEYS, 0);
    for key in 0..KEYS {
        map.remove(&key).unwrap();
    }
    map.persist().unwrap();
    map.volume().compact().unwrap();
    assert!(total_bytes(&map) < 8192 + 200, "{}", total_bytes(&map));
}

#[test]
fn objects_larger_than_a_segment_are_reused_and_compacted() {
    let scratch = Scratch::new();
    let map = scratch.open(scaled()).unwrap();
    let value = |key: u32, round: u32| "x".repeat(((key * 7 + round * 3) % 20 + 1) as usize * 1500);
    for round in 0..10 {
        for key in 0..20 {
            map.insert(key, value(key, round)).unwrap();
            map.persist().unwrap();
        }
    }
    let before = total_bytes(&map);
    map.volume().compact().unwrap();
    let after = map.volume().usage().unwrap();
    assert!(before < 3 * after.live_bytes, "{before} for {after:?}");
    assert!(after.total_bytes < after.live_bytes * 4 / 3, "{after:?}");
    map.evict_all().unwrap();
    let expected = (0..20).map(|key| (key, value(key, 9)));
    assert!(contents(&map).unwrap().into_iter().eq(expected));
}

#[test]
fn a_snapshot_reads_on_another_thread_while_its_objects_move() {
    let scratch = Scratch::new();
    let map = scratch.open(small()).unwrap();
    commit(&map, 0..200, 0);
    let (snapshot, expected) = (map.snapshot().unwrap(), contents(&map).unwrap());
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for round in 1..60 {
                commit(&map, (0..200).skip(round as usize % 7).step_by(7), round);
                if round % 10 == 0 {
                    map.volume().compact().unwrap();
                }
            }
        });
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                assert_eq!(contents(&snapshot).unwrap(), expected);
            }
        });
        let written = writer.join();
        done.store(true, Ordering::Relaxed);
        written.unwrap();
    });
    assert_eq!(contents(&snapshot).unwrap(), expected);

    // What the snapshot holds back is gone for whoever opens the file after a crash.
    let crashed = Scratch::holding(&scratch.bytes());
    let report = Volume::verify_file(&crashed.store(small())).unwrap();
    assert_eq!(report.file.usage.objects, 200);
}
