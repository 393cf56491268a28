//! Keeps a thread whose stack overflows from stopping inside the allocator.
//!
//! The deepest frame of a recursion is often `malloc`'s, and other threads may need the lock that it
//! holds. So the thread is lent its guard page, and is stepped until it has left the C library.

#![allow(unsafe_code)]

use libc::{REG_EFL, REG_RIP, REG_RSP, SIGSEGV, SIGTRAP, c_int, c_void};

const PAGE_BYTES: usize = 4096;
/// With this flag, the processor raises `SIGTRAP` after each instruction.
const TRAP_FLAG: i64 = 1 << 8;

/// The signal that the thread has died of, or `None` if it is to run on a little first.
///
/// # Safety
/// `info` and `context` must be what the kernel has passed to the running handler of `signal`.
pub(super) unsafe fn leave_libc(
    signal: c_int,
    info: *mut libc::siginfo_t,
    context: *mut c_void,
) -> Option<c_int> {
    // SAFETY: the caller vouches for both.
    let (address, context) =
        unsafe { ((*info).si_addr(), &mut *context.cast::<libc::ucontext_t>()) };
    let registers = &mut context.uc_mcontext.gregs;
    let library = library_of(registers[REG_RIP as usize] as _);
    let is_in_libc = !library.is_null() && library == library_of(libc::abort as *const _);
    if signal == SIGTRAP && registers[REG_EFL as usize] & TRAP_FLAG != 0 {
        return (!is_in_libc).then_some(SIGSEGV);
    }
    let is_overflow = address
        .addr()
        .abs_diff(registers[REG_RSP as usize] as usize)
        < PAGE_BYTES;
    let page = address.map_addr(|address| address / PAGE_BYTES * PAGE_BYTES);
    if signal != SIGSEGV || !is_overflow || !is_in_libc {
        return Some(signal);
    }
    // SAFETY: the page is the guard of this thread's stack, which nothing else uses.
    if unsafe { libc::mprotect(page, PAGE_BYTES, libc::PROT_READ | libc::PROT_WRITE) } != 0 {
        return Some(signal);
    }
    registers[REG_EFL as usize] |= TRAP_FLAG;
    None
}

/// Where the file that holds `code` is loaded.
fn library_of(code: *const c_void) -> *mut c_void {
    // SAFETY: zeros are a valid `Dl_info`, and `dladdr` only fills that in. It allocates nothing.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(code, &mut info);
        info.dli_fbase
    }
}
