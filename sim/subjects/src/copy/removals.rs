//! Holds a treap that has filled a disk of a few segments to taking each removal.
//!
//! The check `full-disk` asks less, since it is for any engine: it lets removals be refused until one
//! commit has them all.

use treefall_core::Check;
use treefall_disk::SimDisk;
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::{Error, Result, Volume};

use super::Checked;
use super::file::StoreFile;

/// The two headers come before the first segment.
const HEADERS_BYTES: u64 = 8192;
/// A disk of the shortest segments would hold no commit at all.
const UNIT_BYTES_MIN: u64 = 512;
/// The sizes of the disks in segments, each with the size of its values in 64ths of a segment.
const DISKS: [(u64, u64); 7] = [(6, 1), (7, 1), (8, 1), (6, 4), (7, 4), (16, 40), (30, 144)];

pub(super) fn each_is_taken(file: &StoreFile) -> Checked {
    let unit_bytes = u64::from(file.sizes.segment).max(UNIT_BYTES_MIN);
    for (segments, share) in DISKS {
        let disk = SimDisk::new();
        disk.set_capacity(Some(HEADERS_BYTES + segments * unit_bytes));
        let file = StoreFile { disk, ..*file };
        let keys = fill(&open(&file)?, (unit_bytes * share / 64) as usize)?;
        let map = open(&file)?;
        for key in (0..keys).rev() {
            if let Err(error) = map.transaction(|map| map.remove(&key)) {
                let message = format!(
                    "expected a treap to remove key {key} of the {keys} that filled {segments} \
                     segments; found: {error}"
                );
                return Err(Check::FullDisk.fails("cannot delete", message).into());
            }
        }
    }
    Ok(())
}

fn open(file: &StoreFile) -> Result<PersistentTreapMap<u32, String>> {
    PersistentTreapMap::open_in(&Volume::with_store(file.store())?, "main", Options::new())
}

/// Commits the keys from 0 on until one is refused, and returns that one.
fn fill(map: &PersistentTreapMap<u32, String>, value_bytes: usize) -> Result<u32> {
    let mut key = 0;
    loop {
        match map.transaction(|map| map.insert(key, "v".repeat(value_bytes))) {
            Err(Error::NoSpace) => return Ok(key),
            result => result?,
        };
        key += 1;
    }
}
