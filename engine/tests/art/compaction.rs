//! Writing to a tree while it is compacted.

use std::sync::{Mutex, mpsc};
use std::thread;
use std::time::Duration;

use treefall_engine::Result;
use treefall_engine::art::{Art, Durability, Options};
use treefall_engine::store::FileOptions;

use crate::support::{Scratch, contents, path_key, tiny};

/// It only turns a put that waits for ever into a failure.
const PATIENCE: Duration = Duration::from_secs(20);
const KEYS: u32 = 3000;

fn options() -> Options {
    Options::new()
        .frame_bytes(256)
        .durability(Durability::Written)
}

/// A tree with many frames to merge, none of which is in memory.
fn sparse(scratch: &Scratch) -> Result<Art> {
    let art = scratch.open(options())?;
    for value in [&[7; 100][..], &[]] {
        for number in 0..KEYS {
            art.put(path_key(number), value)?;
        }
    }
    art.checkpoint()?;
    drop(art);
    // With no cache in the store, each miss is a read of the file.
    scratch.open_with(options(), FileOptions::new().cache_bytes(0))
}

/// Compacts, and holds up each call to the file of frames that `chosen` picks until a put has
/// returned. Returns how many puts that took.
fn compact_with_puts(scratch: &Scratch, art: &Art, mut chosen: impl FnMut(&str) -> bool) -> u64 {
    let ((arrive, arrived), (release, released)) = (mpsc::channel(), mpsc::channel());
    let released = Mutex::new(released);
    scratch.watch(move |file, call| {
        if file == "frames" && thread::current().name() == Some("compactor") {
            let _ = arrive.send(call.to_owned());
            let _ = released.lock().unwrap().recv();
        }
        Ok(())
    });
    thread::scope(|scope| {
        let compact = || {
            let compacted = art.compact();
            scratch.watch(|_, _| Ok(()));
            compacted.unwrap();
        };
        let compactor = thread::Builder::new().name("compactor".to_owned());
        compactor.spawn_scoped(scope, compact).unwrap();
        let (release, mut puts) = (release, 0);
        for call in arrived {
            if chosen(&call) {
                let (done, is_done) = mpsc::channel();
                scope.spawn(move || done.send(art.put(format!("during/{puts}"), "").unwrap()));
                is_done
                    .recv_timeout(PATIENCE)
                    .expect("a put waits for the compaction");
                puts += 1;
            }
            release.send(()).unwrap();
        }
        puts
    })
}

fn assert_kept(scratch: &Scratch, art: &Art, puts: u64) {
    assert_eq!(art.len(), u64::from(KEYS) + puts);
    assert_eq!(
        contents(&scratch.copy().open(tiny()).unwrap()),
        contents(art)
    );
}

#[test]
fn puts_go_on_while_frames_are_merged_and_between_the_checkpoints() -> Result<()> {
    let scratch = Scratch::new();
    let art = sparse(&scratch)?;
    let frames = |art: &Art| {
        let frames = art.stats().unwrap().frames.into_iter();
        frames
            .filter(|frame| frame.path.starts_with(b"bucket"))
            .count()
    };
    let undisturbed = scratch.copy().open(options())?;
    let before = frames(&undisturbed);
    undisturbed.compact()?;
    let (mut misses, mut has_synced, mut stretches) = (0, false, 1);
    let puts = compact_with_puts(&scratch, &art, |call| {
        let is_loading = std::mem::replace(&mut misses, art.counters().cache_misses) < misses;
        has_synced |= call == "sync";
        stretches += u32::from(is_loading && std::mem::take(&mut has_synced));
        is_loading
    });
    assert!(
        puts > 20 && stretches > 1,
        "{puts} puts in {stretches} stretches"
    );
    // The new keys take room in the root, which may then hold one child fewer.
    assert!(frames(&art) <= frames(&undisturbed) + 1 && frames(&art) + 128 < before);
    assert_kept(&scratch, &art, puts);
    Ok(())
}

#[test]
fn a_put_goes_on_while_the_file_is_compacted() -> Result<()> {
    let scratch = Scratch::new();
    let art = sparse(&scratch)?;
    // After these there is nothing to merge or to checkpoint, so each sync is the store's own.
    art.compact()?;
    art.compact()?;
    let mut is_first = true;
    let puts = compact_with_puts(&scratch, &art, |call| {
        call == "sync" && std::mem::take(&mut is_first)
    });
    assert_eq!(puts, 1);
    assert_kept(&scratch, &art, puts);
    Ok(())
}
