//! Frees garbage in batches, each of which is counted by the threads that may still read it.
//!
//! A thread fills a batch, and then gives each pinned thread a *share* of it. A thread gives up its
//! shares as it unpins, and whichever gives up a batch's last one frees that batch.
//!
//! # Why it is sound
//!
//! A reader marks its slot as pinned and then loads from the structure, both with sequential
//! consistency. A writer takes garbage out, fences, and then looks at each slot. So either the writer
//! sees the mark and leaves a share, or the reader sees that the garbage is out. A slot that has been
//! unpinned releases its thread's reads to the writer, and a share releases them through its count.
//!
//! No destructor runs while a slot is half changed, so one may pin, retire or panic.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::panic::RefUnwindSafe;
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicUsize, fence};

use super::Garbage;
use super::thread_index::ThreadIndex;
use crate::stable_table::StableTable;
use crate::unwind::Panics;

/// Each batch costs a fence and a look at every thread, and holds its memory back until it is full.
const BATCH_OBJECTS: usize = 64;

/// Garbage of any type.
struct Retired {
    address: NonNull<()>,
    free: unsafe fn(NonNull<()>),
}

// SAFETY: It stands for `Garbage`, which is `Send`.
unsafe impl Send for Retired {}
// SAFETY: Nothing can be done with it through a shared reference.
unsafe impl Sync for Retired {}

impl Retired {
    #[inline]
    fn new<G: Garbage>(garbage: G) -> Self {
        Self {
            address: ManuallyDrop::new(garbage).address(),
            // SAFETY: `drop` calls this once, with the address of the `G` that was just forgotten.
            free: |address| drop(unsafe { G::from_address(address) }),
        }
    }
}

impl Drop for Retired {
    fn drop(&mut self) {
        // SAFETY: `new` made the function for this address.
        unsafe { (self.free)(self.address) }
    }
}

type Batch = Vec<Retired>;

/// One thread's hold on a batch, in a list of them.
struct Share {
    batch: Arc<Batch>,
    next: usize,
}

/// Ends a list of shares.
const END: usize = 0;
/// In place of a list of shares, for a thread that has no pin.
const UNPINNED: usize = 1;

/// What the collector keeps for one [`ThreadIndex`].
#[derive(Default)]
#[repr(align(128))]
struct Slot {
    shares: Shares,
    has_been_pinned: Cell<bool>,
    /// How many pins the thread has.
    pins: Cell<u64>,
    /// What it has retired and has yet to hand over.
    filling: RefCell<Batch>,
    /// The batches that it has yet to free.
    unreachable: RefCell<Vec<Batch>>,
    is_freeing: Cell<bool>,
}

// SAFETY: Any thread uses `shares`, which is atomic. The other fields are reached only through a
// `Pin`, whose index no other thread has, or by whoever drops the collector.
unsafe impl Sync for Slot {}

// Only a destructor panics, and each field is whole by then.
impl RefUnwindSafe for Slot {}

impl Slot {
    /// Frees each of `batches`, and each that their destructors let go of in turn.
    #[cold]
    fn free(&self, batches: impl Iterator<Item = Batch>, panics: &mut Panics) {
        self.unreachable.borrow_mut().extend(batches);
        // A call from a destructor leaves the work to the outer one, so that the stack stays shallow.
        if self.is_freeing.replace(true) {
            return;
        }
        while let batches = self.unreachable.take()
            && !batches.is_empty()
        {
            for garbage in batches.into_iter().flatten() {
                panics.catch(|| drop(garbage));
            }
        }
        self.is_freeing.set(false);
    }
}

/// [`UNPINNED`], or else a list of boxes that any thread can add to.
///
/// Its links are exposed addresses rather than pointers, because the first box may be freed, and
/// another take its address, while a thread is adding one.
struct Shares(AtomicUsize);

impl Default for Shares {
    fn default() -> Self {
        Self(AtomicUsize::new(UNPINNED))
    }
}

impl Shares {
    /// Adds a share of `batch`, unless the thread is unpinned.
    fn offer(&self, batch: &Arc<Batch>) {
        let mut next = self.0.load(SeqCst);
        while next != UNPINNED {
            let batch = batch.clone();
            let share = Box::into_raw(Box::new(Share { batch, next }));
            match (self.0).compare_exchange(next, share.expose_provenance(), SeqCst, SeqCst) {
                Ok(_) => return,
                Err(newer) => next = newer,
            }
            // SAFETY: It was boxed just now, and no other thread has seen it.
            drop(unsafe { Box::from_raw(share) });
        }
    }

