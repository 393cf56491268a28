//! The buffer manager: the frames that are in memory, their latches, and the budget.
//!
//! The parent of a frame in memory is in memory, and the parent of a dirty frame is dirty. Only a
//! clean frame is evicted, so eviction does no I/O and any thread may do it.

pub(crate) mod latch;
mod outlines;

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use latch::{Exclusive, Latches, Shared};
use outlines::Outlines;

use super::frame::{Frame, FrameId, Outline};
use super::probes;
use crate::hooks::Hooks;
use crate::store::ObjectId;
use crate::threads::Threads;

/// The tree's root frame, which never leaves memory.
pub(super) const ROOT: FrameId = FrameId {
    slot: 0,
    generation: 0,
};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum State {
    /// The slot has no frame.
    #[default]
    Vacant,
    /// The frame is as it is stored.
    Clean,
    /// The frame or one below it has changed, or is about to.
    Dirty,
}

/// What a slot's latch guards.
#[derive(Default)]
#[repr(C)]
pub(super) struct Resident {
    pub frame: Frame,
    pub state: State,
    /// Counts the edits, so that a reader can tell whether there has been one since it last looked.
    pub edits: u64,
}

impl Resident {
    #[inline]
    fn unwritten_bytes(&self) -> u64 {
        match self.state {
            State::Dirty => self.frame.stored_bytes_max(),
            State::Clean | State::Vacant => 0,
        }
    }
}

/// What can be known of a slot without its latch.
#[derive(Default)]
pub(super) struct Marks {
    /// It changes only under the exclusive latch, so under any latch it is exact.
    generation: AtomicU64,
    used_lately: AtomicBool,
    /// Spares the evictor the latches of frames that it cannot take.
    evictable: AtomicBool,
}

/// How a search has come to a frame, which decides whether that is a hit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Arrival {
    /// The frame was in memory.
    Found,
    /// It has been counted already, as a miss or on an earlier visit.
    Counted,
}

/// Keeps a counter off the cache lines that each search reads.
#[derive(Default)]
#[repr(align(128))]
struct Apart(AtomicU64);

#[derive(Default)]
struct Slots {
    /// How many have ever been used.
    count: u32,
    vacant: Vec<u32>,
    /// Where the evictor's clock stands.
    hand: u32,
}

pub(super) struct Pool<L: Threads> {
    latches: Latches<Resident, Marks, L>,
    /// It is taken last, and held briefly.
    slots: L::Mutex<Slots>,
    budget: u64,
    /// The weight of the clean frames, but for the root.
    clean_bytes: AtomicU64,
    /// The weight of the root while it is clean. It is outside the budget.
    clean_root_bytes: AtomicU64,
    dirty_bytes: AtomicU64,
    /// The most that the dirty frames take in a store.
    unwritten_bytes: AtomicU64,
    misses: Apart,
    /// They take half of the budget at most.
    pub outlines: Outlines,
}

impl<L: Threads> Pool<L> {
    /// A pool that holds a clean root.
    pub(super) fn new(root: Frame, budget: u64) -> Self {
        let pool = Self {
            latches: Latches::default(),
            slots: L::mutex(Slots::default()),
            budget,
            clean_bytes: AtomicU64::new(0),
            clean_root_bytes: AtomicU64::new(0),
            dirty_bytes: AtomicU64::new(0),
            unwritten_bytes: AtomicU64::new(0),
            misses: Apart::default(),
            outlines: Outlines::default(),
        };
        let id = pool.admit(root, State::Clean);
        debug_assert_eq!(id, ROOT);
        pool
    }

    pub(super) fn clean_bytes(&self) -> u64 {
        self.clean_bytes.load(Relaxed)
    }

    pub(super) fn dirty_bytes(&self) -> u64 {
        self.dirty_bytes.load(Relaxed)
    }

    #[inline]
    pub(super) fn unwritten_bytes(&self) -> u64 {
        self.unwritten_bytes.load(Relaxed)
    }

