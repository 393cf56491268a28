//! `Art::counters`, against the files and the calls that are made to them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use treefall_engine::Result;
use treefall_engine::art::{Art, Durability};

use crate::support::{Scratch, path_key, race, stall, tiny};

const LOG_HEADER_BYTES: usize = 40;

#[test]
fn the_sizes_are_those_of_the_files() -> Result<()> {
    let scratch = Scratch::new();
    let check = |art: &Art| {
        let ([frames, log], counters) = (scratch.files(), art.counters());
        assert_eq!(
            (counters.file_bytes, counters.log_bytes),
            (frames.len() as u64, (log.len() - LOG_HEADER_BYTES) as u64)
        );
    };
    let art = scratch.open(tiny().durability(Durability::Written).log_bytes(4000))?;
    for number in 0..300 {
        art.put(path_key(number), "value")?;
        check(&art);
    }
    art.compact()?;
    check(&art);
    art.put("in the log", "")?;
    drop(art);
    check(&Art::open_read_only(&scratch.path)?);
    Ok(())
}

#[test]
fn no_hit_is_lost_between_threads() -> Result<()> {
    let art = Art::in_memory(tiny())?;
    race(
        12,
        |_| (0..20_000).for_each(|_| assert_eq!(art.get("a").unwrap(), None)),
        &[],
    );
    let counters = art.counters();
    assert_eq!((counters.cache_hits, counters.cache_misses), (240_000, 0));
    Ok(())
}

#[test]
fn they_are_read_without_io_while_a_write_or_a_checkpoint_waits_for_the_disk() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(tiny())?;
    art.put("a", "1")?;
    for file in ["log", "frames"] {
        let (arrived, release) = stall(&scratch, file);
        thread::scope(|scope| {
            scope.spawn(|| match file {
                "log" => drop(art.put("a", "2").unwrap()),
                _ => art.checkpoint().unwrap(),
            });
            arrived.recv().unwrap();
            let calls = Arc::new(AtomicU64::new(0));
            let counted = Arc::clone(&calls);
            scratch.watch(move |_, _| Ok(_ = counted.fetch_add(1, SeqCst)));
            assert!(art.counters().log_bytes > 0);
            assert_eq!(calls.load(SeqCst), 0);
            drop(release);
        });
    }
    Ok(())
}
