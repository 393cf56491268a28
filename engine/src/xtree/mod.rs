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

pub use durable::{Durable, DurableXTree, Reader, Report, Stats, verify};
pub use entry::Entry;
pub use memory::{InMemory, XTree};
pub use options::Options;
pub use rect::Rect;

pub(crate) mod probes {
    use crate::hooks::Probe;

    const fn probe(name: &'static str) -> Probe {
        Probe { name }
    }

    pub const SPLIT_BY_HISTORY: Probe = probe("split-by-history");
    pub const SUPERNODE_FORMED: Probe = probe("supernode-formed");
    pub const SUPERNODE_GREW: Probe = probe("supernode-grew");
    pub const SUPERNODE_SPLIT: Probe = probe("supernode-split");
    pub const SUPERNODE_FULL: Probe = probe("supernode-at-its-limit");
    pub const SUPERNODE_SHRANK: Probe = probe("supernode-shrank");
    pub const LEAVES_MERGED: Probe = probe("leaves-merged");
    pub const BRANCHES_MERGED: Probe = probe("branches-merged");
    pub const MERGE_SPLIT_AGAIN: Probe = probe("merge-split-again");
    pub const ROOT_COLLAPSED: Probe = probe("root-collapsed");
    pub const UPDATE_SPLIT_LEAF: Probe = probe("update-split-a-leaf");
    pub const CHILDREN_BATCHED: Probe = probe("children-resolved-in-a-batch");
    pub const READ_PAST_BUDGET: Probe = probe("read-past-the-budget");
    pub const NODE_EVICTED: Probe = probe("budget-evicted-a-node");
    pub const CONVERTED: Probe = probe("converted");
    pub const CONVERSION_FAILED: Probe = probe("conversion-failed");
}
