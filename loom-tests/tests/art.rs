//! The radix tree under loom. Each test states every outcome that any schedule can have.
//!
//! Loom also fails a test if a frame is ever read and written with no order between the two.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use treefall_engine::Error;
use treefall_engine::art::{Art, Batch, Durability, Options, Transaction};
use treefall_engine::harness::art::{self, Latches};
use treefall_engine::harness::{Bug, Hooks, Threads, open_volume};
use treefall_engine::store::FileOptions;
use treefall_loom_tests::Schedules::{All, PreemptingUpTo};
use treefall_loom_tests::{LoomLocks, LoomStore, MemoryVfs, spawn, without_fences};

type Tree = Art<LoomLocks>;
type Counter = Latches<u32, (), LoomLocks>;

/// So large that a key with this value has a frame to itself.
const LARGE: &str = "LLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLLL";

/// Writers of these two do not wait for each other's key lock. Nor do those of `a` and `ab`.
const KEYS_OF_BOTH_LOCKS: [&str; 2] = ["a", "d"];

fn set<const N: usize>(outcomes: [&str; N]) -> BTreeSet<String> {
    outcomes.map(str::to_owned).into()
}

fn options(vfs: &MemoryVfs) -> Options {
    let file = FileOptions::new().segment_bytes(512).journal_bytes(1024);
    Options::new()
        .frame_bytes(64)
        .log_bytes(2048)
        .file(file.vfs(vfs.clone()))
}

fn logged(durability: Durability) -> (MemoryVfs, Arc<Tree>) {
    let vfs = MemoryVfs::default();
    let tree = art::open(
        Path::new("tree"),
        &options(&vfs).durability(durability),
        Hooks::default(),
    );
    (vfs, Arc::new(tree.unwrap()))
}

/// A tree with no log, in which each of `keys` is in a frame of its own that is evicted.
fn cold(keys: &[&str]) -> Arc<Tree> {
    cold_with(keys, None)
}

fn cold_with(keys: &[&str], bug: Option<Bug>) -> Arc<Tree> {
    let volume = open_volume(LoomStore::default(), Hooks::new(bug)).unwrap();
    let tree = Tree::open_in(
        &volume,
        "tree",
        Options::new().frame_bytes(64).memory_budget(0),
    )
    .unwrap();
    for key in keys {
        tree.put(key, LARGE).unwrap();
    }
    tree.checkpoint().unwrap();
    Arc::new(tree)
}

/// Each key, with the first byte of its value.
fn shown<L: Threads>(tree: &Art<L>) -> String {
    let pairs = tree.range().into_iter().map(|entry| {
        let entry = entry.unwrap();
        format!(
            "{}={}",
            entry.name().escape_ascii(),
            entry.value().unwrap()[0] as char
        )
    });
    pairs.collect::<Vec<_>>().join(" ")
}

fn get(tree: &Tree, key: &str) -> char {
    tree.get(key).unwrap().map_or('-', |value| value[0].into())
}

/// What the tree shows, once it is known that a power failure would leave the same.
fn durable(vfs: &MemoryVfs, tree: &Tree) -> String {
    let recovered = Art::open_with("tree", options(&vfs.after_power_failure())).unwrap();
    assert_eq!(shown(&recovered), shown(tree));
    shown(&recovered)
}

fn counter() -> Arc<Counter> {
    let counter = Counter::default();
    *counter.write(0) = 0;
    Arc::new(counter)
}

fn read_against_write() -> BTreeSet<u32> {
    All.outcomes(|| {
        let counter = counter();
        let writer = spawn(&counter, |counter| *counter.write(0) += 1);
        let seen = *counter.read(0);
        writer.join().unwrap();
        seen
    })
}

#[test]
fn the_latch_keeps_a_reader_from_a_writer() {
    assert_eq!(read_against_write(), [0, 1].into());
}

#[test]
#[should_panic(expected = "Causality violation")]
fn a_latch_without_sequential_consistency_is_caught() {
    without_fences(read_against_write);
}

#[test]
fn the_latch_keeps_writers_apart() {
    let outcomes = All.outcomes(|| {
        let counter = counter();
        let other = spawn(&counter, |counter| *counter.write(0) += 1);
        *counter.write(0) *= 10;
        other.join().unwrap();
        *counter.read(0)
    });
    assert_eq!(outcomes, [1, 10].into());
}

#[test]
fn a_writer_waits_for_a_reader_in_any_seat() {
    let outcomes = PreemptingUpTo(3).outcomes(|| {
        let counter = counter();
        // This reader is at another latch, and so keeps the second one out of its first seat.
        let elsewhere = counter.read(1);
        let reader = spawn(&counter, |counter| *counter.read(0));
        let writer = spawn(&counter, |counter| *counter.write(0) += 1);
        writer.join().unwrap();
        let seen = reader.join().unwrap();
        seen + *elsewhere
    });
    assert_eq!(outcomes, [0, 1].into());
}

