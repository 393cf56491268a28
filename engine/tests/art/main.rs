//! The adaptive radix tree, through its public interface.

mod compaction;
mod counters;
mod format;
mod limits;
mod listing;
mod log;
mod model;
mod outlines;
mod shape;
mod sigkill;
mod support;
mod threads;
mod transactions;
