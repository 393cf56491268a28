//! Which mutant is on. In the scratch copy this is the engine's module `mutant`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

static ON: AtomicUsize = AtomicUsize::new(usize::MAX);
static REACHED: [AtomicBool; 1 << 14] = [const { AtomicBool::new(false) }; _];

pub fn switch_on(mutant: usize) {
    ON.store(mutant, Relaxed);
}

/// The mutants that could have made a difference since the last call.
pub fn take_reached() -> Vec<usize> {
    let all = 0..REACHED.len();
    all.filter(|&it| REACHED[it].swap(false, Relaxed)).collect()
}

#[inline(always)]
pub(crate) fn on(mutant: usize) -> bool {
    REACHED[mutant].store(true, Relaxed);
    ON.load(Relaxed) == mutant
}
