//! The two ways in which the harness reaches inside an engine: planted bugs and coverage probes.
//!
//! Both belong to one instance, never to the process. Without their cargo features [`Hooks`] is
//! empty and each call compiles to nothing.

#[cfg(feature = "harness")]
use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, PoisonError},
};

/// A mistake that an engine can be told to make, to prove that the harness notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// Persist writes "no child" for a child that is evicted.
    DropFlushedChild,
    /// A mutating walk deletes replaced objects as it ends, ahead of the next commit.
    DeleteBeforeCommit,
    /// Persist writes a changed node over its committed object.
    OverwriteInPlace,
    /// A mutating walk leaves an ancestor clean when the change is on its right.
    SkipAncestors,
    /// A mutating walk changes a temporary copy of an evicted node, and drops it.
    LoseTransientMutation,
    /// An ancestor that becomes dirty does not queue its old object for deletion.
    LeakCascadedAncestor,
    /// A commit publishes its root before the objects that the root reaches are durable.
    RootBeforeSync,
    /// A search takes a failed read for a missing key.
    ReadErrorAsAbsent,
    /// A treap keeps the changes of a transaction whose commit has failed.
    KeepFailedTransaction,
    /// Compaction gives up an object's old place before the copy is durable.
    MoveBeforeSync,
    /// Creating a store file does not sync its directory.
    SkipDirectorySync,
    /// A store file keeps no room free for getting out of a full disk.
    NoReserve,
    /// A batch that is refused midway keeps the changes that came before.
    PartialBatch,
    /// A write changes the tree, and only then appends to the log.
    ApplyBeforeLog,
    /// Recovery replays the records that the checkpoint holds already.
    ReplayTwice,
    /// A zero byte that ends a key is taken for a terminator.
    NulTerminator,
    /// A transaction commits each of its keys by itself.
    SplitTransaction,
    /// A write changes a cached leaf, which goes on standing for its old object.
    StaleCache,
    /// A conversion switches to the durable index once its nodes are written, ahead of the commit.
    SwitchBeforeCommit,
    /// An X-tree's rollback leaves the objects that it has gone back to queued for deletion.
    FreeAfterRollback,
    /// A reader that finds no entry does not look at the leaf's version again.
    UnvalidatedMiss,
    /// A reader stays in a leaf whose split has moved its key to the next.
    NoSiblingChase,
}

/// A rare state that a campaign ought to reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Probe {
    /// What a summary calls it.
    pub name: &'static str,
}

/// Declares a module's probes, and `ALL`, which lists them.
macro_rules! probes {
    ($($constant:ident = $name:literal,)*) => {
        $(pub(crate) const $constant: $crate::hooks::Probe = $crate::hooks::Probe { name: $name };)*
        /// Each of the probes.
        #[cfg(feature = "harness")]
        pub const ALL: &[$crate::hooks::Probe] = &[$($constant),*];
    };
}
pub(crate) use probes;

/// One instance's planted bug, and the probes that it has reached. Clones share the probes.
#[derive(Clone, Debug, Default)]
pub struct Hooks {
    #[cfg(feature = "planted-bugs")]
    bug: Option<Bug>,
    #[cfg(feature = "harness")]
    reached: Option<Arc<Mutex<BTreeSet<Probe>>>>,
}

impl Hooks {
    #[inline(always)]
    pub(crate) fn planted(&self, _bug: Bug) -> bool {
        #[cfg(feature = "planted-bugs")]
        return self.bug == Some(_bug);
        #[cfg(not(feature = "planted-bugs"))]
        false
    }

    #[inline(always)]
    pub(crate) fn reach(&self, _probe: Probe) {
        #[cfg(feature = "harness")]
        if let Some(reached) = &self.reached {
            let mut reached = reached.lock().unwrap_or_else(PoisonError::into_inner);
            reached.insert(_probe);
        }
    }
}

#[cfg(feature = "harness")]
impl Hooks {
    /// Hooks that record probes, and make the mistake `bug` if there is one.
    #[cfg(feature = "planted-bugs")]
    pub fn new(bug: Option<Bug>) -> Self {
        Self {
            bug,
            reached: Some(Arc::default()),
        }
    }

    /// The probes reached so far.
    pub fn reached(&self) -> Vec<Probe> {
        let reached = self.reached.iter();
        reached
            .flat_map(|set| set.lock().unwrap_or_else(PoisonError::into_inner).clone())
            .collect()
    }
}
