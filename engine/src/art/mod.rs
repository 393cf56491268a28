//! An adaptive radix tree: a map for path-shaped keys, with listings, renames and transactions.
//!
//! Its nodes are packed into frames, which a checkpoint writes as new objects and a buffer manager
//! reads back on demand, so the tree can be far larger than memory. A write-ahead log covers what
//! is newer than the checkpoint. Any byte string up to [`KEY_BYTES_MAX`] is a key.
//!
//! ```
//! use treefall_engine::art::{Art, Batch};
//!
//! # let parent = tempfile::tempdir()?;
//! # let directory = parent.path().join("objects");
//! let objects = Art::open(&directory)?;
//! objects.put("photos/2025/oak.jpg", "etag-1")?; // Durable when it returns.
//! objects.put("photos/upload.tmp", "etag-2")?;
//! objects.apply(
//!     Batch::new()
//!         .rename("photos/upload.tmp", "photos/2026/elm.jpg", false)
//!         .put("photos/index", "2 photos"),
//! )?;
//!
//! let mut names = Vec::new();
//! for entry in objects.range().prefix("photos/").delimiter(b'/') {
//!     names.push(String::from_utf8_lossy(entry?.name()).into_owned());
//! }
//! assert_eq!(names, ["photos/2025/", "photos/2026/", "photos/index"]);
//! # Ok::<(), treefall_engine::Error>(())
//! ```

mod batch;
mod compaction;
mod counters;
mod engine;
mod frame;
mod handle;
#[cfg(feature = "harness")]
#[doc(hidden)]
pub mod inspect;
mod key_locks;
mod log;
mod options;
mod pool;
mod probes;
mod range;
mod recovery;
mod room;
mod stats;
mod transaction;
mod tree;

pub use batch::Batch;
pub use handle::{Art, Swap};
pub use options::{Durability, Options};
pub use range::{Entries, Entry, Range};
pub use stats::{Counts, FrameStats, Report, Stats};
pub use transaction::{Transaction, TransactionEntries, TransactionRange};

/// The longest key: 64 KiB.
pub const KEY_BYTES_MAX: usize = 64 << 10;

/// The longest value: 4 MiB.
pub const VALUE_BYTES_MAX: usize = 4 << 20;

/// The largest batch or transaction: 64 MiB, counting its keys and values and up to nine bytes for
/// each change.
pub const BATCH_BYTES_MAX: usize = 64 << 20;
