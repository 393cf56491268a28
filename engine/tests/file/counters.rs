//! The store's counters, against its file and its calls.

use treefall_engine::treap::Options;
use treefall_engine::{Error, Volume};

use crate::support::{Io, Map, Scratch, commit, small};

#[test]
fn they_follow_the_file_the_journal_and_the_reads() {
    let scratch = Scratch::new();
    let options = || small().cache_bytes(1 << 20).page_bytes(256);
    let map = scratch.open(options()).unwrap();
    commit(&map, 0..20, 0);
    map.volume().compact().unwrap();
    assert_eq!(map.counters().log_bytes, 0);
    commit(&map, [20], 1);
    let before = map.counters().log_bytes;
    scratch.vfs.take();
    commit(&map, [21], 1);
    let calls = scratch.vfs.take();
    let Some(&[Io::Write { bytes, .. }, Io::Sync]) = calls.last_chunk() else {
        panic!("{calls:?}");
    };
    // A frame leaves a word after it for the seal.
    let logged = before + bytes as u64 + 8;
    assert_eq!(map.counters().log_bytes, logged);
    drop(map);

    let volume = Volume::with_store(scratch.store(options())).unwrap();
    assert_eq!(volume.counters().log_bytes, logged);
    assert_eq!(volume.counters().file_bytes, scratch.bytes().len() as u64);
    scratch.vfs.take();
    // Opening the map is the first pass, since it checks the order of its keys.
    let map = Map::open_in(&volume, "main", Options::new()).unwrap();
    for pass in 2..=3 {
        map.in_order_visit(|_| Ok::<_, Error>(())).unwrap();
        let counters = map.volume().counters();
        assert_eq!(counters.cache_hits + counters.cache_misses, 22 * pass);
    }
    // One read is of the table's one page.
    let (counters, reads) = (map.volume().counters(), scratch.vfs.take());
    assert_eq!(counters.cache_misses + 1, reads.len() as u64);
    assert!(counters.memory_bytes > 22 * 20);
}
