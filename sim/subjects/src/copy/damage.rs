//! Holds a store file to the table of damage in `docs/engines/file-store.md`.

use treefall_core::Check;
use treefall_engine::Error::{Corrupt, Foreign, InvalidInput, NewerFormat, Truncated};
use treefall_engine::Result;
use treefall_engine::store::{FileStore, ObjectStore};
use xxhash_rust::xxh3::xxh3_64;

use super::file::{StoreFile, commit, ids, read};
use super::{Checked, MARKERS, refused, spoil};

const HEADERS: [usize; 2] = [0, 4096];
const HEADER_BYTES: usize = 64;
const DATA_START: usize = 8192;

/// Opens `file` with `edit` made to it. If that is refused, the file must be as it was.
fn opening(file: &StoreFile, edit: impl FnOnce(&mut Vec<u8>)) -> Checked<Result<FileStore>> {
    let file = file.edited(edit)?;
    let (before, opened) = (file.bytes()?, file.open());
    let is_changed = opened.is_err() && file.bytes()? != before;
    Check::Errors.same("changing a file that is refused", false, is_changed)?;
    Ok(opened)
}

/// Gives the header at the start of `bytes` a true checksum.
fn seal(bytes: &mut [u8]) {
    let (covered, checksum) = bytes[..HEADER_BYTES].split_at_mut(HEADER_BYTES - 8);
    checksum.copy_from_slice(&xxh3_64(covered).to_le_bytes());
}

pub(super) fn headers(file: &StoreFile, store: &FileStore) -> Checked {
    commit(store, b"", b"")?;
    let objects = ids(store)?;
    for at in HEADERS {
        let damaged = file.edited(|it| it[at + objects.len() % HEADER_BYTES] ^= 1)?;
        let needs_repair = || damaged.store().verify().map(|it| it.header_needs_repair);
        let before = needs_repair()?;
        let found = ids(&damaged.open()?)?;
        Check::Durability.same_items("the objects under a damaged header", &objects, &found)?;
        let what = "a header's need of repair, before and after opening";
        Check::Invariants.same(what, [true, false], [before, needs_repair()?])?;

        let newer = opening(file, |it| {
            it[at + 8] = 3;
            seal(&mut it[at..]);
        });
        refused!("a later version", newer?, NewerFormat { .. })?;
    }
    let both = opening(file, |it| {
        (HEADERS.iter()).for_each(|at| it[at + objects.len() % HEADER_BYTES] ^= 1);
    });
    refused!("two damaged headers", both?, Corrupt(_))?;
    for length in [5, DATA_START, DATA_START + 1] {
        let foreign = opening(file, |it| *it = vec![b'?'; length]);
        refused!("another program's file", foreign?, Foreign)?;
    }
    let blanked = opening(file, |it| it[..DATA_START].fill(0));
    Ok(refused!("data with no header", blanked?, Foreign)?)
}

pub(super) fn truncation(file: &StoreFile, store: &FileStore) -> Checked {
    commit(store, MARKERS[0], b"")?;
    store.compact()?;
    for length in [5, 40, HEADER_BYTES, DATA_START, file.length()? as usize - 1] {
        let cut = opening(file, |it| it.truncate(length));
        refused!("a file that is cut short", cut?, Truncated(_))?;
    }
    let empty = file.edited(Vec::clear)?;
    let verified = empty.store().verify();
    refused!("verifying an empty file", verified, InvalidInput(_))?;
    Ok(Check::Durability.same_items("the objects of an empty file", &[], &ids(&empty.open()?)?)?)
}

