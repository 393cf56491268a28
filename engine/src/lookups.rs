//! Counts how often a structure answers from memory, once for each search or query.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// How a search or a query has gone so far.
#[derive(Clone, Copy, Debug, Default)]
pub enum Lookup {
    /// Each node that it needed was in memory.
    #[default]
    Hit,
    /// It has gone to the store.
    Miss,
}

#[derive(Default)]
pub(crate) struct Lookups([AtomicU64; 2]);

impl Lookups {
    #[inline]
    pub(crate) fn count(&self, lookup: Lookup) {
        self.0[lookup as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn total(&self, lookup: Lookup) -> u64 {
        self.0[lookup as usize].load(Relaxed)
    }
}
