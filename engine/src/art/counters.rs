//! The figures that a tree keeps as it works, so that reading them costs next to nothing.

use super::engine::Engine;
use super::log::Log;
use crate::threads::Threads;

/// What [`Art::counters`](super::Art::counters) read.
///
/// Each figure is read by itself, so together they need not be those of one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The bytes of the frames that are in memory. The store's own cache comes on top.
    pub memory_bytes: u64,
    /// The bytes that have been logged since the last checkpoint, buffered ones included.
    pub log_bytes: u64,
    /// The length of the file of frames. For a tree in a volume it is what the whole store takes,
    /// or zero if that keeps no count.
    pub file_bytes: u64,
    /// How often a search has found a frame in memory since the tree was opened. One search passes
    /// through each frame from the root to its key.
    pub cache_hits: u64,
    /// How often a search has had to read a frame from the store.
    pub cache_misses: u64,
}

impl<L: Threads> Engine<L> {
    pub(super) fn counters(&self) -> Counters {
        let pool = &self.tree.pool;
        Counters {
            memory_bytes: pool.memory_bytes(),
            log_bytes: self.log.as_ref().map_or(self.found_log_bytes, Log::bytes),
            file_bytes: self.file_bytes(),
            cache_hits: pool.hits(),
            cache_misses: pool.misses(),
        }
    }

    pub(super) fn file_bytes(&self) -> u64 {
        let usage = self.tree.home.as_ref().and_then(|home| home.volume.usage());
        usage.map_or(0, |usage| usage.total_bytes)
    }
}
