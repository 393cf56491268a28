//! The contract of `ObjectStore`, on each store, without faults.

use std::collections::BTreeSet;

use treefall_disk::SimDisk;
use treefall_engine::store::{
    Batch, FileOptions, FileStore, MemoryStore, Neighbours, OBJECT_BYTES_MAX, ObjectId,
    ObjectStore, RECORD_BYTES_MAX, Recovery,
};
use treefall_engine::{Error, Result};

use crate::copy::file::{ids, write};
use crate::store::SimStore;

/// Runs `case` on an empty store of each kind, which is open.
fn on_each(case: impl Fn(&dyn ObjectStore) -> Result<()>) {
    let directory = tempfile::tempdir().unwrap();
    let small = FileOptions::new().vfs(SimDisk::new()).segment_bytes(128);
    let small = small.block_bytes(32).page_bytes(32).journal_bytes(128);
    let stores: [(&str, &dyn ObjectStore); _] = [
        ("memory", &MemoryStore::new()),
        ("simulated", &SimStore::default()),
        ("real file", &FileStore::new(directory.path().join("f"))),
        ("simulated file", &FileStore::with_options("f", small)),
    ];
    for (name, store) in stores {
        println!("on the {name} store");
        assert_eq!(store.open().unwrap().record, None);
        case(store).unwrap();
    }
}

fn get(store: &dyn ObjectStore, id: ObjectId) -> Result<Option<Vec<u8>>> {
    let mut bytes = b"what the buffer held before".to_vec();
    match store.read(id, &mut bytes) {
        Err(Error::NoSuchObject(missing)) if missing == id => Ok(None),
        read => read.map(|()| Some(bytes)),
    }
}

/// A part of an object, and the object among its neighbours, are as it was written.
fn check_other_reads(store: &dyn ObjectStore, id: ObjectId, object: &[u8]) -> Result<()> {
    let (mut bytes, length) = (b"what the buffer held before".to_vec(), object.len());
    for part in [0..length, 0..0, length / 3..length / 2, length / 2..length] {
        store.read_part(id, part.clone(), &mut bytes)?;
        assert!(bytes == object[part]);
    }
    let past_the_end = store.read_part(id, 0..length + 1, &mut bytes);
    assert!(matches!(past_the_end, Err(Error::InvalidInput(_))));

    let mut neighbours = Neighbours::default();
    store.read_with_neighbours(id, &mut neighbours)?;
    assert!(neighbours.get(id) == Some(object));
    for other in ids(store)? {
        let read = get(store, other)?;
        assert!(
            neighbours
                .get(other)
                .is_none_or(|it| Some(it) == read.as_deref())
        );
    }
    Ok(())
}

fn commit(store: &dyn ObjectStore, record: &[u8], garbage: &[ObjectId]) -> Result<()> {
    store.barrier()?;
    store.publish(record, garbage)
}

fn reopen(store: &dyn ObjectStore) -> Result<Recovery> {
    store.close();
    store.open()
}

#[test]
fn a_store_is_claimed_until_it_is_closed() {
    on_each(|store| {
        assert!(matches!(store.open(), Err(Error::Locked)));
        assert!(!reopen(store)?.discarded_commit);
        Ok(())
    });
}

#[test]
fn objects_read_back_at_once_after_a_commit_and_after_reopening() {
    on_each(|store| {
        let lengths = [0, 1, 127, 128, 5000, 16_383, 16_384, 300_000];
        let objects =
            lengths.map(|length| Vec::from_iter((0..length).map(|at| (length + at % 251) as u8)));
        let written = objects.iter().map(|object| write(store, object));
        let written = written.collect::<Result<Vec<_>>>()?;
        let check = || {
            for (&id, object) in written.iter().zip(&objects) {
                assert!(get(store, id)?.as_ref() == Some(object));
                check_other_reads(store, id, object)?;
            }
            assert_eq!(ids(store)?, written);
            Ok(())
        };
        check()?;
        commit(store, b"record", &[])?;
        check()?;
        store.compact()?;
        check()?;
        assert_eq!(reopen(store)?.record.as_deref(), Some(&b"record"[..]));
        check()
    });
}

