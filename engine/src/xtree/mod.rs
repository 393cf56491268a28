//! The X-tree of Berchtold, Keim and Kriegel: an index of points and boxes in any number of
//! dimensions, in memory or on a store.
//!
//! It is an R-tree that declines to split a directory node when the halves would overlap so much
//! that most queries had to enter both. Such a node grows into a *supernode* instead.
//!
//! [`XTree`] and [`DurableXTree`] run the same code. The durable one adds that a commit is atomic,
//! that a failed operation changes no entry, and that the index can be far larger than memory.
//!
//! ```
//! use treefall_engine::xtree::{Rect, XTree};
//!
//! let mut map = XTree::new(2)?;
//! map.insert(Rect::point(&[1.0, 1.0]), "well")?;
//! map.insert(Rect::new(&[3.0, 0.0], &[9.0, 4.0]), "wood")?;
//!
//! let here = Rect::point(&[4.0, 2.0]);
//! let around: Vec<_> = map.containing(here)?.map(|entry| *entry.payload()).collect();
//! assert_eq!(around, ["wood"]);
//!
//! let (distance, entry) = map.nearest(&[1.0, 2.0])?.next().unwrap();
//! assert_eq!((distance, *entry.payload()), (1.0, "well"));
//! # Ok::<(), treefall_engine::Error>(())
//! ```

mod durable;
mod entry;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod inspect;
mod memory;
mod options;
mod rect;
mod tree;

pub use durable::{Durable, DurableXTree, Reader, Report, Stats, Transaction, verify};
pub use entry::Entry;
pub use memory::{InMemory, XTree};
pub use options::Options;
pub use rect::Rect;

pub(crate) mod probes {
    crate::hooks::probes! {
        SPLIT_BY_HISTORY = "split-by-history",
        SUPERNODE_FORMED = "supernode-formed",
        SUPERNODE_GREW = "supernode-grew",
        SUPERNODE_SPLIT = "supernode-split",
        SUPERNODE_FULL = "supernode-at-its-limit",
        SUPERNODE_SHRANK = "supernode-shrank",
        LEAVES_MERGED = "leaves-merged",
        BRANCHES_MERGED = "branches-merged",
        MERGE_SPLIT_AGAIN = "merge-split-again",
        ROOT_COLLAPSED = "root-collapsed",
        UPDATE_SPLIT_LEAF = "update-split-a-leaf",
        CHILDREN_BATCHED = "children-resolved-in-a-batch",
        READ_PAST_BUDGET = "read-past-the-budget",
        NODE_EVICTED = "budget-evicted-a-node",
        CONVERTED = "converted",
        CONVERSION_FAILED = "conversion-failed",
    }
}
