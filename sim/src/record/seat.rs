//! Keeps a run, its tracer and a program of one thread on one core.
//!
//! They take turns and never work at once. To wake the next on another core takes longer than most of
//! its turns do. A program with threads is left to use every core, since its races may need that.

use std::marker::PhantomData;

use super::sys::{Cores, Tid};

/// While it is held, the thread that took it stays on its core, as do the threads that this starts.
pub(super) struct Seat {
    pub core: Cores,
    /// Where the thread could run before.
    pub anywhere: Cores,
    _stays_with_its_thread: PhantomData<*const ()>,
}

impl Seat {
    /// The kernel has spread the runs over the cores, so each keeps the one that it is on.
    pub(super) fn take() -> Option<Self> {
        let (anywhere, core) = Cores::allowed_and_current()?;
        core.confine(Tid::CALLER);
        Some(Self {
            core,
            anywhere,
            _stays_with_its_thread: PhantomData,
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.anywhere.confine(Tid::CALLER);
    }
}
