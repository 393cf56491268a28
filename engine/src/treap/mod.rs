//! Treaps: ordered sets and maps, in memory or on a store.
//!
//! A treap is a search tree by key and a heap by [`Priority`]. Priorities come from the tree's
//! seed, so the same calls always build the same shape.
//!
//! | | Set | Map |
//! |---|---|---|
//! | In memory | [`TreapSet`] | [`TreapMap`] |
//! | Persistent | [`PersistentTreapSet`] | [`PersistentTreapMap`] |
//!
//! All four run the same code. The persistent ones add that a commit is atomic and durable, that a
//! failed operation changes nothing, and that the tree can be far larger than memory.

mod entry;
mod memory;
pub(crate) mod persistent;
mod priority;
mod tree;

pub use entry::{Comparison, Edit, Entry};
pub use memory::{Iter, Keys, TreapMap, TreapSet};
pub use persistent::{Options, PersistentTreapMap, PersistentTreapSet, Stats};
pub use priority::Priority;

pub(crate) mod probes {
    use crate::hooks::Probe;

    pub const ROTATION_ACROSS_EVICTED: Probe = Probe {
        name: "rotation-across-evicted-child",
    };
    pub const WALK_CHANGED_EVICTED: Probe = Probe {
        name: "walk-changed-evicted-node",
    };
    pub const PERSIST_WITH_EVICTED_CHILD: Probe = Probe {
        name: "persist-with-evicted-child",
    };
    pub const BUDGET_EVICTED_OLDEST: Probe = Probe {
        name: "budget-evicted-oldest",
    };
    pub const BUDGET_FULL_OF_DIRTY: Probe = Probe {
        name: "budget-full-of-dirty-nodes",
    };
    pub const BLOB_CHANGED_OWNER: Probe = Probe {
        name: "blob-changed-owner",
    };
}
