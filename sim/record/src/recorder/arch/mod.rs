//! What differs from one processor to another: the numbers of the calls, and the registers.

mod x86_64;

pub(super) use x86_64::{AUDIT_ARCH, CallRegisters, traced};
