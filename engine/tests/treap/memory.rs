//! The in-memory treaps against the standard library's B-trees.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ops::{Bound, RangeBounds};

use proptest::collection::{btree_set, vec};
use proptest::prelude::*;
use treefall_engine::treap::{Comparison, Edit, Priority, TreapMap, TreapSet};

use crate::support::seeded;

#[derive(Clone, Debug)]
enum Op {
    Insert(u8, u16, Option<Priority>),
    Remove(u8),
    Increment(u8),
    SetPriority(u8, Priority),
    /// The edits are given to the keys in turn.
    Mutate(Vec<Change>),
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Remove,
    Keep(Option<u16>, Option<Priority>),
}

fn key() -> impl Strategy<Value = u8> {
    0..40u8
}

/// Ties are common, and so are both extremes.
fn priority() -> impl Strategy<Value = Priority> {
    prop_oneof![0..3u32, any::<u32>(), Just(u32::MAX)].prop_map(Priority)
}

fn op() -> impl Strategy<Value = Op> {
    let maybe_priority = || prop::option::of(priority());
    let change = prop_oneof![
        1 => Just(Change::Remove),
        5 => (any::<Option<u16>>(), maybe_priority()).prop_map(|(v, p)| Change::Keep(v, p)),
    ];
    prop_oneof![
        10 => (key(), any::<u16>(), maybe_priority()).prop_map(|(k, v, p)| Op::Insert(k, v, p)),
        2 => key().prop_map(Op::Remove),
        1 => key().prop_map(Op::Increment),
        2 => (key(), priority()).prop_map(|(k, p)| Op::SetPriority(k, p)),
        1 => vec(change, 1..8).prop_map(Op::Mutate),
    ]
}

fn bound() -> impl Strategy<Value = Bound<u8>> {
    prop_oneof![
        Just(Bound::Unbounded),
        key().prop_map(Bound::Included),
        key().prop_map(Bound::Excluded),
    ]
}

fn priority_of(map: &TreapMap<u8, u16>, key: u8) -> Option<Priority> {
    let mut path = Vec::new();
    let Ok(found) = map.search(&key, |entry| {
        path.push(entry.priority());
        Ok::<_, Infallible>(())
    });
    assert!(
        path.iter().rev().is_sorted(),
        "the path to {key} is no heap: {path:?}"
    );
    found.and(path.pop())
}

fn apply(op: Op, map: &mut TreapMap<u8, u16>, model: &mut BTreeMap<u8, u16>) {
    match op {
        Op::Insert(key, payload, None) => {
            let kept = priority_of(map, key);
            assert_eq!(map.insert(key, payload), model.insert(key, payload));
            assert!(kept.is_none() || kept == priority_of(map, key));
        }
        Op::Insert(key, payload, Some(priority)) => {
            let old = map.insert_with_priority(key, payload, priority);
            assert_eq!(old, model.insert(key, payload));
            assert_eq!(priority_of(map, key), Some(priority));
        }
        Op::Remove(key) => assert_eq!(map.remove(&key), model.remove(&key)),
        Op::Increment(key) => {
            for payload in [map.get_mut(&key), model.get_mut(&key)]
                .into_iter()
                .flatten()
            {
                *payload = payload.wrapping_add(1);
            }
        }
        Op::SetPriority(key, priority) => {
            let old = priority_of(map, key);
            assert_eq!(map.set_priority(&key, priority), old);
            assert_eq!(priority_of(map, key), old.and(Some(priority)));
        }
        Op::Mutate(changes) => {
            let mut turns = std::mem::take(model)
                .into_iter()
                .zip(changes.iter().cycle());
            let Ok(()) = map.in_order_mutate(|entry| {
                let ((key, old), &change) = turns.next().expect("a key was met twice");
                assert_eq!((*entry.key(), *entry.payload()), (key, old));
                let Change::Keep(payload, priority) = change else {
                    return Ok::<_, Infallible>(Edit::remove());
                };
                model.insert(key, payload.unwrap_or(old));
                let edit = payload.into_iter().fold(Edit::keep(), Edit::payload);
                Ok(priority.into_iter().fold(edit, Edit::priority))
            });
            assert!(turns.next().is_none(), "a key was missed");
        }
    }
}

proptest! {
    #![proptest_config(seeded(256))]

    #[test]
    fn a_map_behaves_as_a_btree_map_and_stays_a_heap(seed: u64, ops in vec(op(), 0..120)) {
        let (mut map, mut model) = (TreapMap::with_seed(seed), BTreeMap::new());
        for op in ops {
            apply(op, &mut map, &mut model);
            prop_assert!(map.iter().eq(&model));
            prop_assert_eq!(map.len(), model.len());
            prop_assert_eq!(map.first(), model.first_key_value());
            prop_assert_eq!(map.last(), model.last_key_value());
            for key in 0..40 {
                prop_assert_eq!(map.get(&key), model.get(&key));
                prop_assert_eq!(priority_of(&map, key).is_some(), map.contains_key(&key));
            }
        }
    }

    #[test]
    fn a_set_behaves_as_a_btree_set(seed: u64, ops in vec((key(), any::<bool>()), 0..120)) {
        let (mut set, mut model) = (TreapSet::with_seed(seed), BTreeSet::new());
        for (key, insert) in ops {
            prop_assert_eq!(set.contains(&key), model.contains(&key));
            match insert {
                true => prop_assert_eq!(set.insert(key), model.insert(key)),
                false => prop_assert_eq!(set.remove(&key), model.remove(&key)),
            }
            prop_assert!(set.iter().eq(&model));
            prop_assert_eq!((set.first(), set.last()), (model.first(), model.last()));
            prop_assert_eq!((set.len(), set.is_empty()), (model.len(), model.is_empty()));
        }
    }

    #[test]
    fn a_range_is_read_from_both_ends_in_any_order(
        keys in btree_set(key(), 0..30),
        range in (bound(), bound()),
        from_front in vec(any::<bool>(), 32),
    ) {
        let set = TreapSet::from_iter(keys.clone());
        let mut found = set.range(range);
        let mut expected = keys.iter().filter(|key| range.contains(*key));
        for from_front in from_front {
            match from_front {
                true => prop_assert_eq!(found.next(), expected.next()),
                false => prop_assert_eq!(found.next_back(), expected.next_back()),
            }
        }
    }

    #[test]
    fn comparing_gives_the_union_with_its_sides(
        a in btree_set(key(), 0..30),
        b in btree_set(key(), 0..30),
    ) {
        let [this, other] = [&a, &b].map(|keys| TreapSet::from_iter(keys.clone()));
        let found = this.compare(&other).map(|comparison| match comparison {
            Comparison::OnlyInThis(entry) => (entry.key(), true, false),
            Comparison::InBoth(entry, _) => (entry.key(), true, true),
            Comparison::OnlyInOther(entry) => (entry.key(), false, true),
        });
        prop_assert!(found.eq(a.union(&b).map(|key| (key, a.contains(key), b.contains(key)))));
    }
}
