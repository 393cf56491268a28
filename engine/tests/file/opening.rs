//! Creating, locking, and opening for reading.

use std::io::ErrorKind;

use treefall_engine::store::FileOptions;
use treefall_engine::treap::PersistentTreapSet;
use treefall_engine::{Error, Volume};

use crate::support::{Io, Map, Scratch, commit, contents, small};

#[test]
fn a_writer_keeps_everyone_out_and_readers_keep_out_writers() {
    let scratch = Scratch::new();
    let writer = Map::open(&scratch.path).unwrap();
    commit(&writer, [1], 0);
    assert!(matches!(Volume::open(&scratch.path), Err(Error::Locked)));
    let reader = Volume::open_read_only(&scratch.path);
    assert!(matches!(reader, Err(Error::Locked)));
    drop(writer);

    let readers = [(); 2].map(|()| Map::open_read_only(&scratch.path).unwrap());
    assert!(matches!(Volume::open(&scratch.path), Err(Error::Locked)));
    drop(readers);
    assert_eq!(Map::open(&scratch.path).unwrap().len(), 1);
}

#[test]
fn a_reader_changes_nothing_even_after_a_crash() {
    let scratch = Scratch::new();
    let writer = scratch.open(small()).unwrap();
    commit(&writer, 0..5, 0);
    let crashed = Scratch::holding(&scratch.bytes());

    let reader = crashed.open(small().read_only(true)).unwrap();
    assert_eq!(contents(&reader).unwrap(), contents(&writer).unwrap());
    let refusals = [reader.remove(&1).map(drop), reader.volume().compact()];
    assert!(matches!(
        refusals,
        [Err(Error::ReadOnly), Err(Error::ReadOnly)]
    ));
    drop(reader);
    let calls = crashed.vfs.take();
    assert!(calls.iter().all(|io| matches!(io, Io::Read { .. })));
}

#[test]
fn an_error_in_opening_names_the_path_and_creates_nothing() {
    let scratch = Scratch::new();
    let below = scratch.path.join("below");
    for opened in [Volume::open_read_only(&scratch.path), Volume::open(below)] {
        let Err(Error::Io(error)) = opened else {
            panic!("{opened:?}");
        };
        assert_eq!(error.kind(), ErrorKind::NotFound);
        assert!(error.to_string().contains(scratch.path.to_str().unwrap()));
    }
    assert!(!scratch.path.exists());
}

#[test]
fn a_file_with_no_bytes_is_a_new_store() {
    let scratch = Scratch::holding(b"");
    let set = PersistentTreapSet::open(&scratch.path).unwrap();
    set.insert('a').unwrap();
    set.persist().unwrap();
    drop(set);
    let set = PersistentTreapSet::<char>::open_read_only(&scratch.path).unwrap();
    assert!(set.contains(&'a').unwrap());
}

#[test]
fn a_size_out_of_range_is_named_before_anything_is_created() {
    let scratch = Scratch::new();
    let options = FileOptions::new;
    for (options, name) in [
        (options().segment_bytes(1000), "segment_bytes"),
        (options().segment_bytes(0), "segment_bytes"),
        (options().block_bytes(0), "block_bytes"),
        (options().page_bytes(0), "page_bytes"),
        (options().journal_bytes(u64::MAX), "journal_bytes"),
    ] {
        let refused = scratch.open(options);
        assert!(matches!(refused, Err(Error::InvalidInput(cause)) if cause.starts_with(name)));
    }
    assert!(!scratch.path.exists());
}

#[test]
fn sizes_may_change_from_one_opening_to_the_next() {
    let scratch = Scratch::new();
    let unbounded = small().checkpoint_bytes(u64::MAX).cache_bytes(u64::MAX);
    let least = small().block_bytes(1).page_bytes(1).journal_bytes(1);
    let sizes = [small(), FileOptions::new(), least.cache_bytes(0), unbounded];
    for (round, options) in (0..).zip(sizes) {
        let map = scratch.open(options).unwrap();
        commit(&map, round * 50..round * 50 + 100, round);
        map.volume().compact().unwrap();
    }
    let report = Volume::verify_file(&scratch.store(small())).unwrap();
    assert_eq!(report.roots["main"].entries(), 250);
}
