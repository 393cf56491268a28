//! The MassTree under loom, at width 3. Each test states every outcome that any schedule can have.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Release, SeqCst};

use treefall_engine::harness::masstree::{self, Version};
use treefall_engine::harness::{Bug, Hooks, Locks, Word};
use treefall_engine::masstree::{Inline, Trie};
use treefall_loom_tests::Schedules::{All, PreemptingUpTo};
use treefall_loom_tests::{LoomLocks, all_relaxed, spawn};

type Tree = Trie<Inline<char>, 3, LoomLocks>;

/// Each key has its last letter for a value.
fn tree(keys: &[&str], bug: Option<Bug>) -> Arc<Tree> {
    let tree = masstree::new(Hooks::new(bug));
    keys.iter().for_each(|key| put(&tree, key));
    Arc::new(tree)
}

fn put(tree: &Tree, key: &str) {
    tree.insert(key, key.chars().last().unwrap()).unwrap();
}

fn get(tree: &Tree, key: &str) -> char {
    tree.get(key).unwrap_or('-')
}

fn values(tree: &Tree) -> String {
    tree.pin().iter().map(|(_, value)| value).collect()
}

fn set<const N: usize>(outcomes: [&str; N]) -> BTreeSet<String> {
    outcomes.map(str::to_owned).into()
}

/// What `read` can see of a tree of `keys`, while another thread does `write`.
///
/// The writer starts. Loom would lose sight of a reader's earlier load at the writer's own.
fn against(
    keys: &'static [&str],
    bug: Option<Bug>,
    write: fn(&Tree),
    read: fn(&Tree) -> String,
) -> BTreeSet<String> {
    PreemptingUpTo(2).outcomes(move || {
        let tree = tree(keys, bug);
        let reader = spawn(&tree, read);
        write(&tree);
        reader.join().unwrap()
    })
}

/// Two numbers that are equal whenever the version says so.
#[derive(Default)]
struct Pair {
    version: Version<LoomLocks>,
    numbers: [<LoomLocks as Locks>::Word; 2],
}

impl Pair {
    fn add_one(&self) {
        let add =
            |number: &<LoomLocks as Locks>::Word| number.store(number.load(SeqCst) + 1, Release);
        self.version
            .lock()
            .change(|| self.numbers.iter().for_each(add));
    }

    fn try_read(&self) -> Option<[u64; 2]> {
        let seen = self.version.stable();
        let numbers = self.numbers.each_ref().map(|number| number.load(SeqCst));
        self.version.is_still(seen).then_some(numbers)
    }
}

fn reads_of_a_pair() -> BTreeSet<Option<[u64; 2]>> {
    All.outcomes(|| {
        let pair = Arc::<Pair>::default();
        let reader = spawn(&pair, Pair::try_read);
        pair.add_one();
        reader.join().unwrap()
    })
}

#[test]
fn a_version_accepts_no_torn_read() {
    assert_eq!(reads_of_a_pair(), [None, Some([0, 0]), Some([1, 1])].into());
}

#[test]
fn a_version_with_relaxed_orderings_is_caught() {
    assert!(all_relaxed(reads_of_a_pair).contains(&Some([1, 0])));
}

#[test]
fn a_version_lets_in_one_writer_at_a_time() {
    let sums = PreemptingUpTo(3).outcomes(|| {
        let pair = Arc::<Pair>::default();
        let writer = spawn(&pair, Pair::add_one);
        pair.add_one();
        writer.join().unwrap();
        pair.try_read()
    });
    assert_eq!(sums, [Some([2, 2])].into());
}

#[test]
fn get_against_an_insert_into_a_slot_that_was_just_freed() {
    let replace = |tree: &Tree| {
        tree.remove("a");
        put(tree, "b");
    };
    let read = |tree: &Tree| String::from_iter([get(tree, "b"), get(tree, "a")]);
    assert_eq!(
        against(&["a"], None, replace, read),
        set(["-a", "--", "b-"])
    );
}

fn get_against_a_split(bug: Option<Bug>) -> BTreeSet<String> {
    let read = |tree: &Tree| get(tree, "c").into();
    against(&["a", "c", "d"], bug, |tree| put(tree, "b"), read)
}

#[test]
fn get_against_a_split_finds_the_key_that_moves() {
    assert_eq!(get_against_a_split(None), set(["c"]));
}

#[test]
fn both_planted_bugs_lose_the_key_that_moves() {
    for bug in [Bug::UnvalidatedMiss, Bug::NoSiblingChase] {
        assert_eq!(get_against_a_split(Some(bug)), set(["-", "c"]));
    }
}

#[test]
fn get_against_the_creation_of_layers() {
    const OLD: &str = "sixteen shared..and then a";
    const NEW: &str = "sixteen shared..and then b";
    let read = |tree: &Tree| String::from_iter([get(tree, OLD), get(tree, NEW)]);
    assert_eq!(
        against(&[OLD], None, |tree| put(tree, NEW), read),
        set(["a-", "ab"])
    );
}

#[test]
fn a_scan_against_a_removal_and_an_insert_behind_it() {
    let replace = |tree: &Tree| {
        tree.remove("b");
        put(tree, "a");
    };
    let outcomes = against(&["b", "c"], None, replace, values);
    assert_eq!(outcomes, set(["bc", "c", "ac"]));
    let backwards = |tree: &Tree| tree.pin().iter().rev().map(|it| it.1).collect();
    let outcomes = against(&["b", "c"], None, replace, backwards);
    assert_eq!(outcomes, set(["cb", "c", "ca"]));
}

#[test]
fn a_scan_against_the_removal_of_a_leaf() {
    let outcomes = PreemptingUpTo(1).outcomes(|| {
        // This leaves `a` and `d` with a leaf each.
        let tree = tree(&["a", "b", "c", "d"], None);
        assert_eq!((tree.remove("b"), tree.remove("c")), (Some('b'), Some('c')));
        let reader = spawn(&tree, values);
        assert_eq!(tree.remove("d"), Some('d'));
        reader.join().unwrap()
    });
    assert_eq!(outcomes, set(["ad", "a"]));
}

#[test]
fn an_insert_against_the_collection_of_its_layer() {
    let outcomes = PreemptingUpTo(2).outcomes(|| {
        let tree = tree(&["one layer a", "one layer b"], None);
        tree.remove("one layer a");
        let writer = spawn(&tree, |tree| tree.remove("one layer b"));
        put(&tree, "one layer c");
        writer.join().unwrap();
        values(&tree)
    });
    assert_eq!(outcomes, set(["c"]));
}
