//! The treaps and the volume, through the public API, in the corners that a simulation cannot reach.

mod appending;
mod blobs;
mod callbacks;
mod changes;
mod codec;
mod commits;
mod counters;
mod degenerate;
mod encodings;
mod eviction;
mod failures;
mod format;
mod limits;
mod memory;
mod migration;
mod nesting;
mod recorded;
mod sets;
mod shapes;
mod snapshots;
mod support;
mod threads;
mod transactions;
mod types;
mod validating;