    /// The weight of every frame and outline.
    pub(super) fn memory_bytes(&self) -> u64 {
        self.clean_root_bytes.load(Relaxed) + self.evictable_bytes() + self.dirty_bytes()
    }

    pub(super) fn hits(&self) -> u64 {
        self.latches.tally()
    }

    pub(super) fn misses(&self) -> u64 {
        self.misses.0.load(Relaxed)
    }

    pub(super) fn count_misses(&self, frames: u64) {
        self.misses.0.fetch_add(frames, Relaxed);
    }

    #[inline]
    pub(super) fn evictable_bytes(&self) -> u64 {
        self.clean_bytes() + self.outlines.bytes()
    }

    /// Whether `frame` would push something else out.
    pub(super) fn lacks_room_for(&self, frame: &Frame) -> bool {
        self.evictable_bytes() + self.dirty_bytes() + frame.weight() > self.budget
    }

    /// The outline to get through. It is `None` if there is none, or if the frame is to be loaded.
    pub(super) fn outline(&self, object: ObjectId) -> Option<Arc<Outline>> {
        (self.outlines).get(object, self.budget.saturating_sub(self.outlines.bytes()))
    }

    pub(super) fn note_load(&self, bytes: usize) {
        self.outlines.note_load(bytes as u64, self.budget);
    }

    pub(super) fn keep_outline(&self, outline: Outline) {
        self.outlines.insert(outline);
        self.outlines.trim(self.budget / 2);
    }

    /// Whether dirty frames leave too little of the budget to cache anything else.
    pub(super) fn is_clogged(&self) -> bool {
        self.dirty_bytes() > self.budget / 4 * 3
    }

    /// Whether the frame is in memory. Without its latch, only "no" is sure to stay true.
    #[inline]
    pub(super) fn holds(&self, id: FrameId) -> bool {
        self.latches.marks(id.slot).generation.load(Relaxed) == id.generation
    }

    /// Latches a frame for reading, unless it has left memory.
    #[inline(always)]
    pub(super) fn read(
        &self,
        id: FrameId,
        arrival: Arrival,
    ) -> Option<Shared<'_, Resident, Marks, L>> {
        let resident = self.peek(id)?;
        if arrival == Arrival::Found {
            resident.count();
        }
        let used_lately = &resident.marks().used_lately;
        // Storing each time would take the cache line from every other reader.
        if !used_lately.load(Relaxed) {
            used_lately.store(true, Relaxed);
        }
        Some(resident)
    }

    /// As [`read`](Self::read), without counting as a use.
    #[inline]
    pub(super) fn peek(&self, id: FrameId) -> Option<Shared<'_, Resident, Marks, L>> {
        let resident = self.latches.read(id.slot);
        (resident.marks().generation.load(Relaxed) == id.generation).then_some(resident)
    }

    /// Latches a frame for writing, unless it has left memory. A parent is latched before its child.
    #[inline]
    pub(super) fn write(&self, id: FrameId) -> Option<Editing<'_, L>> {
        let resident = self.edit(id.slot);
        (resident.latch.marks().generation.load(Relaxed) == id.generation).then_some(resident)
    }

    /// Takes in a frame. The caller holds its parent's latch until the parent links to it.
    pub(super) fn admit(&self, frame: Frame, state: State) -> FrameId {
        let slot = {
            let mut slots = L::lock(&self.slots);
            slots.vacant.pop().unwrap_or_else(|| {
                slots.count += 1;
                slots.count - 1
            })
        };
        let mut resident = self.edit(slot);
        (resident.frame, resident.state) = (frame, state);
        let marks = resident.latch.marks();
        marks.used_lately.store(true, Relaxed);
        let generation = marks.generation.load(Relaxed);
        FrameId { slot, generation }
    }

    /// Evicts until the frames fit the budget, or until only dirty ones and the root are left.
    #[inline]
    pub(super) fn trim(&self, hooks: &Hooks) {
        if self.is_over_budget() {
            self.evict(hooks);
        }
    }

    #[inline]
    fn is_over_budget(&self) -> bool {
        let evictable = self.evictable_bytes();
        evictable > 0 && evictable + self.dirty_bytes() > self.budget
    }

    fn evict(&self, hooks: &Hooks) {
        (self.outlines).trim(self.budget.saturating_sub(self.dirty_bytes()));
        let mut fruitless = 0u64;
        while self.is_over_budget() {
            let (slot, count) = {
                let mut slots = L::lock(&self.slots);
                slots.hand = (slots.hand + 1) % slots.count;
                (slots.hand, u64::from(slots.count))
            };
            // One turn clears each mark. If a second finds nothing, other threads are in the way.
            fruitless += 1;
            if fruitless > 2 * count {
                return;
            }
            let marks = self.latches.marks(slot);
            if !marks.evictable.load(Relaxed) || marks.used_lately.swap(false, Relaxed) {
                continue;
            }
            let victim = self.edit(slot);
            let has_child_in_memory = (victim.frame.links())
                .any(|link| link.frame().is_some_and(|child| self.holds(child)));
            if victim.state == State::Clean && !has_child_in_memory {
                hooks.reach(probes::FRAME_EVICTED);
                drop(victim.vacate());
                fruitless = 0;
            }
        }
    }

    #[inline]
    fn edit(&self, slot: u32) -> Editing<'_, L> {
        let latch = self.latches.write(slot);
        Editing {
            pool: self,
            slot,
            charged: (latch.state, latch.frame.weight()),
            unwritten_bytes: latch.unwritten_bytes(),
            latch,
        }
    }

    fn account(&self, slot: u32, state: State) -> Option<&AtomicU64> {
        match state {
            State::Dirty => Some(&self.dirty_bytes),
            State::Clean if slot != ROOT.slot => Some(&self.clean_bytes),
            State::Clean => Some(&self.clean_root_bytes),
            State::Vacant => None,
        }
    }

    /// How many frames are in memory.
    #[cfg(feature = "harness")]
    pub(super) fn frames(&self) -> usize {
        let slots = L::lock(&self.slots);
        slots.count as usize - slots.vacant.len()
    }
}