/// A manifest begins with the segment size, the journal's offset and length, and the highest serial.
/// It ends with a page's last segment, and the bytes needed of that.
pub(super) fn manifest(file: &StoreFile, store: &FileStore) -> Checked {
    commit(store, MARKERS[0], b"")?;
    store.compact()?;
    let bytes = file.bytes()?;
    let word = |index: usize| u64::from_le_bytes(bytes.as_chunks().0[index]) as usize;
    let manifest = &bytes[word(3)..][..word(4)];
    let varints = Vec::from_iter(manifest.split_inclusive(|&byte| byte < 0x80));
    let forged = |index: usize, varint: &[u8]| {
        let mut varints = varints.clone();
        varints[index] = varint;
        let manifest = varints.concat();
        let extent = [
            bytes.len() as u64,
            manifest.len() as u64,
            xxh3_64(&manifest),
        ];
        file.edited(|it| {
            it.extend(manifest);
            for at in HEADERS {
                it[at + 24..][..24].copy_from_slice(extent.map(u64::to_le_bytes).as_flattened());
                seal(&mut it[at..]);
            }
        })
    };
    let last = varints.len() - 1;
    forged(0, varints[0])?.store().verify()?;
    for (what, index, varint) in [
        ("a segment of no size", 0, &[0][..]),
        ("a journal over the header", 1, &[0]),
        ("a segment beyond the file", last - 1, &[0xff, 0xff, 0x7f]),
        ("a byte after the manifest", last, &[1, 0]),
    ] {
        refused!(what, forged(index, varint)?.open(), Corrupt(_))?;
    }
    for (what, index) in [("ids above the highest", 3), ("a wrong summary", last)] {
        refused!(what, forged(index, &[0])?.store().verify(), Corrupt(_))?;
    }
    Ok(())
}

pub(super) fn commits(file: &StoreFile, store: &FileStore) -> Checked {
    let [earlier_record, record, object] = MARKERS;
    commit(store, b"", earlier_record)?;
    let earlier = ids(store)?;
    let id = commit(store, object, record)?;
    let opened = opening(file, |it| spoil(it, earlier_record))?;
    refused!("damage to an earlier commit", opened, Corrupt(_))?;

    for marker in [record, object] {
        let torn = file.edited(|it| spoil(it, marker))?.store();
        let verified = torn.verify()?.discarded_commit;
        let recovery = torn.open()?;
        let discarded = [verified, recovery.discarded_commit];
        Check::Durability.same("reporting a discarded commit", [true; 2], discarded)?;
        let found = recovery.record.as_deref();
        Check::Durability.same("the record before it", Some(earlier_record), found)?;
        Check::Durability.same_items("the objects before it", &earlier, &ids(&torn)?)?;
    }

    // Closing seals the last commit, whether it was made or recovered.
    let recovered = file.edited(|_| {})?;
    let (unsealed, reopened) = (file.bytes()?, recovered.open()?);
    for (file, store) in [(file, store), (&recovered, &reopened)] {
        store.close();
        let opened = opening(file, |it| spoil(it, record))?;
        refused!("damage to a sealed record", opened, Corrupt(_))?;
        let damaged = file.edited(|it| spoil(it, object))?;
        let verified = damaged.store().verify();
        refused!("verifying a damaged object", verified, Corrupt(_))?;
        refused!("reading it", read(&damaged.open()?, id), Corrupt(_))?;
    }
    let opened = opening(file, |it| {
        let seal = it
            .iter_mut()
            .zip(&unsealed)
            .find(|(now, was)| **now != **was);
        seal.into_iter().for_each(|(byte, _)| *byte ^= 1);
        spoil(it, object);
    });
    let what = "damage to an object and its seal";
    Ok(refused!(what, opened?, Corrupt(_))?)
}

/// A frame whose length is damaged looks torn, but for the frame that follows it.
pub(super) fn frame_length(file: &StoreFile, store: &FileStore) -> Checked {
    store.compact()?;
    store.close();
    let options = file.options().journal_bytes(4096).checkpoint_bytes(4096);
    let store = FileStore::with_options(file.path, options);
    store.open()?;
    // The first makes a journal, and the others only add a frame each.
    commit(&store, b"", b"")?;
    let before = file.bytes()?;
    commit(&store, b"", b"")?;
    commit(&store, b"", b"")?;
    let opened = opening(file, |it| {
        let length = it.iter_mut().zip(&before).find(|(now, was)| **now != **was);
        length.into_iter().for_each(|(byte, _)| *byte ^= 1);
    });
    Ok(refused!(
        "damage to the length of an earlier commit",
        opened?,
        Corrupt(_)
    )?)
}
