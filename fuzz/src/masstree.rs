//! The MassTree as an application builds it, so that a sanitizer sees memory really freed.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};

use arbitrary::{Arbitrary, Unstructured};
use treefall_engine::masstree::MassTree;

/// So many zeros and then a few bytes, which makes shared slices likely.
#[derive(Arbitrary)]
struct Key(u8, u8, [u8; 2], u8);

impl Key {
    fn bytes(&self) -> Vec<u8> {
        let &Self(zeros, length, middle, more_zeros) = self;
        let [zeros, more_zeros] = [zeros % 26, more_zeros % 20].map(|it| vec![0; it.into()]);
        [&zeros, &middle[..usize::from(length % 3)], &more_zeros].concat()
    }
}

#[derive(Arbitrary)]
enum Call {
    /// Inserts a run of keys that start with this one.
    Fill(Key, u8),
    Insert(Key),
    Remove(Key),
    /// Removes the next few keys while it scans them, and reads their values afterwards.
    Drain(Key, u8),
    Scan(Bound<Key>, Bound<Key>, bool),
    Refresh,
}

/// Any calls give what a `BTreeMap` gives.
pub fn calls(input: &[u8]) {
    run::<3>(input);
    run::<15>(input);
}

fn run<const WIDTH: usize>(input: &[u8]) {
    let (tree, mut model) = (MassTree::<Vec<u8>, WIDTH>::default(), BTreeMap::new());
    let mut input = Unstructured::new(input);
    for number in 0..=u8::MAX {
        let (false, Ok(call)) = (input.is_empty(), Call::arbitrary(&mut input)) else {
            break;
        };
        let mut insert = |key: Vec<u8>| {
            let old = tree.insert(&key, vec![number]).unwrap();
            assert_eq!(old.as_deref(), model.insert(key, vec![number]).as_ref());
        };
        match call {
            Call::Fill(key, count) => {
                (0..count % 64).for_each(|last| insert([key.bytes(), vec![last]].concat()));
            }
            Call::Insert(key) => insert(key.bytes()),
            Call::Remove(key) => {
                let key = key.bytes();
                assert_eq!(tree.get(&key).as_deref(), model.get(&key));
                assert_eq!(tree.remove(&key).as_deref(), model.remove(&key).as_ref());
            }
            Call::Drain(key, count) => {
                let pinned = tree.pin();
                let scan = pinned.range(key.bytes()..).take(count.into());
                let drained =
                    scan.inspect(|(key, value)| assert_eq!(pinned.remove(key), Some(*value)));
                for (key, value) in Vec::from_iter(drained) {
                    assert_eq!(Some(value), model.remove(&key).as_ref());
                }
            }
            Call::Scan(from, to, reverse) => {
                let range = (from.map(|it| it.bytes()), to.map(|it| it.bytes()));
                let expected = model.iter().filter(|(key, _)| range.contains(*key));
                let expected = expected.map(|(key, value)| (key.clone(), value));
                let pinned = tree.pin();
                let found = pinned.range(range.clone());
                assert!(if reverse {
                    found.rev().eq(expected.rev())
                } else {
                    found.eq(expected)
                });
            }
            Call::Refresh => tree.pin().refresh(),
        }
        assert_eq!(tree.len(), model.len());
    }
}
