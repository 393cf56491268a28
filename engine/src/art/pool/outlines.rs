//! The outlines that are in memory, and which of their frames deserve to be there whole.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::art::frame::Outline;
use crate::store::ObjectId;

/// Loading a frame costs about as much as this many gets through its outline.
const HEAT_MAX: u8 = 8;
/// An outline goes if searches have been through this many budgets' worth of frames without using it.
const IDLE_BUDGETS_MAX: u64 = 128;

#[derive(Default)]
pub(in crate::art) struct Outlines {
    /// Nothing waits while it holds this.
    state: Mutex<State>,
    /// Their weight. It changes only under the lock.
    bytes: AtomicU64,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<ObjectId, Entry>,
    /// Where the evictor's clock stands.
    hand: Option<ObjectId>,
    /// What searches would have loaded so far, had there been no outlines.
    passed_bytes: u64,
}

struct Entry {
    outline: Arc<Outline>,
    /// The state's `passed_bytes` at its last use.
    last_use: u64,
    /// It rises with each get that would have found the frame still in memory, and falls with each other.
    heat: u8,
    is_used_lately: bool,
}

impl State {
    /// The next outline in turn. It is `None` once in each round.
    fn advance_hand(&mut self) -> Option<(ObjectId, &mut Entry)> {
        let ahead = (self.hand.take().map_or(Unbounded, Excluded), Unbounded);
        let (&object, entry) = self.entries.range_mut(ahead).next()?;
        self.hand = Some(object);
        Some((object, entry))
    }
}

impl Outlines {
    #[inline]
    pub(in crate::art) fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    /// The outline of `object`, unless gets come so often that its frame would stay in `budget`.
    pub(super) fn get(&self, object: ObjectId, budget: u64) -> Option<Arc<Outline>> {
        let state = &mut *self.state();
        let entry = state.entries.get_mut(&object)?;
        entry.heat = match state.passed_bytes - entry.last_use < budget {
            true => entry.heat + 1,
            false => entry.heat.saturating_sub(1),
        };
        state.passed_bytes += entry.outline.frame_bytes();
        (entry.last_use, entry.is_used_lately) = (state.passed_bytes, true);
        // A frame that was loaded for its heat, and has been evicted again, starts anew.
        entry.heat %= HEAT_MAX + 1;
        (entry.heat < HEAT_MAX).then(|| Arc::clone(&entry.outline))
    }

    pub(super) fn insert(&self, outline: Outline) {
        let state = &mut *self.state();
        let (object, weight) = (outline.object(), outline.weight());
        let entry = Entry {
            outline: Arc::new(outline),
            last_use: state.passed_bytes,
            heat: 0,
            is_used_lately: false,
        };
        if state.entries.insert(object, entry).is_none() {
            self.bytes.fetch_add(weight, Relaxed);
        }
    }

    /// Drops the outlines of objects that are gone.
    pub(in crate::art) fn forget(&self, objects: impl Iterator<Item = ObjectId>) {
        let state = &mut *self.state();
        objects.for_each(|object| self.remove(state, object));
    }

    /// Notes that a frame has been loaded, and drops the next outline if that has long been idle.
    pub(super) fn note_load(&self, frame_bytes: u64, budget: u64) {
        if self.bytes() == 0 {
            return;
        }
        let state = &mut *self.state();
        state.passed_bytes += frame_bytes;
        let idle_before =
            (state.passed_bytes).saturating_sub(budget.saturating_mul(IDLE_BUDGETS_MAX));
        if let Some((object, entry)) = state.advance_hand()
            && entry.last_use < idle_before
        {
            self.remove(state, object);
        }
    }

    pub(super) fn trim(&self, bytes_max: u64) {
        let state = &mut *self.state();
        while self.bytes() > bytes_max {
            if let Some((object, entry)) = state.advance_hand()
                && !std::mem::take(&mut entry.is_used_lately)
            {
                self.remove(state, object);
            }
        }
    }

    /// Each one's object and weight.
    #[cfg(feature = "harness")]
    pub(in crate::art) fn list(&self) -> Vec<(ObjectId, u64)> {
        let state = self.state();
        Vec::from_iter((state.entries.iter()).map(|(&id, it)| (id, it.outline.weight())))
    }

    fn remove(&self, state: &mut State, object: ObjectId) {
        if let Some(entry) = state.entries.remove(&object) {
            self.bytes.fetch_sub(entry.outline.weight(), Relaxed);
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