    /// Takes the list, unless it is empty, and leaves `empty`, which is [`END`] or [`UNPINNED`].
    #[inline(always)]
    fn take(&self, empty: usize) -> Option<Taken> {
        match self.0.swap(empty, SeqCst) {
            END | UNPINNED => None,
            first => Some(Taken(first)),
        }
    }
}

/// Owns a list of shares. It gives each up, and yields the batches of which that was the last.
struct Taken(usize);

impl Iterator for Taken {
    type Item = Batch;

    fn next(&mut self) -> Option<Batch> {
        while self.0 != END {
            // SAFETY: `offer` boxed it and exposed its address, and no other thread has the list.
            let share = unsafe { Box::<Share>::from_raw(ptr::with_exposed_provenance_mut(self.0)) };
            self.0 = share.next;
            if let Some(batch) = Arc::into_inner(share.batch) {
                return Some(batch);
            }
        }
        None
    }
}

/// Holds one structure's garbage.
#[derive(Default)]
pub struct Collector {
    slots: StableTable<Slot>,
}

impl Collector {
    #[inline(always)]
    pub(super) fn pin(&self) -> Pin<'_> {
        let index = ThreadIndex::current();
        let slot = self.slots.get(index.position());
        if slot.pins.replace(slot.pins.get() + 1) == 0 {
            slot.shares.0.store(END, SeqCst);
            if !slot.has_been_pinned.get() {
                slot.has_been_pinned.set(true);
                // The table grows with weaker ordering, so a writer could miss the slot itself.
                fence(SeqCst);
            }
        }
        Pin {
            collector: self,
            slot,
            index,
        }
    }
}

impl Drop for Collector {
    fn drop(&mut self) {
        let mut panics = Panics::default();
        for slot in self.slots.iter() {
            // A slot still has shares if its pin was forgotten.
            let shared = slot.shares.take(UNPINNED).into_iter().flatten();
            slot.free(shared.chain([slot.filling.take()]), &mut panics);
        }
        panics.resume();
    }
}

/// While it lives, nothing that is retired is freed.
pub struct Pin<'a> {
    collector: &'a Collector,
    slot: &'a Slot,
    /// Keeps the slot for this thread, even after the thread's own thread-locals are gone.
    index: ThreadIndex,
}

impl Pin<'_> {
    #[inline]
    pub(super) fn retire(&self, garbage: impl Garbage) {
        let mut filling = self.slot.filling.borrow_mut();
        if filling.is_empty() {
            filling.reserve_exact(BATCH_OBJECTS);
        }
        filling.push(Retired::new(garbage));
        if filling.len() == BATCH_OBJECTS {
            self.hand_over(std::mem::take(&mut filling));
        }
    }

    pub(super) fn refresh(&mut self) {
        self.hand_over_early();
        if self.slot.pins.get() == 1 {
            self.give_up_shares(END);
        }
    }

    /// Hands over the batch that is being filled.
    #[cold]
    fn hand_over_early(&self) {
        let filling = self.slot.filling.take();
        if !filling.is_empty() {
            self.hand_over(filling);
        }
    }

    /// It frees nothing, since this thread is among those that get a share.
    #[cold]
    fn hand_over(&self, batch: Batch) {
        let batch = Arc::new(batch);
        fence(SeqCst);
        for slot in self.collector.slots.iter() {
            slot.shares.offer(&batch);
        }
    }

    #[inline(always)]
    fn give_up_shares(&self, empty: usize) {
        #[cold]
        fn free(slot: &Slot, batches: Taken) {
            let mut panics = Panics::default();
            slot.free(batches, &mut panics);
            panics.resume();
        }

        if let Some(batches) = self.slot.shares.take(empty) {
            free(self.slot, batches);
        }
    }
}

impl Drop for Pin<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.slot.pins.replace(self.slot.pins.get() - 1) == 1 {
            // The thread's next pin may get another slot, and could not hand over what is left in this one.
            if self.index.is_last() {
                self.hand_over_early();
            }
            self.give_up_shares(UNPINNED);
        }
    }
}
