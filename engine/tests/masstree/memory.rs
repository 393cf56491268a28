//! Memory comes back after removals, and all of it when the tree is dropped.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use treefall_engine::masstree::{MassTree, MassTreeIndex};

/// Counts the bytes that each thread holds.
struct Counting;

thread_local!(static HELD: Cell<isize> = const { Cell::new(0) });

// SAFETY: The system's allocator does all the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: The caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: The caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn key(number: usize) -> String {
    let number = number * 7919 % 20_000;
    format!("shelf {:05}, which has the book {number}", number / 50)
}

#[test]
fn removing_every_key_gives_back_every_node_suffix_and_value() {
    let tree = MassTree::new();
    let fill_and_empty = |count| {
        (0..count).for_each(|number| _ = tree.insert(key(number), key(number)).unwrap());
        let full = HELD.get();
        assert!((0..count).all(|number| tree.remove(key(number)).is_some()));
        tree.pin().refresh();
        full
    };
    // The collector keeps a little for each thread that it has met.
    fill_and_empty(1);
    let empty = HELD.get();
    assert!(fill_and_empty(20_000) > empty + 2_000_000);
    assert_eq!(HELD.get(), empty);
}

#[test]
fn a_pin_holds_memory_back_and_dropping_the_tree_frees_the_rest() {
    MassTree::new().insert("", ()).unwrap();
    let before = HELD.get();
    let tree = MassTree::new();
    (0..2000).for_each(|number| _ = tree.insert(key(number), key(number)).unwrap());
    let pinned = tree.pin();
    let lent = Vec::from_iter((0..1000).map(|number| pinned.remove(key(number)).unwrap()));
    (0..1000).for_each(|number| _ = tree.insert(key(number), String::new()).unwrap());
    assert!(lent.into_iter().cloned().eq((0..1000).map(key)));
    drop(pinned);
    drop(tree);
    assert_eq!(HELD.get(), before);
}

#[test]
fn an_inline_value_takes_no_allocation() {
    let tree = MassTreeIndex::new();
    tree.insert(0u64.to_be_bytes(), 0).unwrap();
    let before = HELD.get();
    (0..15u64).for_each(|number| _ = tree.insert(number.to_be_bytes(), number).unwrap());
    assert_eq!((tree.len(), HELD.get()), (15, before));
}

#[test]
fn the_counters_follow_the_nodes() {
    let tree = MassTreeIndex::new();
    tree.insert([], 0).unwrap();
    let (before, empty) = (HELD.get(), tree.counters().memory_bytes);
    let keys = || (0..5000u64).map(|number| (number * 7919 % 5000).to_be_bytes());
    keys().for_each(|key| _ = tree.insert(key, 0).unwrap());
    let (held, counted) = (
        (HELD.get() - before) as u64,
        tree.counters().memory_bytes - empty,
    );
    assert!(
        (held * 3 / 4..=held).contains(&counted),
        "{counted} of {held}"
    );
    assert!(keys().all(|key| tree.remove(key).is_some()));
    assert_eq!(tree.counters().memory_bytes, empty);
}
