//! A MassTree: an ordered map in memory, from byte strings, for any number of threads.
//!
//! ```
//! use treefall_engine::masstree::MassTree;
//!
//! let heights = MassTree::new();
//! std::thread::scope(|threads| {
//!     threads.spawn(|| heights.insert("oak/english", 31));
//!     threads.spawn(|| heights.insert("oak/holm", 24));
//! });
//! let pinned = heights.pin();
//! assert_eq!(pinned.get("oak/holm"), Some(&24));
//! assert_eq!(pinned.prefix("oak/").map(|(_, height)| height).sum::<u32>(), 55);
//! ```
//!
//! It is a trie of B+trees, called layers, each of which sorts by the next eight bytes of a key.
//! Readers take no lock: they read a node, and then check that its version has not changed. Writers
//! lock single nodes. An operation on one key takes effect at one instant.
//!
//! # Why it is sound
//!
//! Each field that two threads share is an atomic, so no read is a data race. What remains is that
//! no pointer is followed after its object is freed, and three rules see to that.
//!
//! 1. A pointer is followed only under a pin, and only once the node that it came from is known to
//!    have been whole and in the tree: by its lock, or by a version that did not change.
//! 2. An object is retired only by the thread that took it out of the tree, after it did so.
//! 3. Nothing in the tree leads to a retired object, except a slot that its node marks as unused.
//!
//! So whatever a thread reaches was in the tree at some time after it pinned, and outlives the pin.

mod form;
mod handle;
mod inner;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod inspect;
mod leaf;
mod node;
mod permutation;
mod pinned;
mod place;
mod probes;
mod scan;
mod suffix;
mod tree;
mod version;

pub use form::{Form, Inline, InlineValue, Shared};
pub use handle::{MassTree, MassTreeIndex, Trie};
pub use pinned::Pinned;
pub use scan::Scan;

/// The length of the longest key that can be inserted.
pub const KEY_BYTES_MAX: usize = 64 << 10;
