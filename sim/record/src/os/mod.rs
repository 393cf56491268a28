//! Signals and processes, where `std` has nothing for them.

#[cfg(not(unix))]
mod other;
#[cfg(all(target_os = "linux", target_env = "gnu", target_arch = "x86_64"))]
mod overflow;
#[cfg(unix)]
mod pipes;
#[cfg(unix)]
mod processes;
#[cfg(unix)]
mod signals;
mod tail;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

#[cfg(not(unix))]
pub use other::{catch_interrupts, contain_deaths, private_folder};
#[cfg(recorder)]
pub(crate) use signals::REQUESTS_TO_STOP;
#[cfg(unix)]
pub use signals::{catch_interrupts, contain_deaths};
#[cfg(unix)]
pub use {pipes::*, processes::*};

pub use tail::Tail;

/// Each thread that runs an engine has this much.
pub const STACK_BYTES: usize = 16 << 20;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Whether someone has asked for the results so far, since [`catch_interrupts`].
pub fn is_interrupted() -> bool {
    INTERRUPTED.load(SeqCst)
}
