//! Holds a sound store file to what it promises and no engine depends on: its refusals, the rest of
//! `ObjectStore`'s contract, and its use of the disk.

use treefall_core::Check;
use treefall_engine::Error::{self, InvalidInput, Locked, NoSuchObject, ReadOnly};
use treefall_engine::store::{FileStore, ObjectId, ObjectStore, RECORD_BYTES_MAX};

use super::file::{StoreFile, commit, ids, read, write};
use super::{Checked, MARKERS, at_most, refused};

pub(super) fn misuse(file: &StoreFile, store: &FileStore) -> Checked {
    let opened = |options| {
        let store = FileStore::with_options(file.path, options);
        store.open().map(|_| store)
    };
    let read_only = || opened(file.options().read_only(true));
    refused!("opening a store twice", store.open(), Locked)?;
    refused!("a second writer", file.open(), Locked)?;
    refused!("a reader beside a writer", read_only(), Locked)?;
    let record = vec![0; RECORD_BYTES_MAX + 1];
    let what = "a long record";
    refused!(what, store.publish(&record, &[]), InvalidInput(_))?;
    let id = commit(store, b"", b"")?;
    refused!("writing an id twice", store.write(id, b""), NoSuchObject(_))?;
    store.close();
    refused!("reading a closed store", read(store, id), InvalidInput(_))?;
    for options in [
        file.options().segment_bytes(64),
        file.options().segment_bytes(1000),
        file.options().block_bytes(0),
    ] {
        refused!("a size out of range", opened(options), InvalidInput(_))?;
    }
    let readers = [read_only()?, read_only()?];
    refused!("a writer beside readers", file.open(), Locked)?;
    refused!("a reader's id", readers[0].allocate(), ReadOnly)?;
    refused!("a reader's commit", readers[1].publish(b"", &[]), ReadOnly)?;
    drop(readers);

    // After a `fork`, the other process may have put the journal's space to another use.
    let store = file.open()?;
    commit(&store, b"", b"")?;
    let reused = vec![0; file.length()? as usize];
    file.disk.write(file.path, &reused)?;
    store.close();
    Ok(Check::Durability.same_items("the other's file", &reused, &file.bytes()?)?)
}

/// Objects are read, listed and deleted before their commit, and the store counts them after it.
pub(super) fn staging(file: &StoreFile, store: &FileStore) -> Checked {
    let (mut expected, mut deleted) = (ids(store)?, Vec::new());
    let large = vec![7; file.sizes.segment.max(file.sizes.journal) as usize];
    for (index, object) in [&large, MARKERS[0], &large, MARKERS[1], MARKERS[2]]
        .into_iter()
        .enumerate()
    {
        let id = write(store, object)?;
        Check::Model.same_items("a staged object", object, &read(store, id)?)?;
        [&mut expected, &mut deleted][index / 2 % 2].push(id);
    }
    // One is committed, and one is only reserved.
    deleted.extend([expected.remove(0), store.allocate()?]);
    let holds_the_rest = |store: &FileStore| -> Checked {
        for &id in &deleted {
            refused!("reading a deleted object", read(store, id), NoSuchObject(_))?;
        }
        Ok(Check::Model.same_items("the objects listed", &expected, &ids(store)?)?)
    };
    store.delete(&deleted)?;
    holds_the_rest(store)?;
    store.publish(b"", &[])?;
    store.delete(&deleted)?;
    holds_the_rest(store)?;
    let (objects, usage) = (expected.len() as u64, store.usage());
    let usage = usage.map(|it| (it.objects, it.total_bytes));
    let what = "the objects and the bytes that the store counts";
    Check::Stats.same(what, Some((objects, file.length()?)), usage)?;

    store.compact()?;
    let usage = store.usage();
    store.close();
    Check::Stats.same("the usage verified", usage, Some(store.verify()?.usage))?;
    holds_the_rest(&file.open()?)
}

