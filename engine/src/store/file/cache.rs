//! Keeps what was read lately, within a budget.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use super::codec::Extent;
use super::lock;
use crate::Result;

/// What an entry is charged beyond its contents.
const ENTRY_BYTES: u64 = 160;

/// An extent includes its checksum, so an entry never goes stale: it only stops being asked for.
pub(super) struct Cache<T> {
    budget: u64,
    /// How many bytes of memory one byte of the file becomes.
    expansion: u64,
    state: Mutex<State<T>>,
}

struct State<T> {
    /// Each value, and whether it has been used since it last came up for eviction.
    entries: HashMap<Extent, (Arc<T>, bool)>,
    /// The order of eviction.
    queue: VecDeque<Extent>,
    bytes: u64,
}

impl<T> Cache<T> {
    pub(super) fn new(budget: u64, expansion: u64) -> Self {
        let state = State {
            entries: HashMap::new(),
            queue: VecDeque::new(),
            bytes: 0,
        };
        Self {
            budget,
            expansion,
            state: Mutex::new(state),
        }
    }

    pub(super) fn get(&self, extent: Extent, load: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if let Some((value, used)) = lock(&self.state).entries.get_mut(&extent) {
            *used = true;
            return Ok(Arc::clone(value));
        }
        let value = Arc::new(load()?);
        // One large object must not push out everything else.
        if self.cost(extent) <= self.budget / 2 {
            self.insert(extent, Arc::clone(&value));
        }
        Ok(value)
    }

    fn insert(&self, extent: Extent, value: Arc<T>) {
        let state = &mut *lock(&self.state);
        if state.entries.insert(extent, (value, false)).is_none() {
            state.queue.push_back(extent);
            state.bytes += self.cost(extent);
        }
        while state.bytes > self.budget
            && let Some(oldest) = state.queue.pop_front()
        {
            if let Some((_, used @ true)) = state.entries.get_mut(&oldest) {
                *used = false;
                state.queue.push_back(oldest);
            } else {
                state.entries.remove(&oldest);
                state.bytes -= self.cost(oldest);
            }
        }
    }

    fn cost(&self, extent: Extent) -> u64 {
        extent.length * self.expansion + ENTRY_BYTES
    }
}
