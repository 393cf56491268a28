//! The figures that a tree keeps as it works, so that reading them costs next to nothing.

use super::engine::Engine;
use super::log::Log;
use crate::Counters;
use crate::threads::Threads;

impl<L: Threads> Engine<L> {
    pub(super) fn counters(&self) -> Counters {
        let pool = &self.tree.pool;
        Counters {
            memory_bytes: pool.memory_bytes(),
            dirty_bytes: pool.dirty_bytes(),
            log_bytes: self.log.as_ref().map_or(self.found_log_bytes, Log::bytes),
            file_bytes: self.file_bytes(),
            cache_hits: pool.hits(),
            cache_misses: pool.misses(),
        }
    }

    pub(super) fn file_bytes(&self) -> u64 {
        let home = self.tree.home.as_ref();
        home.map_or(0, |home| home.volume.counters().file_bytes)
    }
}
