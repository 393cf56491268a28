//! The seam for what latches, version words and logs need beyond [`Locks`].

use std::cell::Cell;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::locks::{Locks, StdLocks};

/// A family of primitives, for the engines in which many threads write at once.
pub trait Threads: Locks {
    /// How many locks the keys are spread over. It is at most 64.
    const KEY_LOCKS: usize;

    /// How many threads can hold shared latches at once. It is a power of two.
    fn seats() -> usize;
    /// Moves the calling thread on by `steps` seats, for good, and returns where it then is.
    fn usual_seat(steps: usize) -> usize;
    /// Lets another thread get on, after this many tries at waiting for it.
    fn pause(tries: u32);
    /// Follows a sequentially consistent write. Only a checker that weakens those needs a fence here.
    fn order() {}
}

impl Threads for StdLocks {
    const KEY_LOCKS: usize = 64;

    fn seats() -> usize {
        static CORES: OnceLock<usize> = OnceLock::new();
        let cores =
            CORES.get_or_init(|| std::thread::available_parallelism().map_or(4, usize::from));
        (cores * 2).clamp(8, 256).next_power_of_two()
    }

    #[inline]
    fn usual_seat(steps: usize) -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        // It has no destructor, so it still serves those of other thread-locals.
        thread_local!(static SEAT: Cell<usize> = Cell::new(NEXT.fetch_add(1, Ordering::Relaxed)));
        SEAT.set(SEAT.get().wrapping_add(steps));
        SEAT.get()
    }

    fn pause(tries: u32) {
        match tries {
            ..100 => std::hint::spin_loop(),
            _ => std::thread::yield_now(),
        }
    }
}
