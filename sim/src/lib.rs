//! Deterministic crash simulation and verification for storage engines.
//!
//! Implement [`Engine`] over a [`SimDisk`](disk::SimDisk), and Treefall drives it through seeded
//! workloads while the disk tears writes, fails calls and loses power. After each step it compares
//! the engine with a `BTreeMap`. A failure comes back as a [`Plan`] of a few steps that replays
//! exactly.
//!
//! | To | Use |
//! |---|---|
//! | run a campaign in a `#[test]` | [`test()`], or [`Campaign`] for settings |
//! | get the whole command line | [`main`] |
//! | drive a subject from a fuzzer | [`fuzz`] |
//! | drive it from proptest | `Subject::plans`, with the `proptest` feature |
//! | crash a disk in a test of your own | [`disk`] |
//!
//! The default feature, `engines`, adds Treefall's own engines as subjects. Turn it off to build
//! only what testing another engine needs.
//!
//! Types of two other crates appear here: `treefall-engine`'s `Vfs`, which is released with this
//! one, and with the `proptest` feature the `Strategy` of proptest 1.

// Without the built-in subjects, the parts of the harness that only they use lie idle.
#![cfg_attr(not(feature = "engines"), allow(dead_code, unused_imports))]

#[cfg(feature = "engines")]
mod art;
mod builtin;
mod campaign;
mod cli;
#[cfg(all(test, feature = "engines"))]
mod conformance;
mod digest;
pub mod disk;
mod error;
mod fault;
#[cfg(feature = "engines")]
mod flaws;
mod handle;
mod judge;
mod kv;
#[cfg(feature = "engines")]
mod masstree;
mod plan;
#[cfg(feature = "engines")]
mod race;
mod report;
mod run;
mod schedule;
mod script;
mod shard;
mod shrink;
#[cfg(feature = "engines")]
mod sizes;
#[cfg(feature = "engines")]
mod store;
#[cfg(feature = "proptest")]
mod strategy;
mod subject;
mod swarm;
mod sweep;
#[cfg(feature = "engines")]
mod treap;
#[cfg(feature = "engines")]
mod volume;
#[cfg(feature = "engines")]
mod xtree;

#[cfg(feature = "engines")]
pub use builtin::subjects;
pub use campaign::{Campaign, fuzz, test};
pub use cli::{main, main_from};
pub use error::Error;
pub use handle::{Plan, Subject};
pub use kv::{Atomicity, Engine, EngineError, Entries, Promises};
pub use run::Failure;

/// Compiles the README's example.
#[cfg(all(doctest, feature = "engines"))]
#[doc = include_str!("../../README.md")]
struct Readme;
