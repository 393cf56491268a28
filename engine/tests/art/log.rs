//! The log: what each durability promises, failures, tears and damage.

use std::io::ErrorKind;

use treefall_engine::art::{Art, Batch, Durability, Options};
use treefall_engine::{Error, Result};

use crate::support::{Scratch, contents, names, path_key, tiny};

fn fail(scratch: &Scratch, file: &'static str, call: &'static str, kind: ErrorKind) {
    scratch.watch(move |name, this| match (name, this) == (file, call) {
        true => Err(kind.into()),
        false => Ok(()),
    });
}

fn keys_after_death(scratch: &Scratch) -> Vec<String> {
    names(scratch.copy().open(tiny()).unwrap().range())
}

#[test]
fn each_durability_writes_and_syncs_when_it_says() -> Result<()> {
    use Durability::*;
    for (durability, written, syncs) in [(Synced, 2, 2), (Written, 2, 0), (Buffered, 0, 0)] {
        let scratch = Scratch::new();
        let art = scratch.open(tiny().durability(durability))?;
        art.put("a", "1")?;
        art.put("b", "2")?;
        art.delete("absent")?;
        assert_eq!(
            (keys_after_death(&scratch).len(), art.stats()?.log_syncs),
            (written, syncs)
        );
        art.sync()?;
        assert_eq!(
            (keys_after_death(&scratch).len(), art.stats()?.log_syncs),
            (2, syncs.max(1))
        );
        art.put("c", "3")?;
        drop(art);
        assert_eq!(keys_after_death(&scratch), ["a", "b", "c"]);
    }
    Ok(())
}

#[test]
fn a_full_log_brings_a_checkpoint() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(Options::new().log_bytes(2000))?;
    for number in 0..300 {
        art.put(path_key(number), "value")?;
        assert!(std::fs::metadata(scratch.log())?.len() < 2500);
    }
    assert_eq!(keys_after_death(&scratch).len(), 300);
    Ok(())
}

#[test]
fn a_failed_append_is_not_seen_now_or_after_a_restart() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    art.put("a", "1")?;
    fail(&scratch, "log", "write", ErrorKind::StorageFull);
    assert!(matches!(art.put("b", "2"), Err(Error::NoSpace)));
    assert!(matches!(
        art.apply(Batch::new().delete("a").put("c", "3")),
        Err(Error::NoSpace)
    ));
    assert_eq!(names(art.range()), ["a"]);
    assert_eq!(keys_after_death(&scratch), ["a"]);

    scratch.watch(|_, _| Ok(()));
    art.put("d", "4")?;
    assert_eq!(keys_after_death(&scratch), ["a", "d"]);
    Ok(())
}

#[test]
fn buffered_writes_outlive_a_failure_to_write_them() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny().durability(Durability::Buffered))?;
    art.put("a", "1")?;
    fail(&scratch, "log", "write", ErrorKind::StorageFull);
    assert!(matches!(art.sync(), Err(Error::NoSpace)));
    art.rename("a", "b", false)?;
    scratch.watch(|_, _| Ok(()));
    art.sync()?;
    assert_eq!(keys_after_death(&scratch), ["b"]);
    Ok(())
}

#[test]
fn a_failed_sync_poisons_writes_and_leaves_reads() -> Result<()> {
    for file in ["log", "frames"] {
        let scratch = Scratch::new();
        let art = scratch.open(tiny())?;
        art.put("a", "1")?;
        fail(&scratch, file, "sync", ErrorKind::StorageFull);
        let failed = art.checkpoint().and_then(|()| art.put("b", "2"));
        let failed = failed.or_else(|error| {
            if file == "log" {
                art.put("b", "2")
            } else {
                Err(error)
            }
        });
        assert!(matches!(failed, Err(Error::Io(_))), "{file}: {failed:?}");
        scratch.watch(|_, _| Ok(()));
        assert!(matches!(art.put("c", "3"), Err(Error::Poisoned)));
        assert!(matches!(art.sync(), Err(Error::Poisoned)));
        assert!(matches!(art.checkpoint(), Err(Error::Poisoned)));
        assert_eq!(names(art.range()), ["a"]);
        drop(art);
        scratch.open(tiny())?.put("c", "3")?;
    }
    Ok(())
}

/// Three records, each synced before the next: a put, a rename, and a batch. Also where each ends.
fn three_records() -> ([Vec<u8>; 2], [usize; 4]) {
    let scratch = Scratch::new();
    let art = scratch
        .open(tiny().durability(Durability::Written))
        .unwrap();
    let end = |written: Result<()>| {
        written.and_then(|()| art.sync()).unwrap();
        scratch.files()[1].len()
    };
    let ends = [
        end(Ok(())),
        end(art.put("a", "1").map(drop)),
        end(art.rename("a", "b", false)),
        end(art.apply(Batch::new().put("c", "3").put("d", "4"))),
    ];
    (scratch.files(), ends)
}

