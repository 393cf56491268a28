//! The seccomp filter, which lets every call pass but those that can change a file.

use libc::*;

use super::arch::{AUDIT_ARCH, traced};

/// Where these are in the kernel's description of a call.
const NUMBER_AT: u32 = 0;
const ARCH_AT: u32 = 4;
const ARGUMENTS_AT: u32 = 16;

/// When a call is stopped.
pub(crate) enum When {
    Always,
    /// The argument at this index has any of these bits.
    HasAny(u32, u32),
    Equals(u32, u32),
}

pub(super) fn filter() -> Vec<sock_filter> {
    let instruction = |code: u32, k, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| instruction(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let unless = |test, value, skipped| instruction(BPF_JMP | test | BPF_K, value, 0, skipped);
    let (allow, trace) = (SECCOMP_RET_ALLOW, SECCOMP_RET_TRACE);
    let [allow, trace] = [allow, trace].map(|action| instruction(BPF_RET | BPF_K, action, 0, 0));
    let mut program = vec![
        load(ARCH_AT),
        instruction(BPF_JMP | BPF_JEQ | BPF_K, AUDIT_ARCH, 1, 0),
        allow,
    ];
    for (call, when) in traced() {
        let argument = |index: u32| load(ARGUMENTS_AT + 8 * index);
        let rule = match when {
            When::Always => vec![trace],
            When::HasAny(index, bits) => vec![argument(index), unless(BPF_JSET, bits, 1), trace],
            When::Equals(index, value) => vec![argument(index), unless(BPF_JEQ, value, 1), trace],
        };
        program.extend([
            load(NUMBER_AT),
            unless(BPF_JEQ, call as u32, rule.len() as u8),
        ]);
        program.extend(rule);
    }
    program.push(allow);
    program
}
