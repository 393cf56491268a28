//! The system calls of Linux on x86-64 whose results depend on files.

use libc::*;

use super::x86_64::{LAST_KNOWN_CALL, SYS_FCHMODAT2, sharing};
use crate::recorder::filter::When;
use crate::recorder::sys::{Registers, Tid};
use crate::recorder::syscall::{Access, Fd, Offset, Place, Source, Target};

const FS_IOC_FIEMAP: u32 = 0xc020_660b;
const SYS_CACHESTAT: c_long = 451;

/// Each such call, and when it is one.
#[rustfmt::skip]
pub(crate) fn watched() -> impl Iterator<Item = (c_long, When)> {
    let always = [
        SYS_read, SYS_pread64, SYS_readv, SYS_preadv, SYS_preadv2, SYS_getdents, SYS_getdents64,
        SYS_copy_file_range, SYS_sendfile, SYS_splice, SYS_fallocate, SYS_pwritev2,
        SYS_open, SYS_openat, SYS_truncate, SYS_ftruncate, SYS_execve, SYS_execveat,
        SYS_stat, SYS_lstat, SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs,
        SYS_access, SYS_faccessat, SYS_faccessat2, SYS_readlink, SYS_readlinkat, SYS_chdir,
        SYS_mkdir, SYS_mkdirat, SYS_mknod, SYS_mknodat, SYS_symlink, SYS_symlinkat,
        SYS_unlink, SYS_unlinkat, SYS_rmdir, SYS_chmod, SYS_fchmodat, SYS_FCHMODAT2,
        SYS_chown, SYS_lchown, SYS_fchownat, SYS_utime, SYS_utimes, SYS_futimesat, SYS_utimensat,
        SYS_getxattr, SYS_lgetxattr, SYS_listxattr, SYS_llistxattr,
        SYS_setxattr, SYS_lsetxattr, SYS_removexattr, SYS_lremovexattr,
        SYS_inotify_add_watch, SYS_bind, SYS_connect,
        SYS_io_uring_setup, SYS_io_setup, SYS_ptrace, SYS_chroot, SYS_pivot_root, SYS_mount, SYS_setns,
        SYS_open_tree, SYS_fsopen, SYS_name_to_handle_at, SYS_fanotify_mark, SYS_CACHESTAT,
    ];
    let ioctls = [FICLONE as u32, FICLONERANGE as u32, FIONREAD as u32, FS_IOC_FIEMAP];
    (always.map(|call| (call, When::Always)).into_iter().chain(sharing()))
        .chain(ioctls.map(|request| (SYS_ioctl, When::Equals(1, request))))
        .chain([
            (SYS_mmap, When::HasNone(3, MAP_ANONYMOUS as u32)),
            (SYS_lseek, When::HasAny(2, !(SEEK_CUR as u32))),
            (SYS_fcntl, When::Equals(1, F_SETFL as u32)),
        ])
}

