//! The figures that an index keeps outside its lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Stats;
use crate::Counters;
use crate::lookups::{Lookup, Lookups};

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

    pub(super) fn counters(&self, store: Counters) -> Counters {
        Counters {
            memory_bytes: self.memory_bytes.load(Relaxed),
            dirty_bytes: self.dirty_bytes.load(Relaxed),
            cache_hits: self.lookups.total(Lookup::Hit),
            cache_misses: self.lookups.total(Lookup::Miss),
            ..store
        }
    }
}