#[test]
fn a_checkpoint_loses_no_concurrent_put() {
    for durability in [Durability::Synced, Durability::Buffered] {
        let outcomes = PreemptingUpTo(3).outcomes(move || {
            let (vfs, tree) = logged(durability);
            tree.put("a", "1").unwrap();
            let writer = spawn(&tree, move |tree| {
                tree.put("b", LARGE).unwrap();
                if durability == Durability::Buffered {
                    tree.sync().unwrap();
                }
            });
            tree.checkpoint().unwrap();
            writer.join().unwrap();
            let logged = art::tree(&tree).unwrap().log_bytes > 0;
            format!(
                "{}, in the {}",
                durable(&vfs, &tree),
                if logged { "log" } else { "checkpoint" }
            )
        });
        assert_eq!(
            outcomes,
            set(["a=1 b=L, in the checkpoint", "a=1 b=L, in the log"])
        );
    }
}

#[test]
fn a_rename_and_a_put_are_logged_in_the_order_in_which_they_apply() {
    let against_put = |key: &'static str, force| {
        PreemptingUpTo(3).outcomes(move || {
            let (vfs, tree) = logged(Durability::Synced);
            tree.put("a", "1").unwrap();
            let writer = spawn(&tree, move |tree| tree.put(key, "2").unwrap().is_some());
            let renamed = tree.rename("a", "d", force).is_ok();
            let replaced = writer.join().unwrap();
            format!(
                "{}; renamed {renamed}, replaced {replaced}",
                durable(&vfs, &tree)
            )
        })
    };
    assert_eq!(
        against_put("a", false),
        set([
            "a=2 d=1; renamed true, replaced false",
            "d=2; renamed true, replaced true"
        ])
    );
    assert_eq!(
        against_put("d", false),
        set([
            "a=1 d=2; renamed false, replaced false",
            "d=2; renamed true, replaced true"
        ])
    );
    assert_eq!(
        against_put("d", true),
        set([
            "d=1; renamed true, replaced false",
            "d=2; renamed true, replaced true"
        ])
    );
}

#[test]
fn a_put_that_another_thread_has_written_is_durable_when_it_returns() {
    let outcomes = PreemptingUpTo(2).outcomes(|| {
        let (vfs, tree) = logged(Durability::Synced);
        let put = |key: &'static str| {
            let vfs = vfs.clone();
            spawn(&tree, move |tree| {
                tree.put(key, "1").unwrap();
                let recovered = Art::open_with("tree", options(&vfs.after_power_failure()));
                assert!(recovered.unwrap().get(key).unwrap().is_some());
            })
        };
        let writers = KEYS_OF_BOTH_LOCKS.map(put);
        // While this has the file, the two can gather into one group.
        tree.sync().unwrap();
        for writer in writers {
            writer.join().unwrap();
        }
        tree.stats().unwrap().log_syncs
    });
    assert_eq!(outcomes, [1, 2].into());
}

#[test]
fn a_reader_that_has_seen_part_of_a_batch_sees_the_rest() {
    let outcomes = PreemptingUpTo(2).outcomes(|| {
        let tree = cold(&[]);
        let writer = spawn(&tree, |tree| {
            tree.apply(Batch::new().put("a", "1").put("b", "1"))
                .unwrap()
        });
        let seen = format!("{}{} {}", get(&tree, "a"), get(&tree, "b"), shown(&tree));
        writer.join().unwrap();
        seen
    });
    assert_eq!(
        outcomes,
        set(["-- ", "-- a=1 b=1", "-1 a=1 b=1", "11 a=1 b=1"])
    );
}

#[test]
fn a_reader_follows_a_frame_that_is_loaded_rewritten_and_evicted_under_it() {
    let outcomes = PreemptingUpTo(2).outcomes(|| {
        let tree = cold(&["a", "b"]);
        let writer = spawn(&tree, |tree| {
            tree.put("a", "1").unwrap();
            tree.checkpoint().unwrap();
        });
        let seen = get(&tree, "a");
        writer.join().unwrap();
        format!("{seen}, then {}", shown(&tree))
    });
    assert_eq!(outcomes, set(["1, then a=1 b=L", "L, then a=1 b=L"]));
}

#[test]
fn a_put_lands_although_its_frame_is_freed_under_it() {
    let outcomes = PreemptingUpTo(2).outcomes(|| {
        let tree = cold(&["a", "b"]);
        let writer = spawn(&tree, |tree| tree.put("ab", "1").unwrap());
        tree.delete("a").unwrap();
        writer.join().unwrap();
        tree.checkpoint().unwrap();
        format!(
            "{} in {} frames",
            shown(&tree),
            tree.stats().unwrap().frames.len()
        )
    });
    assert_eq!(
        outcomes,
        set(["ab=1 b=L in 2 frames", "ab=1 b=L in 3 frames"])
    );
}