#[test]
fn a_run_is_written_as_its_objects_would_be() {
    on_each(|store| {
        assert_eq!(store.allocate_run(0)?, None);
        let run = store.allocate_run(100)?.expect("none of these declines");
        let objects: Batch = (0..100u8).map(|byte| vec![byte; byte.into()]).collect();
        let refused = store.write_run(run, &objects.iter().skip(1).collect());
        assert!(matches!(refused, Err(Error::InvalidInput(_))));
        assert_eq!(get(store, run.first())?, None);
        store.write_run(run, &objects)?;
        commit(store, b"", &[])?;
        assert_eq!(reopen(store)?.record, Some(Vec::new()));
        for (id, object) in run.iter().zip(objects.iter()) {
            assert_eq!(get(store, id)?.as_deref(), Some(object));
        }
        Ok(())
    });
}

#[test]
fn a_reserved_id_names_nothing_until_it_is_written_however_late() {
    on_each(|store| {
        let before = write(store, b"before")?;
        let (late, never) = (store.allocate()?, store.allocate()?);
        let after = write(store, b"after")?;
        commit(store, b"1", &[])?;
        store.compact()?;
        assert_eq!((get(store, late)?, get(store, never)?), (None, None));
        store.write(late, b"late")?;
        commit(store, b"2", &[])?;
        store.compact()?;
        reopen(store)?;
        assert_eq!(ids(store)?, [before, late, after]);
        assert_eq!(get(store, late)?.unwrap(), b"late");
        Ok(())
    });
}

#[test]
fn garbage_is_readable_until_it_is_deleted_and_its_id_never_returns() {
    on_each(|store| {
        let mut old = write(store, b"object")?;
        commit(store, b"first", &[])?;
        let mut seen = BTreeSet::from([old]);
        for round in 0..30 {
            let new = write(store, b"object")?;
            assert!(seen.insert(new), "{new} was handed out twice");
            commit(store, &[round], &[old])?;
            if round % 3 == 0 {
                store.compact()?;
            }
            assert!(get(store, old)?.is_some());
            store.delete(&[old, old])?;
            store.delete(&[old, ObjectId::new(9999, 7).unwrap()])?;
            assert_eq!((get(store, old)?, ids(store)?), (None, vec![new]));
            if round % 4 == 0 {
                assert_eq!(reopen(store)?.record, Some(vec![round]));
            }
            old = new;
        }
        Ok(())
    });
}

#[test]
fn an_abandoned_commit_can_be_written_again_or_deleted() {
    on_each(|store| {
        let (kept, dropped) = (write(store, &[1; 500])?, write(store, &[2; 500])?);
        store.abandon();
        store.delete(&[dropped])?;
        store.write(kept, &[1; 500])?;
        commit(store, b"record", &[])?;
        assert_eq!(ids(store)?, [kept]);
        reopen(store)?;
        assert_eq!(get(store, kept)?.unwrap(), [1; 500]);
        Ok(())
    });
}

#[test]
fn a_store_that_says_it_is_tidy_keeps_no_orphan() {
    on_each(|store| {
        let (kept, garbage) = (write(store, b"kept")?, write(store, b"garbage")?);
        commit(store, b"1", &[])?;
        commit(store, b"2", &[garbage])?;
        write(store, &[0; 500])?;
        store.barrier()?;
        if reopen(store)?.tidy {
            assert_eq!(ids(store)?, [kept]);
        }
        assert_eq!(get(store, kept)?.unwrap(), b"kept");
        Ok(())
    });
}

#[test]
fn the_largest_object_and_record_fit() {
    on_each(|store| {
        let (object, record) = (vec![1; OBJECT_BYTES_MAX], vec![2; RECORD_BYTES_MAX]);
        let id = write(store, &object)?;
        commit(store, &record, &[])?;
        assert!(reopen(store)?.record == Some(record));
        assert!(get(store, id)? == Some(object));
        Ok(())
    });
}