/// What the call in which `tid` is stopped can learn.
pub(in crate::recorder) fn accesses(tid: Tid, registers: &Registers) -> Vec<Access> {
    use Access::*;
    let Registers {
        rdi,
        rsi,
        rdx,
        r10,
        r8,
        r9,
        cs,
        ..
    } = *registers;
    let arguments = [rdi, rsi, rdx, r10, r8, r9];
    let int = |index: usize| arguments[index] as c_int;
    let (fd, open) = (|index| Fd(int(index)), |index| Target::Open(Fd(int(index))));
    let path = |index: usize| Place {
        from: Fd(AT_FDCWD),
        path: arguments[index],
    };
    let path_at = |index: usize| Place {
        from: fd(index),
        path: arguments[index + 1],
    };
    let opening = |place, flags: c_int| {
        let empties = flags & O_TRUNC != 0 && flags & O_PATH == 0;
        // Where an append lands depends on the length.
        let appends = (flags & O_APPEND != 0 && !empties).then_some(Measure(Target::Named(place)));
        vec![appends.unwrap_or(if empties {
            Cut(Target::Named(place), 0)
        } else {
            Find(place)
        })]
    };
    let (address, count) = (rsi, rdx);
    let (buffer, buffers) = (
        Source::Buffer { address, count },
        Source::Buffers { address, count },
    );
    let given = if r10 == u64::MAX {
        Offset::Position
    } else {
        Offset::Given(r10)
    };
    /// The code segment of a 64-bit program.
    const NATIVE: u64 = 0x33;
    #[allow(non_upper_case_globals)]
    let one = match registers.orig_rax as c_long {
        call if cs != NATIVE || call > LAST_KNOWN_CALL => Unknown,
        SYS_read => Read(fd(0), Offset::Position, buffer),
        SYS_pread64 => Read(fd(0), given, buffer),
        SYS_readv => Read(fd(0), Offset::Position, buffers),
        SYS_preadv | SYS_preadv2 => Read(fd(0), given, buffers),
        SYS_getdents | SYS_getdents64 => List(fd(0)),
        SYS_mmap => ReadAll(open(4)),
        SYS_sendfile => ReadAll(open(1)),
        SYS_copy_file_range | SYS_splice | SYS_fallocate | SYS_CACHESTAT => ReadAll(open(0)),
        SYS_ioctl if rsi as u32 == FICLONERANGE as u32 => Unknown,
        SYS_ioctl if rsi as u32 == FICLONE as u32 => ReadAll(open(2)),
        SYS_lseek if int(2) == SEEK_END => Measure(open(0)),
        SYS_ioctl | SYS_lseek => ReadAll(open(0)),
        SYS_fcntl if int(2) & O_APPEND != 0 => Measure(open(0)),
        SYS_pwritev2 if int(5) & RWF_APPEND != 0 => Measure(open(0)),
        SYS_open => return opening(path(0), int(1)),
        SYS_openat => return opening(path_at(0), int(2)),
        SYS_creat => return opening(path(0), O_TRUNC),
        // It can be told to take a directory for the root.
        SYS_openat2 => match [rdx, rdx.wrapping_add(16)].map(|it| tid.read_word(it)) {
            [Some(flags), Some(resolve)] if resolve & RESOLVE_IN_ROOT == 0 => {
                return opening(path_at(0), flags as c_int);
            }
            _ => Unknown,
        },
        SYS_truncate => Cut(Target::Named(path(0)), rsi),
        SYS_ftruncate => Cut(open(0), rsi),
        SYS_execve => Execute(path(0)),
        SYS_execveat => Execute(path_at(0)),
        SYS_stat | SYS_lstat => Describe(Target::Named(path(0))),
        SYS_fstat => Describe(open(0)),
        SYS_newfstatat | SYS_statx => Describe(Target::Named(path_at(0))),
        SYS_statfs | SYS_access | SYS_readlink | SYS_chdir | SYS_mkdir | SYS_mknod | SYS_chmod
        | SYS_chown | SYS_lchown | SYS_utime | SYS_utimes | SYS_getxattr | SYS_lgetxattr
        | SYS_listxattr | SYS_llistxattr | SYS_setxattr | SYS_lsetxattr | SYS_removexattr
        | SYS_lremovexattr => Find(path(0)),
        SYS_faccessat | SYS_faccessat2 | SYS_readlinkat | SYS_mkdirat | SYS_mknodat
        | SYS_fchmodat | SYS_FCHMODAT2 | SYS_fchownat | SYS_futimesat | SYS_utimensat => {
            Find(path_at(0))
        }
        SYS_symlink | SYS_inotify_add_watch => Find(path(1)),
        SYS_symlinkat => Find(path_at(1)),
        SYS_unlink | SYS_rmdir => Unlink(path(0)),
        SYS_unlinkat => Unlink(path_at(0)),
        SYS_link => return vec![Find(path(0)), Find(path(1))],
        SYS_linkat => return vec![Find(path_at(0)), Find(path_at(2))],
        SYS_rename => return vec![Find(path(0)), Unlink(path(1))],
        SYS_renameat | SYS_renameat2 => return vec![Find(path_at(0)), Unlink(path_at(2))],
        SYS_bind | SYS_connect => FindSocket(rsi),
        SYS_fcntl | SYS_pwritev2 | SYS_shmget | SYS_semget | SYS_msgget => return Vec::new(),
        _ => Unknown,
    };
    vec![one]
}
