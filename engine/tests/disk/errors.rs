//! What a failed call says, and what it leaves.

use std::io::ErrorKind;

use treefall_engine::{Error, Result};

use crate::small_disk::SmallDisk;
use crate::support::{KINDS, Kind};

#[test]
fn each_error_names_its_call_and_its_path() {
    let common = [
        "open",
        "lock",
        "read the length",
        "read",
        "write",
        "resize",
        "allocate",
        "sync",
        "sync the directory",
    ];
    for kind in KINDS {
        let own = matches!(kind, Kind::Art(_)).then_some(["create", "rename"]);
        for call in common.into_iter().chain(own.into_iter().flatten()) {
            let disk = SmallDisk::new();
            disk.fail(Some((call, ErrorKind::TimedOut)));
            let lived = kind
                .open(&disk)
                .and_then(|store| store.put(1, 10).and(store.commit()));
            let Err(Error::Io(error)) = lived else {
                panic!("{kind:?}, {call}: {lived:?}");
            };
            let (text, path) = (error.to_string(), disk.path("store"));
            assert!(text.starts_with(&format!("cannot {call} ")), "{text}");
            assert!(text.contains(path.to_str().unwrap()), "{text}");
            assert_eq!(error.kind(), ErrorKind::TimedOut);
        }
    }
}

#[test]
fn a_commit_whose_write_failed_can_be_tried_again() -> Result<()> {
    for kind in KINDS {
        for how in [ErrorKind::FileTooLarge, ErrorKind::Other] {
            let disk = SmallDisk::new();
            let store = kind.open(&disk)?;
            store.put(1, 10).and(store.commit())?;
            disk.fail(Some(("write", how)));
            let put = store.put(2, 10);
            assert!(put.is_err() || matches!(store.commit(), Err(Error::Io(_))));
            disk.fail(None);
            put.or_else(|_| store.put(2, 10))?;
            store.commit()?;
            drop(store);
            assert_eq!(kind.open(&disk)?.keys()?, [1, 2], "{kind:?}");
        }
    }
    Ok(())
}

/// The failed write has left a whole frame, which nothing but a later commit makes void.
#[test]
fn a_failed_commit_does_not_come_back_after_one_that_changes_nothing() -> Result<()> {
    let disk = SmallDisk::new();
    let store = Kind::XTree.open(&disk)?;
    store.put(1, 10).and(store.commit())?;
    store.delete(1).and(store.commit())?;
    disk.fail(Some(("write", ErrorKind::FileTooLarge)));
    store.put(2, 10)?;
    assert!(store.commit().is_err());
    disk.fail(None);
    store.delete(2).and(store.commit())?;
    drop(store);
    assert_eq!(Kind::XTree.open(&disk)?.keys()?, []);
    Ok(())
}
