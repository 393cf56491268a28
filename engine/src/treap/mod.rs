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
pub use persistent::{
    MapTransaction, Options, PersistentTreapMap, PersistentTreapSet, SetTransaction, Stats,
};
pub use priority::Priority;

pub(crate) mod probes {
    crate::hooks::probes! {
        ROTATION_ACROSS_EVICTED = "rotation-across-evicted-child",
        WALK_CHANGED_EVICTED = "walk-changed-evicted-node",
        PERSIST_WITH_EVICTED_CHILD = "persist-with-evicted-child",
        BUDGET_EVICTED_OLDEST = "budget-evicted-oldest",
        BUDGET_FULL_OF_DIRTY = "budget-full-of-dirty-nodes",
        APPENDED_AS_BYTES = "appended-as-bytes",
        BLOB_CHANGED_OWNER = "blob-changed-owner",
    }
}