/// A checkpoint comes once `checkpoint_bytes` have changed, and not with each small commit.
pub(super) fn checkpoints(file: &StoreFile, store: &FileStore) -> Checked {
    const CHECKPOINT_BYTES: usize = 2048;
    store.compact()?;
    store.close();
    let options = file.options().journal_bytes(16 << 10);
    let options = options.checkpoint_bytes(CHECKPOINT_BYTES as u64);
    let store = FileStore::with_options(file.path, options);
    store.open()?;
    let generation = || file.bytes().map(|header| header[16]);
    let mut made = Vec::new();
    for bytes in [0, 1, 1, CHECKPOINT_BYTES, 1, 1] {
        let before = generation()?;
        commit(&store, &vec![0; bytes], b"")?;
        made.push(generation()? != before);
    }
    // A compacted file has no journal, so the first commit needs one.
    let expected = [true, false, false, false, true, false];
    let what = "which commits began with a checkpoint";
    Ok(Check::Space.same(what, &expected[..], &made)?)
}

/// What was read last needs no disk, and no more than `cache_bytes` does without one.
pub(super) fn cache(file: &StoreFile, store: &FileStore) -> Checked {
    const CACHE_BYTES: u64 = 8192;
    const OBJECT: [u8; 512] = [0; _];
    store.close();
    let options = file.options().cache_bytes(CACHE_BYTES).block_bytes(1);
    let store = FileStore::with_options(file.path, options);
    store.open()?;
    let ids = (0..64).map(|_| write(&store, &OBJECT));
    let ids = ids.collect::<Result<Vec<_>, _>>()?;
    store.publish(b"", &[])?;
    ids.iter().try_for_each(|&id| read(&store, id).map(drop))?;
    file.disk.halt_after(0);
    let cached = Vec::from_iter(ids.iter().filter(|&&id| read(&store, id).is_ok()));
    Check::Residency.same("the last object cached", ids.last(), cached.last().copied())?;
    let cached_bytes = (cached.len() * OBJECT.len()) as u64;
    let what = "the bytes cached";
    at_most(Check::Residency, what, CACHE_BYTES, cached_bytes)
}

/// A commit that fails gives back its room, and what is deleted on a full disk can be written again
/// with no call of `compact`, even if it lay among what is kept.
pub(super) fn full_disk(file: &StoreFile, store: &FileStore) -> Checked {
    const BATCH: usize = 8;
    commit(store, b"", b"")?;
    let (segment, before) = (u64::from(file.sizes.segment), file.length()?);
    let room = before.max(64 * segment).max(32 << 10);
    write(store, &vec![0; 2 * room as usize])?;
    store.abandon();
    let what = "the file's length after a commit is abandoned";
    at_most(Check::Space, what, before + room, file.length()?)?;

    file.disk.set_capacity(Some(file.length()? + room));
    let object = vec![0; (room / 512).max(128) as usize];
    let fill = || {
        let mut written = Vec::new();
        loop {
            let batch = (0..BATCH).map(|_| write(store, &object));
            let batch: Result<Vec<ObjectId>, _> = batch.collect();
            match batch.and_then(|batch| store.publish(b"", &[]).map(|()| batch)) {
                Ok(batch) => written.extend(batch),
                Err(Error::NoSpace) => break store.abandon(),
                Err(error) => return Err(error),
            }
        }
        Ok(written)
    };
    let written = fill()?;
    let unwanted = written.chunks(4).flat_map(|four| &four[1..]);
    let unwanted: Vec<_> = unwanted.copied().collect();
    for garbage in unwanted.chunks(4 * BATCH) {
        store.publish(b"", garbage)?;
        store.delete(garbage)?;
    }
    let lacking = unwanted.len().saturating_sub(fill()?.len());
    let allowed = unwanted.len() / 2 + BATCH;
    let what = "the deleted objects that cannot be written again";
    at_most(Check::FullDisk, what, allowed as u64, lacking as u64)
}
