//! The durable X-tree under loom. Each test states every outcome that any schedule can have.

use std::collections::BTreeSet;
use std::sync::Arc;

use treefall_engine::harness::{Bug, Hooks, open_volume};
use treefall_engine::xtree::{DurableXTree, Options, Rect, XTree};
use treefall_loom_tests::Schedules::{All, PreemptingUpTo};
use treefall_loom_tests::{LoomLocks, LoomStore, spawn};

type Index = DurableXTree<char, LoomLocks>;

const BEFORE: &str = "abcd";
const AFTER: &str = "Abcd";

/// A root of two children, and a leaf of two points with their payloads.
const ROOT_BYTES: u64 = 2 * (16 + 128);
const LEAF_BYTES: u64 = 2 * (8 + 4);

/// [`BEFORE`] at the points 0 to 3, in two leaves, committed and with nothing cached.
fn cold(hooks: Hooks, budget: u64) -> Arc<Index> {
    let options = Options::new(1).leaf_capacity(2).memory_budget(budget);
    let mut draft = XTree::with_options(options).unwrap();
    let points = [[0.0], [1.0], [2.0], [3.0]];
    let entries = points.iter().map(|it| Rect::point(it)).zip(BEFORE.chars());
    draft.bulk_load(entries).unwrap();
    let volume = open_volume(LoomStore::default(), hooks).unwrap();
    Arc::new(draft.convert_to_durable(&volume, "index").unwrap())
}

fn read(index: &Index) -> String {
    let reader = index.read().unwrap();
    let nearest = reader.nearest(&[0.0]).unwrap();
    nearest.map(|it| *it.unwrap().1.payload()).collect()
}

/// Turns [`BEFORE`] into [`AFTER`], and frees the objects of the root and of one leaf.
fn rewrite(index: &Index) {
    let first = Rect::point(&[0.0]);
    assert_eq!(
        index.update(first, |_| true, first, 'A').unwrap(),
        Some('a')
    );
    index.persist().unwrap();
}

/// What a reader sees beside a writer that invalidates and then evicts the nodes that it is
/// resolving, and what is read from the store once both are done.
fn race_with_invalidation(bug: Option<Bug>) -> BTreeSet<[String; 2]> {
    All.outcomes(move || {
        let index = cold(Hooks::new(bug), u64::MAX);
        let reader = spawn(&index, read);
        rewrite(&index);
        index.set_memory_budget(0).unwrap();
        let seen = reader.join().unwrap();
        assert_eq!(index.stats().unwrap().clean_bytes, 0);
        [seen, read(&index)]
    })
}

fn outcomes<const N: usize>(pairs: [[&str; 2]; N]) -> BTreeSet<[String; 2]> {
    pairs.map(|pair| pair.map(String::from)).into()
}

#[test]
fn a_reader_sees_one_state_and_leaves_nothing_stale_in_the_cache() {
    let expected = outcomes([[BEFORE, AFTER], [AFTER, AFTER]]);
    assert_eq!(race_with_invalidation(None), expected);
}

#[test]
fn a_cache_that_is_not_invalidated_takes_back_what_a_reader_saw() {
    let expected = outcomes([[BEFORE, BEFORE], [AFTER, BEFORE]]);
    assert_eq!(race_with_invalidation(Some(Bug::StaleCache)), expected);
}

#[test]
fn two_readers_cache_each_node_once() {
    let cached = All.outcomes(|| {
        let index = cold(Hooks::default(), u64::MAX);
        let other = spawn(&index, read);
        assert_eq!([read(&index), other.join().unwrap()], [BEFORE; 2]);
        index.stats().unwrap().clean_bytes
    });
    assert_eq!(cached, [ROOT_BYTES + 2 * LEAF_BYTES].into());
}

#[test]
fn a_reader_that_makes_room_evicts_nothing_from_under_another() {
    let within_budget = All.outcomes(|| {
        let index = cold(Hooks::default(), ROOT_BYTES + LEAF_BYTES);
        let other = spawn(&index, read);
        assert_eq!([read(&index), other.join().unwrap()], [BEFORE; 2]);
        index.stats().unwrap().clean_bytes <= ROOT_BYTES + LEAF_BYTES
    });
    assert_eq!(within_budget, [true].into());
}

#[test]
fn a_commit_frees_nothing_that_a_snapshot_has_yet_to_resolve() {
    let seen = PreemptingUpTo(4).outcomes(|| {
        let index = cold(Hooks::default(), u64::MAX);
        let reader = spawn(&index, |index| read(&index.snapshot().unwrap()));
        rewrite(&index);
        [reader.join().unwrap(), read(&index)]
    });
    assert_eq!(seen, outcomes([[BEFORE, AFTER], [AFTER, AFTER]]));
}
