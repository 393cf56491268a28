//! The figures that an index keeps outside its lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Stats;
use crate::lookups::{Lookup, Lookups};

/// Figures of a durable index that cost nothing to poll.
///
/// Bytes count as in [`Stats`], and are those that the last write left, with what queries have cached
/// since. Each field is read by itself, so while other threads work they may not be of one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// All that counts against the memory budget.
    pub memory_bytes: u64,
    /// The part of that which the next commit will write.
    pub dirty_bytes: u64,
    /// The queries since the handle was opened that found in memory each node that they needed. A
    /// query counts once, when its iterator is dropped. Writes do not count.
    pub cache_hits: u64,
    /// The queries that went to the store for a node or more.
    pub cache_misses: u64,
}

/// It has cache lines to itself, since each query writes to it.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Published {
    pub lookups: Lookups,
    memory_bytes: AtomicU64,
    dirty_bytes: AtomicU64,
}

impl Published {
    /// The caller has the write lock.
    pub(super) fn set(&self, stats: Stats) {
        let memory_bytes = stats.clean_bytes.saturating_add(stats.dirty_bytes);
        self.memory_bytes.store(memory_bytes, Relaxed);
        self.dirty_bytes.store(stats.dirty_bytes, Relaxed);
    }

    pub(super) fn cached(&self, weight: u64) {
        self.memory_bytes.fetch_add(weight, Relaxed);
    }

    pub(super) fn counters(&self) -> Counters {
        Counters {
            memory_bytes: self.memory_bytes.load(Relaxed),
            dirty_bytes: self.dirty_bytes.load(Relaxed),
            cache_hits: self.lookups.total(Lookup::Hit),
            cache_misses: self.lookups.total(Lookup::Miss),
        }
    }
}
