//! The bugs that can be planted in a treap, by name. Nothing else in the harness knows of them.

use treefall_engine::harness::Bug;

use crate::subject::Flaw;

const fn flaw(name: &'static str, bug: Bug, about: &'static str) -> (Flaw, Bug) {
    (Flaw { name, about }, bug)
}

pub(super) const TREAP: &[(Flaw, Bug)] = &[
    flaw(
        "drop-flushed-child",
        Bug::DropFlushedChild,
        "Persist writes \"no child\" for a child that is evicted.",
    ),
    flaw(
        "delete-before-commit",
        Bug::DeleteBeforeCommit,
        "A mutating walk deletes what it replaced as it ends, ahead of the next commit.",
    ),
    flaw(
        "overwrite-in-place",
        Bug::OverwriteInPlace,
        "Persist writes changed nodes over their committed objects.",
    ),
    flaw(
        "skip-ancestors",
        Bug::SkipAncestors,
        "A mutating walk leaves an ancestor clean when the change is on its right.",
    ),
    flaw(
        "lose-transient-mutation",
        Bug::LoseTransientMutation,
        "A mutating walk changes a temporary copy of an evicted node, and drops it.",
    ),
    flaw(
        "leak-cascaded-ancestor",
        Bug::LeakCascadedAncestor,
        "An ancestor that becomes dirty does not queue its old object for deletion.",
    ),
    flaw(
        "root-before-sync",
        Bug::RootBeforeSync,
        "A commit publishes its root before the objects that the root reaches are durable.",
    ),
    flaw(
        "read-error-as-absent",
        Bug::ReadErrorAsAbsent,
        "A search takes a failed read for a missing key.",
    ),
];

pub(super) const FILE_STORE: &[(Flaw, Bug)] = &[
    flaw(
        "move-before-sync",
        Bug::MoveBeforeSync,
        "Compaction gives up an object's old place before the copy is durable.",
    ),
    flaw(
        "skip-directory-sync",
        Bug::SkipDirectorySync,
        "Creating a store file does not sync its directory.",
    ),
];

pub(super) fn bug(flaw: Flaw) -> Option<Bug> {
    TREAP
        .iter()
        .chain(FILE_STORE)
        .find(|(known, _)| *known == flaw)
        .map(|&(_, bug)| bug)
}
