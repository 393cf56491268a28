//! A store that is opened again on XFS, where asking for room that a file has already takes as much.

use treefall_engine::Result;

use crate::small_disk::{MIB, Rules, SmallDisk};
use crate::support::{KINDS, Kind};

/// Writes `megabytes`, and after reopening a tenth more.
pub fn grows_after_reopening(kind: Kind, disk: &SmallDisk, megabytes: u32) -> Result<()> {
    let (first, all) = (megabytes * 500, megabytes * 550);
    for keys in [0..first, first..all] {
        let store = kind.open(disk)?;
        for key in keys {
            store.put(key, 2000)?;
            if key % 50 == 49 {
                store.commit()?;
            }
        }
    }
    assert_eq!(kind.open(disk)?.keys()?, Vec::from_iter(0..all), "{kind:?}");
    Ok(())
}

#[test]
fn a_store_that_is_longer_than_the_free_room_grows_after_reopening() {
    for kind in KINDS {
        let disk = SmallDisk::of(30 * MIB, Rules::Xfs);
        grows_after_reopening(kind, &disk, 14).unwrap_or_else(|error| panic!("{kind:?}: {error}"));
    }
}
