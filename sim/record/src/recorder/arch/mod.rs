//! What differs from one processor to another: the numbers of the calls, and the registers.

mod x86_64;
mod x86_64_reads;

pub(super) use x86_64::{
    AUDIT_ARCH, CHANGES_ON_OPEN, CallRegisters, LAST_KNOWN_CALL, WAITS_FOR_CHILD, all_traced,
    sharing, traced,
};
pub(super) use x86_64_reads::{accesses, watched};
