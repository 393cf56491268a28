//! The stored format. A fixture is never changed: a new version of the format adds another.

use treefall_engine::Volume;
use treefall_engine::store::FileOptions;

use crate::support::{Contents, Scratch, commit, contents, small};

/// What [`write_history`] left in version 1: a table of several pages, garbage that a snapshot held
/// back, and a journal with each kind of commit and a seal.
const VERSION_1: &[u8] = include_bytes!("fixtures/store-v1.treefall");

/// 300 keys in version 2, whose manifest is in pieces. It is written only where a full disk has no
/// gap for the whole, which the simulator reaches (the probe `manifest-in-pieces`).
const VERSION_2: &[u8] = include_bytes!("fixtures/store-v2.treefall");

fn write_history(scratch: &Scratch) {
    let map = scratch.open(small().journal_bytes(1024)).unwrap();
    commit(&map, 0..200, 0);
    let _snapshot = map.snapshot().unwrap();
    commit(&map, (0..200).step_by(50), 1);
    map.volume().compact().unwrap();
    commit(&map, [200], 2);
    commit(&map, 100..130, 3);
    commit(&map, 0..100, 4);
}

fn history() -> Contents {
    let round = |key| match key {
        0..100 => 4,
        100..130 => 3,
        150 => 1,
        200 => 2,
        _ => 0,
    };
    let entry = |key| (key, format!("{key}@{}", round(key)));
    (0..=200).map(entry).collect()
}

#[test]
fn version_1_opens_verifies_and_takes_more_commits() {
    let written = Scratch::new();
    write_history(&written);
    for scratch in [Scratch::holding(VERSION_1), written] {
        let report = Volume::verify_file(&scratch.store(small())).unwrap();
        assert_eq!(report.file.usage.objects, 201);
        assert!(!report.file.discarded_commit && !report.file.header_needs_repair);

        let map = scratch.open(small()).unwrap();
        assert_eq!(contents(&map).unwrap(), history());
        commit(&map, 195..205, 5);
        map.volume().compact().unwrap();
        drop(map);
        let report = Volume::verify_file(&scratch.store(small())).unwrap();
        assert_eq!(report.roots["main"].entries(), 205);
    }
}

fn tiny() -> FileOptions {
    small().segment_bytes(256)
}

fn version(scratch: &Scratch) -> u8 {
    scratch.bytes()[8]
}

#[test]
fn version_2_opens_verifies_and_goes_back_to_version_1_once_there_is_room() {
    let scratch = Scratch::holding(VERSION_2);
    assert_eq!(version(&scratch), 2);
    let report = Volume::verify_file(&scratch.store(tiny())).unwrap();
    assert_eq!(report.file.usage.objects, 300);

    let map = scratch.open(tiny()).unwrap();
    let expected = (0..300).map(|key| (key, format!("{key}@0")));
    assert_eq!(contents(&map).unwrap(), expected.collect());
    commit(&map, 300..310, 1);
    map.volume().compact().unwrap();
    assert_eq!(version(&scratch), 1);
}
