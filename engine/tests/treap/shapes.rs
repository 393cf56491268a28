//! The same seed and the same calls build the same tree.

use std::convert::Infallible;

use treefall_engine::store::MemoryStore;
use treefall_engine::treap::{Options, TreapMap};
use treefall_engine::{Error, Result, Volume};

use crate::support::Map;

/// The keys in post-order, which is enough to rebuild a search tree.
fn shape(map: &TreapMap<u32, u32>) -> Vec<u32> {
    let mut keys = Vec::new();
    let Ok(()) = map.post_order_visit(|entry| {
        keys.push(*entry.key());
        Ok::<_, Infallible>(())
    });
    keys
}

fn grown(mut map: TreapMap<u32, u32>, keys: std::ops::Range<u32>) -> TreapMap<u32, u32> {
    map.extend(keys.map(|key| (key, key)));
    map
}

#[test]
fn the_seed_decides_the_shape() {
    let of_seed = |seed| shape(&grown(TreapMap::with_seed(seed), 0..100));
    assert_eq!(of_seed(1), of_seed(1));
    assert_ne!(of_seed(1), of_seed(2));
    let half = grown(TreapMap::with_seed(1), 0..50);
    assert_eq!(shape(&grown(half.clone(), 50..100)), of_seed(1));
}

#[test]
fn a_persistent_tree_takes_the_same_shape_however_often_it_is_reopened() -> Result<()> {
    let volume = Volume::with_store(MemoryStore::new())?;
    for key in 0..100 {
        // Only the first seed counts.
        let map = Map::open_in(&volume, "root", Options::new().seed(u64::from(key) + 9))?;
        map.insert(key, key)?;
        map.persist()?;
    }
    let map = Map::open_in(&volume, "root", Options::new())?;
    for key in 0..100 {
        map.get(&key)?;
    }
    let mut keys = Vec::new();
    map.post_order_visit(|entry| {
        keys.push(*entry.key());
        Ok::<_, Error>(())
    })?;
    assert_eq!(keys, shape(&grown(TreapMap::with_seed(9), 0..100)));
    Ok(())
}

#[test]
fn drawn_priorities_keep_sorted_keys_shallow() {
    let map = grown(TreapMap::new(), 0..10_000);
    for key in 0..10_000 {
        let mut depth = 0;
        let found = map.search(&key, |_| {
            depth += 1;
            if depth < 50 { Ok(()) } else { Err("too deep") }
        });
        assert_eq!(found, Ok(Some(&key)));
    }
}
