//! The bugs that can be planted in the built-in engines, by name. Nothing else in the harness knows of them.

use treefall_core::PlantedBug;
use treefall_engine::harness::{Bug, Hooks};

pub(super) type PlantedBugs = &'static [(PlantedBug, Bug)];

const fn named(name: &'static str, bug: Bug, about: &'static str) -> (PlantedBug, Bug) {
    (PlantedBug { name, about }, bug)
}

pub(crate) const TREAP: PlantedBugs = &[
    named(
        "drop-flushed-child",
        Bug::DropFlushedChild,
        "Persist writes \"no child\" for a child that is evicted.",
    ),
    named(
        "delete-before-commit",
        Bug::DeleteBeforeCommit,
        "A mutating walk deletes what it replaced as it ends, ahead of the next commit.",
    ),
    named(
        "overwrite-in-place",
        Bug::OverwriteInPlace,
        "Persist writes changed nodes over their committed objects.",
    ),
    named(
        "skip-ancestors",
        Bug::SkipAncestors,
        "A mutating walk leaves an ancestor clean when the change is on its right.",
    ),
    named(
        "lose-transient-mutation",
        Bug::LoseTransientMutation,
        "A mutating walk changes a temporary copy of an evicted node, and drops it.",
    ),
    named(
        "leak-cascaded-ancestor",
        Bug::LeakCascadedAncestor,
        "An ancestor that becomes dirty does not queue its old object for deletion.",
    ),
    named(
        "root-before-sync",
        Bug::RootBeforeSync,
        "A commit publishes its root before the objects that the root reaches are durable.",
    ),
    named(
        "read-error-as-absent",
        Bug::ReadErrorAsAbsent,
        "A search takes a failed read for a missing key.",
    ),
    named(
        "keep-failed-transaction",
        Bug::KeepFailedTransaction,
        "A treap keeps the changes of a transaction whose commit has failed.",
    ),
];

pub(crate) const FILE_STORE: PlantedBugs = &[
    named(
        "move-before-sync",
        Bug::MoveBeforeSync,
        "Compaction gives up an object's old place before the copy is durable.",
    ),
    named(
        "skip-directory-sync",
        Bug::SkipDirectorySync,
        "Creating a store file does not sync its directory.",
    ),
    named(
        "no-reserve",
        Bug::NoReserve,
        "A store file keeps no room free for getting out of a full disk.",
    ),
];

pub(crate) const ART: PlantedBugs = &[
    named(
        "partial-batch",
        Bug::PartialBatch,
        "A batch that is refused midway keeps the changes that came before.",
    ),
    named(
        "apply-before-log",
        Bug::ApplyBeforeLog,
        "A write changes the tree, and only then appends to the log.",
    ),
    named(
        "replay-twice",
        Bug::ReplayTwice,
        "Recovery replays the records that the checkpoint holds already.",
    ),
    named(
        "nul-terminator",
        Bug::NulTerminator,
        "A zero byte that ends a key is taken for a terminator.",
    ),
    named(
        "split-transaction",
        Bug::SplitTransaction,
        "A transaction commits each of its keys by itself.",
    ),
];

pub(crate) const MASSTREE: PlantedBugs = &[
    named(
        "unvalidated-miss",
        Bug::UnvalidatedMiss,
        "A reader that finds no entry does not look at the leaf's version again.",
    ),
    named(
        "no-sibling-chase",
        Bug::NoSiblingChase,
        "A reader stays in a leaf whose split has moved its key to the next.",
    ),
];

pub(crate) const XTREE: PlantedBugs = &[
    named(
        "stale-cache",
        Bug::StaleCache,
        "A write changes a cached leaf, which goes on standing for its old object.",
    ),
    named(
        "switch-before-commit",
        Bug::SwitchBeforeCommit,
        "A conversion switches to the durable index once its nodes are written, ahead of the commit.",
    ),
    named(
        "free-after-rollback",
        Bug::FreeAfterRollback,
        "A rollback leaves the objects that it has gone back to queued for deletion.",
    ),
];

/// For a subject's profile.
pub(crate) fn of(lists: &[PlantedBugs]) -> Vec<PlantedBug> {
    lists.concat().into_iter().map(|(bug, _)| bug).collect()
}

/// What has an engine make the mistake `plant`, if there is one.
pub(crate) fn hooks(plant: Option<PlantedBug>) -> Hooks {
    let all = [TREAP, FILE_STORE, ART, MASSTREE, XTREE].concat();
    let found = all.into_iter().find(|(known, _)| Some(*known) == plant);
    Hooks::new(found.map(|(_, bug)| bug))
}