const PREFIXES: [&[&str]; 4] = [&[], &["a"], &["b"], &["b", "c", "d"]];

#[test]
fn a_log_that_is_cut_anywhere_gives_whole_records_and_takes_more() -> Result<()> {
    let ([frames, log], ends) = three_records();
    for length in ends[0]..=log.len() {
        let scratch = Scratch::holding([&frames, &log[..length]]);
        let art = scratch.open(tiny())?;
        let whole = ends.iter().rposition(|&end| end <= length).unwrap();
        assert_eq!(names(art.range()), PREFIXES[whole]);
        // A record begins with a salted checksum, whose first byte can be a zero like any padding.
        let is_littered = log[ends[whole]..length].iter().any(|&byte| byte != 0);
        assert_eq!(art.discarded_commit(), is_littered);
        art.put("z", "")?;
        assert_eq!(
            keys_after_death(&scratch),
            [PREFIXES[whole], &["z"]].concat()
        );
    }
    Ok(())
}

#[test]
fn damage_is_an_error_unless_it_could_be_a_tear() {
    let ([frames, log], ends) = three_records();
    for place in 0..log.len() {
        let mut damaged = log.clone();
        damaged[place] ^= 1 << (place % 8);
        let scratch = Scratch::holding([&frames, &damaged]);
        match scratch.open(tiny()) {
            Ok(art) => {
                assert!(place >= ends[2] && art.discarded_commit(), "byte {place}");
                assert_eq!(names(art.range()), PREFIXES[2]);
            }
            Err(error) => {
                assert!(
                    place < ends[2] && error.is_corruption(),
                    "byte {place}: {error}"
                );
                assert!(
                    Art::verify(&scratch.path, tiny())
                        .unwrap_err()
                        .is_corruption()
                );
                assert!(scratch.files()[1] == damaged);
            }
        }
    }
}

#[test]
fn a_missing_file_or_a_stale_one_is_damage() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    art.put("a", "1")?;
    art.checkpoint()?;
    let [stale_frames, stale_log] = scratch.files();
    art.put("b", "2")?;
    art.checkpoint()?;
    let [frames, log] = scratch.files();

    for missing in [Scratch::log, Scratch::frames] {
        let copy = scratch.copy();
        std::fs::remove_file(missing(&copy))?;
        let error = copy.open(tiny()).unwrap_err();
        assert!(
            error.is_corruption() && error.to_string().contains("is missing"),
            "{error}"
        );
        assert!(!missing(&copy).exists());
    }
    let mismatched = Scratch::holding([&stale_frames, &log]);
    assert!(mismatched.open(tiny()).unwrap_err().is_corruption());
    assert!(mismatched.files() == [stale_frames, log]);
    assert_eq!(
        contents(&Scratch::holding([frames, stale_log]).open(tiny())?),
        contents(&art)
    );
    Ok(())
}

#[test]
fn a_missing_log_is_damage_before_the_first_checkpoint_too() -> Result<()> {
    let scratch = Scratch::new();
    scratch.open(tiny())?.put("a", "1")?;
    std::fs::remove_file(scratch.log())?;
    assert!(matches!(scratch.open(tiny()), Err(Error::Truncated(_))));
    Ok(())
}

#[test]
fn the_log_of_another_tree_is_refused_and_both_files_are_left_alone() -> Result<()> {
    for is_checkpointed in [false, true] {
        let [ours, theirs] = [(); 2].map(|()| Scratch::new());
        for scratch in [&ours, &theirs] {
            let art = scratch.open(tiny())?;
            art.put("a", "1")?;
            if is_checkpointed {
                art.checkpoint()?;
            }
            art.put("b", "2")?;
        }
        let ([frames, _], [_, log]) = (ours.files(), theirs.files());
        let mixed = Scratch::holding([&frames, &log]);
        let error = mixed.open(tiny()).unwrap_err();
        assert!(error.to_string().contains("different trees"), "{error}");
        assert!(mixed.files() == [frames, log]);
    }
    Ok(())
}

#[test]
fn two_logs_of_the_same_writes_cannot_stand_in_for_each_other() {
    let (([frames, mut log], ends), ([_, other], _)) = (three_records(), three_records());
    log[ends[2]..].copy_from_slice(&other[ends[2]..]);
    let art = Scratch::holding([frames, log]).open(tiny()).unwrap();
    assert_eq!(names(art.range()), PREFIXES[2]);
}
