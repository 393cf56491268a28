//! The X-tree's node decoder.

use treefall_engine::store::{MemoryStore, ObjectId, ObjectStore};
use treefall_engine::xtree::{self, DurableXTree, Options, Rect};
use treefall_engine::{Result, Volume, harness};

type Index = DurableXTree<u8>;

/// The first byte picks the root or one of its two leaves, and the rest takes its place under a true
/// checksum. Nothing may panic, and an index that passes verification must work.
pub fn node(input: &[u8]) {
    let Some((&choice, contents)) = input.split_first() else {
        return;
    };
    let store = MemoryStore::new();
    let volume = Volume::with_store(store.clone()).unwrap();
    let options = Options::new(2).leaf_capacity(2).fanout(3);
    let open = || Index::open_in(&volume, "index", options.clone()).unwrap();
    let (index, points) = (open(), [0.0, 1.0, 2.0, 3.0].map(|it| [it; 2]));
    let entries = points.iter().map(|it| Rect::point(it)).zip(0..);
    index
        .bulk_load(entries)
        .and_then(|()| index.persist())
        .unwrap();
    drop(index);
    let id = ObjectId::new(1 + u64::from(choice % 3), 0).unwrap();
    let mut object = [&[0; 4], contents].concat();
    harness::seal(id, &mut object);
    store.write(id, &object).unwrap();

    let verify = || {
        volume
            .verify()
            .and_then(|()| xtree::verify(&volume, "index"))
    };
    let decodes = harness::xtree::decode_node::<u8>(id, &object, &options).is_ok();
    let is_sound = verify().is_ok() && decodes;
    let removed = churn(&open());
    if is_sound {
        assert_eq!(removed.unwrap(), 4);
        assert_eq!(verify().unwrap().entries, 4);
    }
}

/// Replaces each entry with a new one, and returns how many it could find again to remove.
fn churn(index: &Index) -> Result<usize> {
    let mut entries = Vec::new();
    for neighbour in index.read()?.nearest(&[1.5, 0.0])? {
        let (_, entry) = neighbour?;
        let corners: (Vec<_>, Vec<_>) = entry.bounds().map(|it| it.into_inner()).unzip();
        entries.push((corners, *entry.payload()));
    }
    let mut removed = 0;
    for ((low, high), payload) in &entries {
        let (old, new) = (Rect::new(low, high), Rect::point(high));
        index.insert(Rect::point(low), *payload)?;
        index.update(old, |it| it == payload, new, *payload)?;
        removed += usize::from(index.remove(new, |it| it == payload)?.is_some());
    }
    index.persist().map(|()| removed)
}
