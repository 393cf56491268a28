//! The settings of one radix tree.

use std::ops::RangeInclusive;

use crate::store::FileOptions;
use crate::{Error, Result};

const FRAME_BYTES: RangeInclusive<usize> = 64..=4 << 20;

/// What a write to a tree with a log has survived by the time it returns.
///
/// Under each of these, recovery shows the writes up to some point in the log, each whole, and
/// never fewer than the last [`sync`](super::Art::sync) or checkpoint covered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Durability {
    /// A power failure. Writers that arrive together share one sync.
    #[default]
    Synced,
    /// The death of the process: the operating system has it.
    Written,
    /// Neither. It waits in memory, among about 256 KiB of the latest writes.
    Buffered,
}

/// How to open an [`Art`](super::Art). Each setting may differ from one opening to the next.
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(super) frame_bytes: usize,
    pub(super) memory_budget: u64,
    pub(super) log_bytes: u64,
    pub(super) durability: Durability,
    pub(super) file: FileOptions,
}

impl Options {
    /// Frames of 64 KiB, a budget of 256 MiB, a log of 64 MiB, and a sync with each write.
    pub fn new() -> Self {
        Self {
            frame_bytes: 64 << 10,
            memory_budget: 256 << 20,
            log_bytes: 64 << 20,
            durability: Durability::Synced,
            file: FileOptions::new(),
        }
    }

    /// The size beyond which a frame spills, from 64 bytes to 4 MiB. Only a frame that has no subtree
    /// worth spilling, such as one large value, gets larger. A write that misses reads a whole frame, so
    /// in a tree far larger than its budget writes are faster with small ones.
    pub fn frame_bytes(mut self, bytes: usize) -> Self {
        self.frame_bytes = bytes;
        self
    }

    /// The memory for frames and their outlines. Clean ones are evicted to keep within it, and a checkpoint comes when
    /// dirty ones fill three quarters of it. The root frame, and those of the operations under way,
    /// may come on top. A tree [in memory](super::Art::in_memory) has no budget.
    pub fn memory_budget(mut self, bytes: u64) -> Self {
        self.memory_budget = bytes;
        self
    }

    /// The size of log beyond which the next write makes a checkpoint. Opening reads the log whole.
    pub fn log_bytes(mut self, bytes: u64) -> Self {
        self.log_bytes = bytes;
        self
    }

    /// When the log is written and synced. It means nothing to a tree that has no log.
    pub fn durability(mut self, durability: Durability) -> Self {
        self.durability = durability;
        self
    }

    /// The settings of the file of frames. Its file system, and whether it is read-only, hold for
    /// the log too.
    pub fn file(mut self, file: FileOptions) -> Self {
        self.file = file;
        self
    }

    pub(super) fn check(&self) -> Result<()> {
        if FRAME_BYTES.contains(&self.frame_bytes) {
            return Ok(());
        }
        Err(Error::InvalidInput(format!(
            "frame_bytes is {}, and must be from 64 bytes to 4 MiB",
            self.frame_bytes
        )))
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}
