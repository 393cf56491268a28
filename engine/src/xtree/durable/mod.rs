//! The index on a store: one object for each node, copied on write.

mod cache;
pub(super) mod codec;
mod commit;
mod convert;
mod counters;
mod evict;
mod index;
mod migrate;
mod reader;
mod root;
mod transaction;
mod undo;
mod verify;

pub use cache::{Durable, Stats};
pub use index::DurableXTree;
pub use reader::Reader;
pub use transaction::Transaction;
pub use verify::{Report, verify};
