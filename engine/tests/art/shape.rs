//! Nodes, frames and the budget, as `stats` shows them.

use treefall_engine::Result;
use treefall_engine::art::{Art, Options};

use crate::support::{Scratch, contents, path_key, stored, tiny};

fn kinds(art: &Art) -> [u64; 4] {
    let total = art.stats().unwrap().total;
    [total.node4, total.node16, total.node48, total.node256]
}

#[test]
fn a_node_grows_through_each_kind_and_shrinks_back() -> Result<()> {
    let art = Art::in_memory(Options::new())?;
    let only = |kind: usize| std::array::from_fn(|other| u64::from(other == kind));
    // 167 is odd, so this visits each byte, out of order.
    let keys: Vec<_> = (0..=255u8)
        .map(|step| [b'k', step.wrapping_mul(167)])
        .collect();
    art.put(keys[0], keys[0])?;
    for (key, children) in keys.iter().zip(1..).skip(1) {
        art.put(key, key)?;
        let kind = [4, 16, 48].iter().filter(|&&most| children > most).count();
        assert_eq!(kinds(&art), only(kind), "{children} children");
    }
    for children in (2..256).rev() {
        assert_eq!(art.delete(keys[children])?, Some(keys[children].to_vec()));
        let kind = [4, 13, 38]
            .iter()
            .filter(|&&least| children >= least)
            .count();
        assert_eq!(kinds(&art), only(kind), "{children} children");
        for key in &keys[..children] {
            assert_eq!(art.get(key)?, Some(key.to_vec()));
        }
    }
    art.delete(keys[1])?;
    assert_eq!((kinds(&art), art.stats()?.total.leaves), ([0; 4], 1));
    Ok(())
}

#[test]
fn a_shared_prefix_is_stored_once() -> Result<()> {
    let art = Art::in_memory(Options::new())?;
    for end in 0..10 {
        art.put(format!("{}{end}", "x".repeat(1000)), "")?;
    }
    assert_eq!(kinds(&art), [0, 1, 0, 0]);
    assert!(art.stats()?.total.live_bytes < 1200);
    Ok(())
}

#[test]
fn frames_spill_keep_to_their_size_and_merge_when_compacted() -> Result<()> {
    let (volume, art) = stored(Options::new().frame_bytes(1024));
    for number in 0..3000 {
        art.put(path_key(number), number.to_le_bytes())?;
    }
    let full = art.stats()?;
    assert!(
        full.frames
            .iter()
            .all(|frame| frame.counts.live_bytes <= 1024)
    );
    assert_eq!(full.total.links + 1, full.frames.len() as u64);
    assert!(
        full.total.live_bytes / full.frames.len() as u64 > 100,
        "frames are mostly empty"
    );
    art.checkpoint()?;

    for number in (0..3000).filter(|number| number % 200 != 0) {
        art.delete(path_key(number))?;
    }
    let (sparse, before) = (art.stats()?, contents(&art));
    assert!((2..full.frames.len() / 4).contains(&sparse.frames.len()));
    art.compact()?;
    let compacted = art.stats()?;
    assert_eq!((compacted.frames.len(), compacted.total.dead_bytes), (1, 0));
    assert_eq!((contents(&art), volume.reclaim()?), (before, 0));
    Ok(())
}

#[test]
fn a_tree_far_larger_than_its_budget_stays_within_it() -> Result<()> {
    const BUDGET: u64 = 32 << 10;
    let scratch = Scratch::new();
    let options = Options::new().frame_bytes(1024).memory_budget(BUDGET);
    let art = scratch.open(options.clone())?;
    for number in 0..5000 {
        art.put(path_key(number), [number as u8; 100])?;
        if number % 500 == 0 {
            assert!(art.stats()?.resident_bytes <= BUDGET);
        }
    }
    drop(art);
    let art = scratch.open(options)?;
    for number in 0..5000 {
        assert_eq!(art.get(path_key(number))?, Some(vec![number as u8; 100]));
    }
    let stats = art.stats()?;
    assert!(stats.total.live_bytes > 15 * BUDGET);
    assert!((BUDGET / 2..=BUDGET).contains(&stats.resident_bytes));
    Ok(())
}

#[test]
fn thousands_of_nested_keys_need_no_stack() {
    let work = || -> Result<()> {
        for options in [tiny(), Options::new().frame_bytes(1 << 20)] {
            let (_volume, art) = stored(options);
            let longest = vec![b'a'; 2500];
            for length in (0..=longest.len()).rev() {
                art.put(&longest[..length], "")?;
            }
            art.checkpoint()?;
            assert_eq!(art.range().into_iter().count(), 2501);
            assert_eq!(
                art.longest_prefix([b'a'; 3000])?,
                Some((longest, Vec::new()))
            );
        }
        Ok(())
    };
    let thread = std::thread::Builder::new().stack_size(64 << 10).spawn(work);
    thread.unwrap().join().unwrap().unwrap();
}
