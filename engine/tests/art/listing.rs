//! Listings, as an object store's clients use them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use treefall_engine::Result;
use treefall_engine::art::{Art, Options};

use crate::support::{Scratch, names, tiny};

fn sample() -> Art {
    let art = Art::in_memory(tiny()).unwrap();
    for key in [
        "a", "a/", "a/b", "a/c/1", "a/c/2", "a/c0", "a/d//x", "a0", "b/1",
    ] {
        art.put(key, key.repeat(10)).unwrap();
    }
    art
}

#[test]
fn a_delimiter_rolls_up_what_follows_the_prefix() {
    let list = |prefix| names(sample().range().prefix(prefix).delimiter(b'/'));
    assert_eq!(list(""), ["a", "a/", "a0", "b/"]);
    assert_eq!(list("a/"), ["a/", "a/b", "a/c/", "a/c0", "a/d/"]);
    assert_eq!(list("a/c"), ["a/c/", "a/c0"]);
    assert_eq!(list("a/d/"), ["a/d//"]);
    assert_eq!(list("c"), [""; 0]);
}

#[test]
fn the_last_name_of_a_page_starts_the_next() {
    let range = || sample().range().prefix("a/").delimiter(b'/');
    let all = names(range());
    for (place, name) in all.iter().enumerate() {
        assert_eq!(names(range().start_after(name)), all[place + 1..]);
        assert_eq!(names(range().start_at(name)), all[place..]);
    }
    assert_eq!(names(range().start_after("a/c/1")), ["a/c0", "a/d/"]);
}

#[test]
fn rolled_up_subtrees_are_not_read() -> Result<()> {
    let scratch = Scratch::new();
    let art = scratch.open(Options::new().frame_bytes(1024))?;
    for number in 0..4000 {
        art.put(format!("dir{}/{number:04}", number % 8), [0; 40])?;
    }
    art.checkpoint()?;
    drop(art);
    let art = scratch.open(Options::new())?;
    let reads = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&reads);
    scratch.watch(move |_, call| {
        counter.fetch_add(usize::from(call == "read"), Relaxed);
        Ok(())
    });
    assert_eq!(names(art.range().delimiter(b'/')).len(), 8);
    let for_listing = reads.swap(0, Relaxed);
    assert_eq!(names(art.range()).len(), 4000);
    let for_scan = reads.load(Relaxed);
    assert!(
        for_listing <= 8 && for_scan > 40,
        "{for_listing} and {for_scan} reads"
    );
    Ok(())
}

#[test]
fn a_listing_outlives_the_frames_that_it_was_in() -> Result<()> {
    let art = Art::in_memory(tiny())?;
    let key = |number: u32| format!("{number:04}");
    for number in 0..1000 {
        art.put(key(number), [0; 20])?;
    }
    let mut seen = Vec::new();
    for entry in art.range() {
        let name = entry?.name().to_vec();
        art.delete(&name)?;
        art.put([b"!", &name[..]].concat(), [0; 30])?;
        if seen.len() % 100 == 0 {
            art.compact()?;
        }
        seen.push(name);
    }
    assert!(
        seen.into_iter()
            .eq((0..1000).map(|number| key(number).into_bytes()))
    );
    Ok(())
}
