//! Requests to stop, and signals that would end the process.

#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::sync::{Arc, Once, OnceLock};

use libc::{
    SIGABRT, SIGBUS, SIGFPE, SIGHUP, SIGILL, SIGINT, SIGSEGV, SIGTERM, SIGTRAP, c_int, c_void,
};

use super::INTERRUPTED;

const DEADLY: [c_int; 6] = [SIGABRT, SIGSEGV, SIGBUS, SIGILL, SIGFPE, SIGTRAP];
pub(crate) const REQUESTS_TO_STOP: [c_int; 3] = [SIGINT, SIGTERM, SIGHUP];

/// What each of [`DEADLY`] did before.
static PREVIOUS: OnceLock<[libc::sigaction; DEADLY.len()]> = OnceLock::new();
/// A thread has been stopped for good, with whatever locks it held.
pub(super) static HAS_CONTAINED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Where this thread's death is to be reported. A handler may read it, since it has no destructor.
    static REPORT: Cell<*const AtomicI32> = const { Cell::new(null()) };
    static KEEPS_REPORT: RefCell<Option<Report>> = const { RefCell::new(None) };
}

struct Report(Arc<AtomicI32>);

impl Drop for Report {
    fn drop(&mut self) {
        if REPORT.get() == Arc::as_ptr(&self.0) {
            REPORT.set(null());
        }
    }
}

fn action(signal: c_int) -> libc::sigaction {
    // SAFETY: zeros are a valid `sigaction`, and a null new action only asks.
    unsafe {
        let mut action = std::mem::zeroed();
        libc::sigaction(signal, null(), &mut action);
        action
    }
}

/// # Safety
/// `handler` must be `SIG_IGN`, or a function that suits `flags` and is safe to run at any time.
unsafe fn handle(signal: c_int, handler: libc::sighandler_t, flags: c_int) {
    let mut new = action(signal);
    (new.sa_sigaction, new.sa_flags) = (handler, flags);
    // SAFETY: the caller vouches for the handler.
    unsafe { libc::sigaction(signal, &new, null_mut()) };
}

/// From here on, Ctrl-C, SIGTERM or SIGHUP asks for the results so far, and a later Ctrl-C ends the
/// process. A second SIGTERM does not, since `timeout` sends two. A program that has a handler keeps it,
/// and one that `nohup` has started goes on ignoring SIGHUP.
pub fn catch_interrupts() {
    extern "C" fn interrupt(signal: c_int) {
        if INTERRUPTED.swap(true, SeqCst) && signal == SIGINT {
            // SAFETY: it may be called from a handler.
            unsafe { libc::_exit(128 + SIGINT) };
        }
    }
    for signal in REQUESTS_TO_STOP {
        let handler = action(signal).sa_sigaction;
        if handler == libc::SIG_DFL || handler == libc::SIG_IGN && signal != SIGHUP {
            // SAFETY: `interrupt` only sets an atomic, or exits.
            unsafe { handle(signal, interrupt as *const () as _, libc::SA_RESTART) };
        }
    }
}

/// From here on, an abort, a stack overflow or a bad access on this thread does not end the process.
/// The thread stops for good instead, and `report` gets the signal. Other threads die as they did.
///
/// It may have been holding any lock, the allocator's among them, so nothing that it has allocated
/// may be freed afterwards.
pub fn contain_deaths(report: &Arc<AtomicI32>) {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        PREVIOUS.get_or_init(|| DEADLY.map(action));
        for signal in DEADLY {
            // SAFETY: `contain` has the signature for `SA_SIGINFO`, and calls only what a handler may.
            unsafe {
                handle(
                    signal,
                    contain as *const () as _,
                    libc::SA_SIGINFO | libc::SA_ONSTACK,
                )
            };
        }
    });
    KEEPS_REPORT.set(Some(Report(Arc::clone(report))));
    REPORT.set(Arc::as_ptr(report));
}

extern "C" fn contain(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: `KEEPS_REPORT` keeps it alive for as long as it is not null.
    if let Some(report) = unsafe { REPORT.get().as_ref() } {
        #[cfg(all(target_os = "linux", target_env = "gnu", target_arch = "x86_64"))]
        // SAFETY: the kernel has passed both to this handler.
        let Some(signal) = (unsafe { super::overflow::leave_libc(signal, info, context) }) else {
            return;
        };
        HAS_CONTAINED.store(true, SeqCst);
        report.store(signal, SeqCst);
        loop {
            // SAFETY: it may be called from a handler.
            unsafe { libc::pause() };
        }
    }
    let mut previous = DEADLY.iter().zip(PREVIOUS.get().into_iter().flatten());
    let Some((_, previous)) = previous.find(|(other, _)| **other == signal) else {
        return;
    };
    // SAFETY: each is called as the kernel would have called it, by the flags that it came with.
    unsafe {
        match previous.sa_sigaction {
            libc::SIG_DFL | libc::SIG_IGN => {
                libc::sigaction(signal, previous, null_mut());
                libc::raise(signal);
            }
            handler if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
                std::mem::transmute::<usize, Handler>(handler)(signal, info, context);
            }
            handler => std::mem::transmute::<usize, extern "C" fn(c_int)>(handler)(signal),
        }
    }
}

/// For a child process: it dies of its own faults, and leaves requests to stop to its parent.
pub(super) fn reset_in_child() {
    // SAFETY: it ignores three signals, and gives the others the actions that they had.
    unsafe {
        REQUESTS_TO_STOP
            .into_iter()
            .for_each(|it| handle(it, libc::SIG_IGN, 0));
        for (&signal, previous) in DEADLY.iter().zip(PREVIOUS.get().into_iter().flatten()) {
            libc::sigaction(signal, previous, null_mut());
        }
    }
}

pub(crate) fn signal_name(signal: i32) -> String {
    match signal {
        SIGABRT => "an abort (SIGABRT)".to_owned(),
        SIGSEGV => "a segmentation fault (SIGSEGV)".to_owned(),
        SIGBUS => "a bus error (SIGBUS)".to_owned(),
        SIGILL => "an illegal instruction (SIGILL)".to_owned(),
        SIGFPE => "an arithmetic fault (SIGFPE)".to_owned(),
        libc::SIGKILL => "SIGKILL, as when memory runs out".to_owned(),
        signal => format!("signal {signal}"),
    }
}
