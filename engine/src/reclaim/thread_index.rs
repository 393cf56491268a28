//! Gives each thread a small number that no other thread has at the same time.
//!
//! Thread-locals are destroyed in no fixed order, so none of them can know when a thread has finished
//! with its number. The handles are counted instead, and the last one gives the number back. One is in
//! a thread-local, which keeps the number between calls until the thread begins to exit.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::marker::PhantomData;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::stable_table::Position;

/// A number, and how many handles to it there are. Only the thread that has the number counts them.
#[repr(align(128))]
struct Lease {
    number: u32,
    position: Position,
    handles: AtomicU64,
}

struct Registry {
    /// By number. They are used again, and never freed.
    leases: Vec<&'static Lease>,
    /// The lowest goes first, which keeps the tables that the numbers index small.
    free: BinaryHeap<Reverse<u32>>,
}

/// Its lock orders all that a thread did with a number before all that the next one does.
fn registry() -> MutexGuard<'static, Registry> {
    static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
        leases: Vec::new(),
        free: BinaryHeap::new(),
    });
    REGISTRY.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Registry {
    fn lease(&mut self) -> &'static Lease {
        if let Some(Reverse(number)) = self.free.pop() {
            return self.leases[number as usize];
        }
        let number = u32::try_from(self.leases.len()).expect("there are fewer than 2³² threads");
        let lease = Box::leak(Box::new(Lease {
            number,
            position: Position::of(number),
            handles: AtomicU64::new(0),
        }));
        self.leases.push(lease);
        lease
    }
}

thread_local! {
    /// It has no destructor, so it still serves those of other thread-locals.
    static CURRENT: Cell<Option<&'static Lease>> = const { Cell::new(None) };
    static KEEPER: ThreadIndex = ThreadIndex::current();
}

/// While this lives, its number is this thread's alone. If it is forgotten, that is for ever.
pub(super) struct ThreadIndex {
    lease: &'static Lease,
    _stays_on_its_thread: PhantomData<*const ()>,
}

impl ThreadIndex {
    #[inline(always)]
    pub(super) fn current() -> Self {
        CURRENT.get().map_or_else(Self::first, Self::of)
    }

    /// Where a table has the item for its number.
    #[inline(always)]
    pub(super) fn position(&self) -> Position {
        self.lease.position
    }

    /// Whether the number goes back with this handle, as it does late in a thread's exit.
    #[inline(always)]
    pub(super) fn is_last(&self) -> bool {
        self.lease.handles.load(Relaxed) == 1
    }

    #[inline(always)]
    fn of(lease: &'static Lease) -> Self {
        (lease.handles).store(lease.handles.load(Relaxed) + 1, Relaxed);
        Self {
            lease,
            _stays_on_its_thread: PhantomData,
        }
    }

    #[cold]
    fn first() -> Self {
        let lease = registry().lease();
        CURRENT.set(Some(lease));
        // This fails late in the thread's exit, and the number then goes back with the caller's handle.
        _ = KEEPER.try_with(|_| ());
        Self::of(lease)
    }
}

impl Drop for ThreadIndex {
    #[inline(always)]
    fn drop(&mut self) {
        #[cold]
        fn give_back(lease: &Lease) {
            CURRENT.set(None);
            registry().free.push(Reverse(lease.number));
        }

        let others = self.lease.handles.load(Relaxed) - 1;
        self.lease.handles.store(others, Relaxed);
        if others == 0 {
            give_back(self.lease);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    fn number_of_a_new_thread() -> u32 {
        let thread = thread::spawn(|| ThreadIndex::current().lease.number);
        thread.join().unwrap()
    }

    #[test]
    fn a_number_is_used_again_unless_a_handle_outlives_its_thread() {
        let forget = || {
            std::mem::ManuallyDrop::new(ThreadIndex::current())
                .lease
                .number
        };
        let taken = thread::spawn(forget).join().unwrap();
        let numbers = Vec::from_iter((0..500).map(|_| number_of_a_new_thread()));
        assert!(!numbers.contains(&taken));
        // Other tests may hold a few.
        assert!(numbers.iter().all(|&number| number < 250));
    }
}