/// A frame under its exclusive latch. Dropping this brings the pool's accounts up to date.
pub(super) struct Editing<'a, L: Threads> {
    pool: &'a Pool<L>,
    slot: u32,
    /// The state and the weight that the accounts have for the frame.
    charged: (State, u64),
    unwritten_bytes: u64,
    latch: Exclusive<'a, Resident, Marks, L>,
}

impl<L: Threads> Editing<'_, L> {
    /// Takes the frame out of the pool, which makes its id stale.
    pub(super) fn vacate(mut self) -> Frame {
        let frame = std::mem::take(&mut *self.latch).frame;
        self.latch.marks().generation.fetch_add(1, Relaxed);
        let (pool, slot) = (self.pool, self.slot);
        drop(self);
        L::lock(&pool.slots).vacant.push(slot);
        frame
    }
}

impl<L: Threads> Deref for Editing<'_, L> {
    type Target = Resident;

    fn deref(&self) -> &Resident {
        &self.latch
    }
}

impl<L: Threads> DerefMut for Editing<'_, L> {
    fn deref_mut(&mut self) -> &mut Resident {
        &mut self.latch
    }
}

impl<L: Threads> Drop for Editing<'_, L> {
    #[inline]
    fn drop(&mut self) {
        let added = self
            .latch
            .unwritten_bytes()
            .wrapping_sub(self.unwritten_bytes);
        if added != 0 {
            self.pool.unwritten_bytes.fetch_add(added, Relaxed);
        }
        let (state, weight) = (self.state, self.frame.weight());
        if (state, weight) == self.charged {
            return;
        }
        if let Some(account) = self.pool.account(self.slot, self.charged.0) {
            account.fetch_sub(self.charged.1, Relaxed);
        }
        if let Some(account) = self.pool.account(self.slot, state) {
            account.fetch_add(weight, Relaxed);
        }
        let evictable = state == State::Clean && self.slot != ROOT.slot;
        self.latch.marks().evictable.store(evictable, Relaxed);
    }
}