/// Adds one to the digit under `a`, as `seen`.
fn incremented(seen: Option<Vec<u8>>) -> [u8; 1] {
    [seen.unwrap()[0] + 1]
}

fn increment(tree: &Tree) {
    let body = |txn: &mut Transaction<'_, _>| txn.put("a", incremented(txn.get("a")?));
    tree.transaction(body).unwrap();
}

/// What `a` can come to, from 0, when `increment` races `rival`.
fn increment_against(increment: fn(&Tree), rival: fn(&Tree)) -> BTreeSet<String> {
    PreemptingUpTo(2).outcomes(move || {
        let (vfs, tree) = logged(Durability::Synced);
        tree.put("a", "0").unwrap();
        let other = spawn(&tree, rival);
        increment(&tree);
        other.join().unwrap();
        durable(&vfs, &tree)
    })
}

#[test]
fn a_transaction_loses_no_update() {
    assert_eq!(increment_against(increment, increment), set(["a=2"]));
    let put = |tree: &Tree| drop(tree.put("a", "5").unwrap());
    assert_eq!(increment_against(increment, put), set(["a=5", "a=6"]));
}

#[test]
fn a_transaction_that_reads_before_it_locks_is_caught() {
    let hasty = |tree: &Tree| {
        let next = incremented(tree.get("a").unwrap());
        tree.transaction(|txn| txn.put("a", next)).unwrap();
    };
    assert_eq!(increment_against(hasty, increment), set(["a=1", "a=2"]));
}

/// What a reader can see while one transaction rolls back and the next commits.
fn read_against_transactions(bug: Option<Bug>) -> BTreeSet<String> {
    PreemptingUpTo(2).outcomes(move || {
        let tree = cold_with(&[], bug);
        let writer = spawn(&tree, |tree| {
            let refused =
                tree.transaction(|txn| txn.put("a", "X").and(txn.rename("c", "d", false)));
            assert!(matches!(refused, Err(Error::NotFound)));
            (tree.transaction(|txn| txn.put("a", "1").and(txn.put("b", "1")))).unwrap();
        });
        let seen = format!("{}{}", get(&tree, "a"), get(&tree, "b"));
        writer.join().unwrap();
        seen
    })
}

#[test]
fn a_reader_sees_a_transaction_whole_and_only_if_it_commits() {
    assert_eq!(read_against_transactions(None), set(["--", "-1", "11"]));
}

#[test]
fn a_transaction_that_commits_key_by_key_is_caught() {
    assert!(read_against_transactions(Some(Bug::SplitTransaction)).contains("1-"));
}

/// What a checkpoint holds after `rival` has raced the merging of the frame of `d` into the root.
fn merge_against(rival: fn(&Tree)) -> BTreeSet<String> {
    PreemptingUpTo(1).outcomes(move || {
        let volume = open_volume(LoomStore::default(), Hooks::default()).unwrap();
        let open = || Tree::open_in(&volume, "tree", Options::new().frame_bytes(80)).unwrap();
        let frames = |tree: &Tree| tree.stats().unwrap().frames.len();
        let tree = Arc::new(open());
        for (key, value) in [("b", "1"), ("d", LARGE), ("d", "1")] {
            tree.put(key, value).unwrap();
        }
        assert_eq!(frames(&tree), 2);
        let other = spawn(&tree, rival);
        tree.compact().unwrap();
        other.join().unwrap();
        tree.checkpoint().unwrap();
        drop(tree);
        let tree = open();
        format!("{} in {}", shown(&tree), frames(&tree))
    })
}

#[test]
fn a_write_lands_although_its_frame_is_merged_under_it() {
    assert_eq!(
        merge_against(|tree| drop(tree.put("da", "2").unwrap())),
        set(["b=1 d=1 da=2 in 1", "b=1 d=1 da=2 in 2"])
    );
    assert_eq!(
        merge_against(|tree| drop(tree.put("d", LARGE).unwrap())),
        set(["b=1 d=L in 2"])
    );
    assert_eq!(
        merge_against(|tree| drop(tree.delete("d").unwrap())),
        set(["b=1 in 1"])
    );
}

#[test]
fn a_merge_is_not_lost_to_a_checkpoint_or_made_twice() {
    assert_eq!(
        merge_against(|tree| tree.checkpoint().unwrap()),
        set(["b=1 d=1 in 1"])
    );
    assert_eq!(
        merge_against(|tree| tree.compact().unwrap()),
        set(["b=1 d=1 in 1"])
    );
}
