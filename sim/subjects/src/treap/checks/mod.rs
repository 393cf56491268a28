//! The checks of a treap. Each is a function of plain data, so each can be shown a broken state.

mod objects;
mod residency;
mod structure;
#[cfg(test)]
mod tests;
mod writes;

use std::time::Duration;

use treefall_core::Bytes;

use super::{Eviction, Tree};

pub(super) use objects::{child_object_id, object_id};
pub(super) use residency::{Uses, residency, walk_memory};
pub(super) use structure::{heap, model, order};
pub(super) use writes::{minimal_writes, only_dirty_written};

/// What a step has done to one root, and so what it may have changed there.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum LastChange {
    /// Nothing, or a read-only walk.
    #[default]
    Nothing,
    /// A mutating walk that changed nothing. It counts as a use of each node.
    Toured,
    Opened,
    /// A search has been through these nodes of the tree as it was.
    Searched(Vec<usize>),
    /// These keys have changed. With none, it is a search or a write that came to nothing.
    Changed(Vec<Bytes>),
    Committed,
    /// A transaction has changed these keys, and committed.
    Transacted(Vec<Bytes>),
    /// With the count that the engine returned.
    Evicted(Eviction, u64),
    BudgetSet,
}

impl LastChange {
    pub(super) fn commits(&self) -> bool {
        matches!(self, Self::Committed | Self::Transacted(_))
    }
}

/// One root, before and after a step.
pub(super) struct Transition<'a> {
    pub before: &'a Tree,
    pub after: &'a Tree,
    pub last_change: &'a LastChange,
    pub budget: u64,
    pub is_set: bool,
    pub now: Duration,
}
