//! The limits, and misuse.

use treefall_engine::art::{Art, BATCH_BYTES_MAX, Batch, KEY_BYTES_MAX, Options, VALUE_BYTES_MAX};
use treefall_engine::treap::{self, PersistentTreapSet};
use treefall_engine::{Error, Result, Volume};

use crate::support::{Scratch, contents, stored, tiny};

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(result: Result<T>, cause: &str) {
    let error = result.unwrap_err();
    assert!(error.to_string().contains(cause), "{error}");
}

#[test]
fn the_longest_key_and_value_survive_the_log_and_a_checkpoint() -> Result<()> {
    let scratch = Scratch::new();
    let (key, value) = (vec![0; KEY_BYTES_MAX], vec![9; VALUE_BYTES_MAX]);
    let art = scratch.open(tiny())?;
    for key in [&key[..], &key[1..], &[]] {
        art.put(key, &value)?;
    }
    let written = contents(&art);
    drop(art);
    for _ in 0..2 {
        assert!(contents(&scratch.open(tiny())?) == written && written.len() == 3);
    }
    Ok(())
}

#[test]
fn a_batch_of_16_mib_is_one_record() -> Result<()> {
    let scratch = Scratch::new();
    let mut batch = Batch::new();
    for number in 0..256u32 {
        batch.put(number.to_be_bytes(), [number as u8; 64 << 10]);
    }
    scratch.open(Options::new())?.apply(&batch)?;
    let report = Art::verify(&scratch.path, Options::new())?;
    assert_eq!((report.keys, report.log_records), (256, 1));
    Ok(())
}

#[test]
fn what_is_beyond_a_limit_is_refused_before_anything_changes() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    art.put("a", "1")?;
    let before = (contents(&art), scratch.files());
    let (key, value) = (vec![0; KEY_BYTES_MAX + 1], vec![0; VALUE_BYTES_MAX + 1]);
    let too_long = "a key has 65537 bytes, and the limit is 65536";
    assert_refused(art.put(&key, ""), too_long);
    assert_refused(art.delete(&key), too_long);
    assert_refused(art.rename("a", &key, true), too_long);
    assert_refused(art.apply(Batch::new().delete("a").put(&key, "")), too_long);
    assert_refused(art.put("a", &value), "a value has 4194305 bytes");
    assert_refused(art.put_if_absent("b", &value), "a value has");
    assert_refused(art.compare_and_swap("b", None, Some(&value)), "a value has");

    let mut batch = Batch::new();
    for _ in 0..BATCH_BYTES_MAX / VALUE_BYTES_MAX {
        batch.put("b", &value[1..]);
    }
    assert_refused(art.apply(&batch), "a batch has");
    assert_eq!(art.get(&key)?, None);
    assert!((contents(&art), scratch.files()) == before);

    batch.clear();
    art.apply(batch.put("b", "2"))?;
    assert_eq!((batch.len(), art.len()), (1, 2));
    Ok(())
}

#[test]
fn unusable_settings_and_places_are_named() -> Result<()> {
    let scratch = Scratch::new();
    assert_refused(
        scratch.open(Options::new().frame_bytes(63)),
        "frame_bytes is 63",
    );
    assert_refused(
        Art::in_memory(Options::new().frame_bytes(usize::MAX)),
        "frame_bytes",
    );
    assert!(Art::open_read_only(&scratch.path).is_err() && !scratch.path.exists());

    std::fs::write(&scratch.path, "a file")?;
    assert_refused(Art::open(&scratch.path), "needs a directory");
    assert_eq!(std::fs::read(&scratch.path)?, b"a file");
    Ok(())
}

#[test]
fn a_writer_keeps_others_out_and_a_reader_changes_nothing() -> Result<()> {
    let scratch = Scratch::new();
    let art = Art::open(&scratch.path)?;
    for checkpoint in [false, true] {
        art.put("a", "1")?;
        if checkpoint {
            art.checkpoint()?;
        }
        assert!(matches!(Art::open(&scratch.path), Err(Error::Locked)));
        assert!(matches!(
            Art::open_read_only(&scratch.path),
            Err(Error::Locked)
        ));
    }
    art.put("b", "2")?;
    drop(art);

    let before = scratch.files();
    let readers = [
        Art::open_read_only(&scratch.path)?,
        Art::open_read_only(&scratch.path)?,
    ];
    assert_eq!(contents(&readers[0]).len(), 2);
    assert!(matches!(readers[1].put("c", "3"), Err(Error::ReadOnly)));
    assert!(matches!(readers[1].checkpoint(), Err(Error::ReadOnly)));
    assert!(matches!(readers[1].compact(), Err(Error::ReadOnly)));
    drop(readers);
    assert!(scratch.files() == before);

    let behind_the_log = Art::open_in(&Volume::open(scratch.frames())?, "art", Options::new());
    assert_refused(behind_the_log, "has a log");
    Ok(())
}

#[test]
fn on_a_volume_a_checkpoint_is_the_commit() -> Result<()> {
    let (volume, art) = stored(tiny());
    art.put("kept", "")?;
    art.sync()?;
    art.put("lost", "")?;
    assert!(matches!(
        Art::open_in(&volume, "art", tiny()),
        Err(Error::RootInUse(_))
    ));
    drop(art);
    let as_treap = PersistentTreapSet::<u8>::open_in(&volume, "art", treap::Options::new());
    assert_refused(as_treap, "is a radix tree");
    let art = Art::open_in(&volume, "art", tiny())?;
    assert_eq!(Vec::from_iter(contents(&art).into_keys()), [b"kept"]);
    Ok(())
}

#[test]
fn a_tree_in_a_writable_volume_cannot_be_opened_read_only() {
    let (volume, _) = crate::support::stored(Options::new());
    let file = treefall_engine::store::FileOptions::new().read_only(true);
    let opened = Art::open_in(&volume, "other", Options::new().file(file));
    assert!(matches!(opened, Err(Error::InvalidInput(_))));
}
