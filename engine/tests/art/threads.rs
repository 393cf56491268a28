//! Real threads. `loom-tests/` tries every schedule of a few operations; these try many operations.

use std::thread;

use treefall_engine::art::{Art, Batch, Durability, Options, Swap};
use treefall_engine::{Error, Result};

use crate::support::{Scratch, contents, names, number, path_key, race, stall, stored, tiny};

#[test]
fn a_scan_has_each_lasting_key_once_while_frames_spill_merge_and_are_evicted() {
    let (volume, art) = stored(tiny().memory_budget(8 << 10));
    let mut lasting = Vec::from_iter((0..900).step_by(9).map(path_key));
    lasting.sort();
    for key in &lasting {
        art.put(key, "lasting").unwrap();
    }
    let churn = |worker| {
        for round in 0..6 {
            for key in (1 + worker..900).step_by(9).map(path_key) {
                let present = Some(&[7; 30][..]);
                let (before, value) = [(None, present), (present, None)][round % 2];
                assert_eq!(
                    art.compare_and_swap(&key, before, value).unwrap(),
                    Swap::Done
                );
            }
        }
    };
    let scan = || {
        let mut found = names(art.range());
        assert!(found.is_sorted_by(|a, b| a < b));
        found.retain(|key| lasting.binary_search(key).is_ok());
        assert_eq!(found, lasting);
    };
    let get = || {
        lasting
            .iter()
            .for_each(|key| assert!(art.get(key).unwrap().is_some()))
    };
    race(4, churn, &[&scan, &get, &|| art.compact().unwrap()]);
    art.checkpoint().unwrap();
    assert_eq!(
        (names(art.range()), volume.reclaim().unwrap()),
        (lasting, 0)
    );
}

#[test]
fn no_increment_is_lost_to_another_or_to_a_checkpoint() -> Result<()> {
    for durability in [Durability::Synced, Durability::Buffered] {
        let scratch = Scratch::new();
        let art = scratch.open(tiny().durability(durability).log_bytes(8000))?;
        let increment = |_| {
            for key in (0..500).map(|step| path_key(step % 10)) {
                let mut seen = art.get(&key).unwrap();
                while let Swap::Refused(current) = {
                    let next = (number(seen.as_deref()) + 1).to_le_bytes();
                    art.compare_and_swap(&key, seen.as_deref(), Some(&next))
                        .unwrap()
                } {
                    seen = current;
                }
            }
        };
        race(
            4,
            increment,
            &[&|| art.checkpoint().unwrap(), &|| art.sync().unwrap()],
        );
        art.sync()?;
        let counts = contents(&scratch.copy().open(tiny())?).into_values();
        assert_eq!(
            Vec::from_iter(counts.map(|count| number(Some(&count)))),
            [200; 10]
        );
    }
    Ok(())
}

#[test]
fn no_reader_sees_part_of_a_batch_or_of_a_rename() {
    let art = Art::in_memory(tiny()).unwrap();
    let keys = Vec::from_iter((0..12).map(|number| format!("batch/{number:02}")));
    art.put("token/a", [0; 200]).unwrap();
    let write = |worker| {
        for round in 1..4000u32 {
            let mut batch = Batch::new();
            match worker {
                0 => keys
                    .iter()
                    .fold(&mut batch, |batch, key| batch.put(key, round.to_le_bytes())),
                _ if round % 2 == 1 => batch.rename("token/a", "token/a/z", false),
                _ => batch.rename("token/a/z", "token/a", false),
            };
            art.apply(&batch).unwrap();
        }
    };
    let get = || {
        let rounds = keys
            .iter()
            .map(|key| number(art.get(key).unwrap().as_deref()));
        assert!(rounds.is_sorted());
    };
    let list = || {
        assert_eq!(names(art.range().prefix("token/")).len(), 1);
        assert!(art.longest_prefix("token/a/z").unwrap().is_some());
    };
    race(2, write, &[&get, &list]);
}

#[test]
fn reads_go_on_while_a_writer_waits_for_the_disk() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny().memory_budget(16 << 10))?;
    for number in 0..500 {
        art.put(path_key(number), "old")?;
    }
    art.checkpoint()?;
    for (file, shown) in [("log", "old"), ("frames", "new")] {
        let (arrived, release) = stall(&scratch, file);
        thread::scope(|scope| {
            scope.spawn(|| match file {
                "log" => drop(art.put(path_key(7), "new").unwrap()),
                _ => art.checkpoint().unwrap(),
            });
            arrived.recv().unwrap();
            assert_eq!(art.get(path_key(7)).unwrap(), Some(shown.into()));
            assert_eq!(contents(&art).len(), 500);
            drop(release);
        });
    }
    Ok(())
}

#[test]
fn writers_that_wait_together_share_a_sync_and_its_failure() -> Result<()> {
    for fails in [false, true] {
        let scratch = Scratch::new();
        let art = scratch.open(Options::new())?;
        scratch.watch(move |_, call| match call {
            // This only gives the others time to queue.
            "sync" => {
                thread::sleep(std::time::Duration::from_millis(2));
                Ok(())
            }
            "write" if fails => Err(std::io::ErrorKind::StorageFull.into()),
            _ => Ok(()),
        });
        let write = |worker| {
            for step in 0..20 {
                let result = art.put(path_key(worker * 20 + step), "");
                assert!(matches!(
                    (fails, result),
                    (false, Ok(None)) | (true, Err(Error::NoSpace))
                ));
            }
        };
        race(8, write, &[]);
        assert!(art.stats()?.log_syncs < 160);
        let expected = if fails { 0 } else { 160 };
        assert_eq!(
            (art.len(), scratch.copy().open(tiny())?.len()),
            (expected, expected)
        );
    }
    Ok(())
}
