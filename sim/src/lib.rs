//! Finds the bugs that show only when the power fails, in any program or in a storage engine.
//!
//! [`Program`] records a program as it is, and checks what a crash would leave of its files.
//!
//! For an engine, implement [`Engine`] over a [`SimDisk`](disk::SimDisk), and Treefall drives it through seeded
//! workloads while the disk tears writes, fails calls and loses power. After each step it compares
//! the engine with a `BTreeMap`. A failure comes back as a [`Plan`] of a few steps that replays
//! exactly. An engine that opens real files implements `Engine<Path>`, and one in another language
//! has a [driver](Subject::driver).
//!
//! | To | Use |
//! |---|---|
//! | run a campaign in a `#[test]` | [`test()`] or [`test_on_files`], or [`Campaign`] for settings |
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

mod campaign;
mod cli;
mod digest;
pub mod disk;
mod error;
mod judge;
mod os;
mod plan;
#[cfg(recorder)]
mod record;
mod report;
mod run;
mod subject;
mod versioned;

pub use campaign::{Campaign, Program, fuzz, test, test_on_files};
pub use cli::{main, main_from};
pub use error::Error;
pub use run::Failure;
#[cfg(feature = "engines")]
pub use subject::builtin::subjects;
pub use subject::map::{
    Atomicity, Ends, Engine, EngineError, Entries, EntryIterator, Isolation, Promises,
    SavepointScope, Settings, Snapshot,
};
pub use subject::{Plan, Subject};

/// Compiles the README's example.
#[cfg(all(doctest, feature = "engines"))]
#[doc = include_str!("../../README.md")]
struct Readme;
