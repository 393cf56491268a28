//! Gets in a tree that is far larger than its budget.

use treefall_engine::Result;
use treefall_engine::art::{Art, Durability, Options};
use treefall_engine::store::FileOptions;

use crate::support::{Scratch, path_key};

const KEYS: u32 = 6000;
const BUDGET: u64 = 100_000;

fn open(scratch: &Scratch, budget: u64) -> Result<Art> {
    let options = Options::new().frame_bytes(16 << 10).memory_budget(budget);
    let file = FileOptions::new().cache_bytes(16 << 10);
    scratch.open_with(options.durability(Durability::Buffered), file)
}

fn value(number: u32) -> Vec<u8> {
    format!("<value {number:05}>").repeat(12).into()
}

/// Each key once, in no order.
fn get_all(art: &Art) -> Result<()> {
    for number in (0..KEYS).map(|index| index * 1237 % KEYS) {
        assert_eq!(art.get(path_key(number))?, Some(value(number)));
    }
    Ok(())
}

/// A tree of some 1 MB that has been read through, so that it has the outlines of its frames.
fn outlined(scratch: &Scratch) -> Result<Art> {
    let art = open(scratch, u64::MAX)?;
    for number in 0..KEYS {
        art.put(path_key(number), value(number))?;
    }
    art.compact()?;
    drop(art);
    let art = open(scratch, BUDGET)?;
    get_all(&art).map(|()| art)
}

#[test]
fn they_are_right_about_keys_that_are_absent_and_keep_to_the_budget() -> Result<()> {
    let scratch = Scratch::new();
    let art = outlined(&scratch)?;
    for key in (0..KEYS).map(|index| path_key(index * 1237 % KEYS)) {
        for absent in [
            &key[..key.len() - 1],
            &format!("{key}0"),
            &key.replace("file", "fila"),
        ] {
            assert_eq!(art.get(absent)?, None);
        }
    }
    get_all(&art)?;
    // The root frame comes on top.
    assert!(art.counters().memory_bytes <= BUDGET + (17 << 10));
    Ok(())
}

/// The most misses that a hundred gets of one key have, of some keys.
fn misses_until_resident(art: &Art) -> Result<u64> {
    let mut most = 0;
    for number in 0..3 {
        let before = art.counters().cache_misses;
        (0..100).try_for_each(|_| art.get(path_key(number)).map(drop))?;
        most = most.max(art.counters().cache_misses - before);
    }
    Ok(most)
}

#[test]
fn a_frame_that_is_asked_for_often_comes_to_stay_in_memory() -> Result<()> {
    let scratch = Scratch::new();
    let misses = misses_until_resident(&outlined(&scratch)?)?;
    // More misses than frames on the way show that outlines have answered first.
    assert!((8..=50).contains(&misses), "{misses}");
    Ok(())
}

#[test]
fn outlines_that_no_get_uses_give_their_room_back_to_frames() -> Result<()> {
    let scratch = Scratch::new();
    let art = outlined(&scratch)?;
    for _ in 0..30 {
        assert_eq!(art.range().into_iter().count(), KEYS as usize);
    }
    let misses = misses_until_resident(&art)?;
    assert!(misses < 8, "{misses}");
    Ok(())
}

#[test]
fn a_write_is_seen_whatever_outlines_there_were() -> Result<()> {
    let scratch = Scratch::new();
    let art = outlined(&scratch)?;
    for number in 0..93 {
        art.put(path_key(number), "new")?;
        assert_eq!(art.get(path_key(number))?.unwrap(), b"new");
    }
    // Now the frames are clean, and can be evicted.
    art.checkpoint()?;
    for number in (0..KEYS).chain(0..93) {
        let expected = if number < 93 {
            b"new".into()
        } else {
            value(number)
        };
        assert_eq!(art.get(path_key(number))?, Some(expected));
    }
    Ok(())
}

#[test]
fn damage_that_comes_after_the_outline_is_an_error_and_no_value() -> Result<()> {
    let scratch = Scratch::new();
    let art = outlined(&scratch)?;
    let [mut frames, _] = scratch.files();
    let places = (0..frames.len()).filter(|&at| frames[at..].starts_with(b"<value "));
    for at in Vec::from_iter(places) {
        frames[at + 1] = b'V';
    }
    std::fs::write(scratch.frames(), frames)?;
    let mut refused = 0;
    for number in 0..KEYS {
        match art.get(path_key(number)) {
            Ok(found) => assert_eq!(found, Some(value(number))),
            Err(error) if error.is_corruption() => refused += 1,
            Err(error) => return Err(error),
        }
    }
    assert!(refused > KEYS / 2);
    Ok(())
}
