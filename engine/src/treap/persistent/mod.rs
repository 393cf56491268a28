//! The treaps that live on a store: one object for each node, copied on write.

mod append;
mod blobs;
mod codec;
mod evict;
#[cfg(feature = "harness")]
pub(crate) mod inspect;
mod map;
mod migrate;
mod open;
mod options;
mod order;
mod pager;
mod persist;
mod range;
mod read;
mod root;
mod set;
mod set_transaction;
mod sorted_run;
mod transaction;
mod write;

pub use map::PersistentTreapMap;
pub use options::Options;
pub use pager::Stats;
pub use set::PersistentTreapSet;
pub use set_transaction::SetTransaction;
pub use transaction::MapTransaction;
