//! Runs the engines' real code under loom, which tries each schedule of its threads.
//!
//! An engine takes its locks from a trait, so no `--cfg loom` is needed: this crate implements the
//! trait, and `tests/` holds the models. Threads can switch at each lock and each call to the store.

mod explore;
mod locks;
mod reclaim;
mod store;
mod threads;
mod vfs;

pub use explore::{Schedules, spawn};
pub use locks::LoomLocks;
pub use store::LoomStore;
pub use threads::{all_relaxed, without_fences};
pub use vfs::MemoryVfs;
