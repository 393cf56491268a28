//! Keys at the edges, and callers that misbehave.

use std::panic::{AssertUnwindSafe, catch_unwind};

use treefall_engine::Error;
use treefall_engine::masstree::{InlineValue, KEY_BYTES_MAX, MassTree, MassTreeIndex};

#[test]
fn keys_that_differ_only_in_trailing_zeros_are_distinct_at_each_width() {
    fn run<const WIDTH: usize>() {
        let tree = MassTreeIndex::<usize, WIDTH>::default();
        let key = |zeros| [&b"a"[..], &vec![0; zeros]].concat();
        for zeros in (0..40).map(|number| number * 7 % 40) {
            assert_eq!(tree.insert(key(zeros), zeros).unwrap(), None);
        }
        let expected = Vec::from_iter((0..40).map(|zeros| (key(zeros), zeros)));
        assert_eq!(Vec::from_iter(tree.pin().iter()), expected);
        for zeros in 0..40 {
            assert_eq!(tree.remove(key(zeros)), Some(zeros));
        }
        assert!(tree.is_empty());
    }
    run::<2>();
    run::<3>();
    run::<9>();
    run::<10>();
    run::<15>();
}

#[test]
fn the_longest_keys_share_all_but_a_byte_on_a_small_stack() {
    let run = || {
        let tree = MassTree::new();
        let key = |last| [&vec![b'k'; KEY_BYTES_MAX - 1][..], &[last]].concat();
        for last in [2, 0, 1] {
            tree.insert(key(last), last).unwrap();
        }
        let pinned = tree.pin();
        assert!(pinned.iter().map(|(key, _)| key).eq([0, 1, 2].map(key)));
        assert!(pinned.range(..key(2)).rev().map(|it| *it.1).eq([1, 0]));
        assert!((0..3).all(|last| pinned.remove(key(last)) == Some(&last)));
        assert_eq!(pinned.iter().count(), 0);
        // The tree is dropped with these in it.
        assert!((0..2).all(|last| pinned.insert(key(last), last).is_ok()));
    };
    let thread = std::thread::Builder::new().stack_size(64 << 10).spawn(run);
    thread.unwrap().join().unwrap();
}

#[test]
fn a_key_over_the_limit_is_refused_only_where_it_would_be_inserted() {
    let (tree, key) = (MassTreeIndex::new(), vec![0; KEY_BYTES_MAX + 1]);
    for refused in [
        tree.insert(&key, 1u8).map(drop),
        tree.get_or_insert_with(&key, || 1).map(drop),
        tree.update(&key, |_| Some(1)).map(drop),
    ] {
        let cause = "a key has 65537 bytes, and the limit is 65536";
        assert!(matches!(refused, Err(Error::InvalidInput(it)) if it == cause));
    }
    assert_eq!((tree.get(&key), tree.remove(&key)), (None, None));
    assert_eq!(tree.update(&key, |_| None).unwrap(), None);
    assert_eq!((tree.len(), tree.pin().prefix(&key).count()), (0, 0));
}

#[test]
fn a_callback_may_panic_or_use_the_tree() {
    let tree = MassTree::new();
    tree.insert("a", 1).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| tree.update("a", |_| panic!()))).is_err());
    let old = tree.update("a", |value| {
        tree.insert("b", 10).unwrap();
        Some(value? + *tree.get("b")?)
    });
    assert_eq!(old.unwrap().as_deref(), Some(&1));
    assert_eq!(tree.update("b", |_| None).unwrap().as_deref(), Some(&10));
    assert_eq!(Vec::from_iter(tree.pin().iter()), [(b"a".to_vec(), &11)]);
    assert!(tree.contains_key("a") && !tree.contains_key("b"));
}

#[test]
fn inline_values_come_back_as_they_went_in() {
    fn run<V: InlineValue + PartialEq + std::fmt::Debug>(values: &[V]) {
        let tree = MassTreeIndex::new();
        for &value in values {
            tree.insert("", value).unwrap();
            assert_eq!(tree.get(""), Some(value));
        }
    }
    run(&[0, u64::MAX]);
    run(&[i8::MIN, -1, i8::MAX]);
    run(&[i64::MIN, -1]);
    run(&[f64::MIN_POSITIVE, f64::NEG_INFINITY]);
    run(&[-1.5f32]);
    run(&['\0', char::MAX]);
    run(&[false, true]);
    run(&[()]);
}
