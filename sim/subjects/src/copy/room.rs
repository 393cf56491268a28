//! Holds a store to what `docs/engines/file-store.md` says of its reserve and of its file's length.
//!
//! Those show only among hundreds of objects of chosen sizes, so each experiment makes its own file.

use treefall_core::Check;
use treefall_disk::SimDisk;
use treefall_engine::Result;
use treefall_engine::store::{FileOptions, FileStore, ObjectId, ObjectStore};

use super::file::write;
use super::{Checked, at_most};

const PATH: &str = "store";

fn open(disk: &SimDisk, segment_bytes: u64) -> Result<FileStore> {
    let options = FileOptions::new().vfs(disk.clone()).block_bytes(1);
    let options = options.segment_bytes(segment_bytes).journal_bytes(1);
    let store = FileStore::with_options(PATH, options.checkpoint_bytes(8 * segment_bytes));
    store.open().map(|_| store)
}

/// Commits `count` new objects of `bytes` each, and frees `garbage`.
fn replace(
    store: &FileStore,
    garbage: &[ObjectId],
    count: usize,
    bytes: usize,
) -> Result<Vec<ObjectId>> {
    let written = (0..count).map(|_| write(store, &vec![0; bytes]));
    let written = written.collect::<Result<_>>()?;
    store.publish(b"", garbage)?;
    store.delete(garbage).map(|()| written)
}

/// On a full disk there is room to write the largest objects again, as a removal may have to. That
/// holds among many small ones, and after more large ones have gone than a writer remembers.
pub(super) fn reserve() -> Checked {
    const LARGEST: usize = 6;
    const LARGEST_BYTES: usize = 2000;
    let disk = SimDisk::new();
    let store = open(&disk, 256)?;
    replace(&store, &[], 500, 1)?;
    replace(&store, &[], 40, 20)?;
    let passing = replace(&store, &[], 128, LARGEST_BYTES + 1)?;
    let largest = replace(&store, &[], LARGEST, LARGEST_BYTES)?;
    replace(&store, &passing, 0, 0)?;
    store.compact()?;
    replace(&store, &[], 1, 1)?;
    disk.set_capacity(Some(disk.used_bytes()));
    match replace(&store, &largest, LARGEST, LARGEST_BYTES) {
        Ok(_) => Ok(()),
        Err(error) => {
            let message = format!("expected room to copy the largest objects; found: {error}");
            Err(Check::FullDisk.fails("reserve too small", message).into())
        }
    }
}

/// Objects that are replaced here and there leave a file not much longer than they are. Small ones are
/// compacted for that, and large ones have segments to themselves.
pub(super) fn length() -> Checked {
    // How many objects, their size, and the file's length in percent of theirs at most. The
    // reserve is a large part of files as small as these.
    for (count, bytes, percent) in [(1600, 200, 260), (400, 1400, 170)] {
        const BATCH: usize = 20;
        let disk = SimDisk::new();
        let store = open(&disk, 4096)?;
        let mut objects = Vec::new();
        for _ in 0..count / BATCH {
            objects.extend(replace(&store, &[], BATCH, bytes)?);
        }
        for round in 0..count / 8 {
            let chosen = (0..BATCH).map(|index| (round * BATCH + index).pow(2) * 7 / 3);
            let garbage = Vec::from_iter(chosen.map(|it| objects.swap_remove(it % objects.len())));
            objects.extend(replace(&store, &garbage, BATCH, bytes)?);
        }
        let found = disk.metadata(PATH)?.len() * 100 / (count * bytes) as u64;
        let what =
            format!("the length of a file of objects of {bytes} bytes, in percent of theirs");
        at_most(Check::Space, &what, percent, found)?;
    }
    Ok(())
}
