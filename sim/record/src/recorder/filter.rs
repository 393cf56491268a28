//! The seccomp filter, which lets every call pass but those that can change a file.

use libc::*;

/// What the kernel calls this architecture. A 32-bit program's calls pass unseen.
const AUDIT_ARCH_X86_64: u32 = 0xc000_003e;
/// Where these are in the kernel's description of a call.
const NUMBER_AT: u32 = 0;
const ARCH_AT: u32 = 4;
const ARGUMENTS_AT: u32 = 16;

pub(super) const SYS_FCHMODAT2: c_long = 452;
pub(super) const SYS_SETXATTRAT: c_long = 463;

const CHANGES_ON_OPEN: u32 = (O_CREAT | O_TRUNC | O_TMPFILE & !O_DIRECTORY) as u32;

/// When a call is stopped.
enum When {
    Always,
    /// The argument at this index has any of these bits.
    HasAny(u32, u32),
    Equals(u32, u32),
}

#[rustfmt::skip]
fn traced() -> impl Iterator<Item = (c_long, When)> {
    let always = [
        SYS_write, SYS_pwrite64, SYS_writev, SYS_pwritev, SYS_pwritev2,
        SYS_copy_file_range, SYS_sendfile, SYS_splice,
        SYS_fsync, SYS_fdatasync, SYS_sync, SYS_syncfs,
        SYS_creat, SYS_openat2, SYS_truncate, SYS_ftruncate, SYS_fallocate,
        SYS_mkdir, SYS_mkdirat, SYS_mknod, SYS_mknodat, SYS_symlink, SYS_symlinkat,
        SYS_link, SYS_linkat, SYS_rename, SYS_renameat, SYS_renameat2,
        SYS_unlink, SYS_unlinkat, SYS_rmdir,
        SYS_chmod, SYS_fchmod, SYS_fchmodat, SYS_FCHMODAT2,
        SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr, SYS_SETXATTRAT,
        SYS_io_uring_setup, SYS_io_setup,
    ];
    always.map(|call| (call, When::Always)).into_iter().chain([
        (SYS_open, When::HasAny(1, CHANGES_ON_OPEN)),
        (SYS_openat, When::HasAny(2, CHANGES_ON_OPEN)),
        (SYS_mmap, When::HasAny(3, MAP_SHARED as u32)),
        (SYS_mprotect, When::HasAny(2, PROT_WRITE as u32)),
        (SYS_msync, When::HasAny(2, MS_SYNC as u32)),
        (SYS_ioctl, When::Equals(1, FICLONE as u32)),
        (SYS_ioctl, When::Equals(1, FICLONERANGE as u32)),
    ])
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
        instruction(BPF_JMP | BPF_JEQ | BPF_K, AUDIT_ARCH_X86_64, 1, 0),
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
