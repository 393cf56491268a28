//! Keeps what was read lately, within a budget.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasherDefault, Hasher};
use std::sync::atomic::{AtomicU16, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use super::codec::Extent;
use super::lock;
use crate::{Counters, Result};

/// What an entry is charged beyond its contents.
const ENTRY_BYTES: u64 = 160;
const SIGHTINGS_MAX: u64 = 1 << 16;

/// An extent includes its checksum, so an entry never goes stale: it only stops being asked for.
pub(super) struct Cache<T> {
    bytes_of: fn(&T) -> usize,
    state: Mutex<State<T>>,
    /// These change only under the lock, and can be read without it.
    bytes: AtomicU64,
    hits: AtomicU64,
    misses: AtomicU64,
}

struct State<T> {
    /// Each value, and whether it has been used since it last came up for eviction.
    entries: HashMap<Extent, (T, bool), BuildHasherDefault<Mixer>>,
    /// The order of eviction.
    queue: VecDeque<Extent>,
}

/// An extent's checksum is a hash already, and only has to be mixed with its place.
#[derive(Default)]
struct Mixer(u64);

impl Hasher for Mixer {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|&byte| self.write_u64(byte.into()));
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = (self.0 ^ word).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        self.0 = self.0.rotate_left(26);
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

fn count(counter: &AtomicU64) {
    counter.store(counter.load(Relaxed) + 1, Relaxed);
}

impl<T> Cache<T> {
    pub(super) fn new(bytes_of: fn(&T) -> usize) -> Self {
        let state = State {
            entries: HashMap::default(),
            queue: VecDeque::new(),
        };
        Self {
            bytes_of,
            state: Mutex::new(state),
            bytes: AtomicU64::new(0),
            hits: AtomicU64::new(0),
            misses: AtomicU64::new(0),
        }
    }

    /// What `read`, which must be brief, makes of the value. If it has to `load` that, it then keeps
    /// no more than `budget` bytes.
    pub(super) fn get<R>(
        &self,
        extent: Extent,
        budget: u64,
        load: impl FnOnce() -> Result<T>,
        read: impl Fn(&T) -> R,
    ) -> Result<R> {
        if let Some(found) = self.find(extent, &read) {
            return Ok(found);
        }
        let value = load()?;
        let found = read(&value);
        self.insert(extent, value, budget);
        Ok(found)
    }

    /// The same if the value is here. It counts as a hit or a miss.
    pub(super) fn find<R>(&self, extent: Extent, read: impl FnOnce(&T) -> R) -> Option<R> {
        let mut state = lock(&self.state);
        let Some((value, used)) = state.entries.get_mut(&extent) else {
            count(&self.misses);
            return None;
        };
        *used = true;
        count(&self.hits);
        Some(read(value))
    }

    /// Counts a read that has gone past the cache.
    pub(super) fn count_miss(&self) {
        let _state = lock(&self.state);
        count(&self.misses);
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn counters(&self) -> Counters {
        Counters {
            memory_bytes: self.bytes(),
            cache_hits: self.hits.load(Relaxed),
            cache_misses: self.misses.load(Relaxed),
            ..Counters::default()
        }
    }

    pub(super) fn insert(&self, extent: Extent, value: T, budget: u64) {
        // One large object must not push out everything else.
        if self.cost(&value) > budget / 2 {
            return;
        }

        let state = &mut *lock(&self.state);
        let (mut bytes, cost) = (self.bytes(), self.cost(&value));
        if state.entries.insert(extent, (value, false)).is_none() {
            state.queue.push_back(extent);
            bytes += cost;
        }
        while bytes > budget
            && let Some(oldest) = state.queue.pop_front()
        {
            if let Some((_, used @ true)) = state.entries.get_mut(&oldest) {
                *used = false;
                state.queue.push_back(oldest);
            } else {
                let evicted = state.entries.remove(&oldest);
                bytes -= evicted.map_or(0, |(value, _)| self.cost(&value));
            }
        }
        self.bytes.store(bytes, Relaxed);
    }

    fn cost(&self, value: &T) -> u64 {
        (self.bytes_of)(value) as u64 + ENTRY_BYTES
    }
}

/// Remembers, roughly, which extents were read lately and not kept.
pub(super) struct Sightings {
    count: usize,
    /// A few bits of the last checksum that fell to each place. The first read makes them.
    tags: OnceLock<Box<[AtomicU16]>>,
}

impl Sightings {
    /// It remembers about `count`, within limits.
    pub(super) fn new(count: u64) -> Self {
        Self {
            count: count.clamp(1, SIGHTINGS_MAX) as usize,
            tags: OnceLock::new(),
        }
    }

    /// Notes a read, and returns whether there has been another lately.
    pub(super) fn is_second(&self, Extent { checksum, .. }: Extent) -> bool {
        let blank = || (0..self.count).map(|_| AtomicU16::new(0)).collect();
        let place = ((checksum >> 32) * self.count as u64) >> 32;
        let (last, tag) = (
            &self.tags.get_or_init(blank)[place as usize],
            checksum as u16,
        );
        let is_second = last.load(Relaxed) == tag;
        last.store(tag, Relaxed);
        is_second
    }
}
