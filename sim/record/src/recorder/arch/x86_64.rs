//! The system calls of Linux on x86-64.

use libc::*;
use treefall_disk::model::Scope;

use crate::recorder::filter::When;
use crate::recorder::leftovers::Ipc;
use crate::recorder::sys::{Registers, Tid};
use crate::recorder::syscall::{Fd, Offset, Place, Source, Syscall, Target, Write};

/// What the kernel calls this architecture. A 32-bit program's calls pass unseen.
pub(crate) const AUDIT_ARCH: u32 = 0xc000_003e;
/// A result that the kernel turns into `EINTR` if a handler runs, and otherwise makes the call again for.
const ERESTARTNOHAND: i64 = 514;
pub(super) const SYS_FCHMODAT2: c_long = 452;
const SYS_SETXATTRAT: c_long = 463;
/// No call up to this one reads a file in a way that the watcher does not know of.
pub(crate) const LAST_KNOWN_CALL: c_long = 462;
const IPC_CALLS: [c_long; 3] = [SYS_shmget, SYS_semget, SYS_msgget];
pub(crate) const CHANGES_ON_OPEN: u32 = (O_CREAT | O_TRUNC | O_TMPFILE & !O_DIRECTORY) as u32;

/// The calls in which a thread waits for a child to end, or to start a program.
pub(crate) const WAITS_FOR_CHILD: [c_long; 4] =
    [SYS_wait4, SYS_waitid, SYS_vfork, SYS_rt_sigsuspend];

/// The registers of a thread that is stopped in a call.
pub(crate) trait CallRegisters {
    fn result(&mut self) -> &mut u64;
    /// How many bytes, or how many buffers, a write is given.
    fn count(&mut self) -> &mut u64;
    /// The kernel is not to make the call.
    fn skip_call(&mut self);
    /// If a signal has cut a call short, the call begins again unless a handler runs. Returns whether so.
    fn restart_interrupted_call(&mut self) -> bool;
    /// For a thread that is leaving a call: its next instruction makes this one instead.
    fn call_next(&mut self, number: c_long, arguments: [u64; 3]);
}

impl CallRegisters for Registers {
    fn result(&mut self) -> &mut u64 {
        &mut self.rax
    }

    fn count(&mut self) -> &mut u64 {
        &mut self.rdx
    }

    fn skip_call(&mut self) {
        self.orig_rax = u64::MAX;
    }

    fn call_next(&mut self, number: c_long, arguments: [u64; 3]) {
        const SYSCALL_BYTES: u64 = 2;
        (self.rip, self.rax) = (self.rip - SYSCALL_BYTES, number as u64);
        [self.rdi, self.rsi, self.rdx] = arguments;
    }

    fn restart_interrupted_call(&mut self) -> bool {
        let is_interrupted = self.orig_rax as i64 >= 0 && self.rax as i64 == -i64::from(EINTR);
        if is_interrupted {
            self.rax = -ERESTARTNOHAND as u64;
        }
        is_interrupted
    }
}

/// Each sync, and each call that can make [something that outlives a killed server](crate::recorder::Leftovers).
pub(crate) fn sharing() -> impl Iterator<Item = (c_long, When)> {
    let (creates, names) = (
        O_CREAT as u32,
        [
            SYS_creat,
            SYS_openat2,
            SYS_link,
            SYS_linkat,
            SYS_rename,
            SYS_renameat,
            SYS_renameat2,
        ],
    );
    let opens = [
        (SYS_open, When::HasAny(1, creates)),
        (SYS_openat, When::HasAny(2, creates)),
    ];
    let always = names
        .into_iter()
        .chain(IPC_CALLS)
        .chain([SYS_fsync, SYS_fdatasync, SYS_sync, SYS_syncfs])
        .map(|call| (call, When::Always));
    always.chain(opens)
}

/// Each call that can change a file, and when it does.
#[rustfmt::skip]
pub(crate) fn traced() -> impl Iterator<Item = (c_long, When)> {
    let always = [
        SYS_write, SYS_pwrite64, SYS_writev, SYS_pwritev, SYS_pwritev2,
        SYS_copy_file_range, SYS_sendfile, SYS_splice, SYS_vmsplice, SYS_tee,
        SYS_fsync, SYS_fdatasync, SYS_sync, SYS_syncfs,
        SYS_creat, SYS_openat2, SYS_truncate, SYS_ftruncate, SYS_fallocate,
        SYS_mkdir, SYS_mkdirat, SYS_mknod, SYS_mknodat, SYS_symlink, SYS_symlinkat,
        SYS_link, SYS_linkat, SYS_rename, SYS_renameat, SYS_renameat2,
        SYS_unlink, SYS_unlinkat, SYS_rmdir,
        SYS_chmod, SYS_fchmod, SYS_fchmodat, SYS_FCHMODAT2,
        SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr, SYS_SETXATTRAT,
        SYS_chown, SYS_lchown, SYS_fchown, SYS_fchownat,
        SYS_io_uring_setup, SYS_io_setup,
        SYS_connect, SYS_inotify_init, SYS_inotify_init1, SYS_fanotify_init,
    ];
    always.into_iter().chain(IPC_CALLS).map(|call| (call, When::Always)).chain([
        (SYS_open, When::HasAny(1, CHANGES_ON_OPEN)),
        (SYS_openat, When::HasAny(2, CHANGES_ON_OPEN)),
        (SYS_mmap, When::HasAny(3, MAP_SHARED as u32)),
        (SYS_mprotect, When::HasAny(2, PROT_WRITE as u32)),
        (SYS_msync, When::HasAny(2, MS_SYNC as u32)),
        (SYS_ioctl, When::Equals(1, FICLONE as u32)),
        (SYS_ioctl, When::Equals(1, FICLONERANGE as u32)),
    ])
}

/// Also the calls that change nothing, and that can fail or be delayed all the same.
#[rustfmt::skip]
pub(crate) fn all_traced() -> impl Iterator<Item = (c_long, When)> {
    let always = [
        SYS_open, SYS_openat, SYS_read, SYS_pread64, SYS_readv, SYS_preadv, SYS_preadv2,
        SYS_statfs, SYS_fstatfs, SYS_flock, SYS_munmap,
    ];
    let locks = [F_SETLK, F_SETLKW, F_OFD_SETLK, F_OFD_SETLKW].map(|it| (SYS_fcntl, When::Equals(1, it as u32)));
    always.map(|call| (call, When::Always)).into_iter().chain(locks).chain(traced())
}

impl Syscall {
    pub(in crate::recorder) fn of(tid: Tid, registers: &Registers) -> Option<Self> {
        let Registers {
            rdi,
            rsi,
            rdx,
            r10,
            r8,
            r9,
            ..
        } = *registers;
        let arguments = [rdi, rsi, rdx, r10, r8, r9];
        let int = |index: usize| arguments[index] as c_int;
        let fd = |index| Fd(int(index));
        let path = |index: usize| Place {
            from: Fd(AT_FDCWD),
            path: arguments[index],
        };
        let path_at = |index: usize| Place {
            from: fd(index),
            path: arguments[index + 1],
        };
        let open = |place, flags| Self::Open { place, flags };
        let write = |index, source, offset, flags| {
            let fd = fd(index);
            Self::Write(Write {
                fd,
                source,
                offset,
                flags,
            })
        };
        let (address, count) = (rsi, rdx);
        let (buffer, buffers) = (
            Source::Buffer { address, count },
            Source::Buffers { address, count },
        );
        let given = match r10 {
            u64::MAX => Offset::Position,
            offset => Offset::Given(offset),
        };
        let stored = match r10 {
            0 => Offset::Position,
            address => Offset::Stored(address),
        };
        let link = |from, to, flags: c_int| Self::Link {
            from,
            follows: flags & (AT_SYMLINK_FOLLOW | AT_EMPTY_PATH) != 0,
            to,
        };
        let rename = |from, to, flags: c_int| Self::Rename {
            from,
            to,
            exchanges: flags as c_uint & RENAME_EXCHANGE != 0,
        };
        #[allow(non_upper_case_globals)]
        Some(match registers.orig_rax as c_long {
            SYS_write => write(0, buffer, Offset::Position, 0),
            SYS_pwrite64 => write(0, buffer, given, 0),
            SYS_writev => write(0, buffers, Offset::Position, 0),
            SYS_pwritev => write(0, buffers, given, 0),
            SYS_pwritev2 => write(0, buffers, given, int(5)),
            SYS_copy_file_range => write(2, Source::File, stored, 0),
            SYS_sendfile => write(0, Source::File, Offset::Position, 0),
            SYS_splice => write(2, Source::Pipe, stored, 0),
            SYS_vmsplice => write(0, Source::Pipe, Offset::Position, 0),
            SYS_tee => write(1, Source::Pipe, Offset::Position, 0),
            SYS_read => Self::Read(fd(0), Offset::Position, buffer),
            SYS_pread64 => Self::Read(fd(0), given, buffer),
            SYS_readv => Self::Read(fd(0), Offset::Position, buffers),
            SYS_preadv | SYS_preadv2 => Self::Read(fd(0), given, buffers),
            SYS_statfs => Self::AskRoom(Target::Named(path(0)), rsi),
            SYS_fstatfs => Self::AskRoom(Target::Open(fd(0)), rsi),
            SYS_flock | SYS_fcntl => Self::Lock(fd(0)),
            SYS_munmap => Self::Unmap,
            SYS_open => open(path(0), int(1)),
            SYS_openat => open(path_at(0), int(2)),
            SYS_openat2 => open(path_at(0), tid.read_word(rdx)? as c_int),
            SYS_creat => open(path(0), O_CREAT | O_WRONLY | O_TRUNC),
            SYS_truncate => Self::Resize(Target::Named(path(0))),
            SYS_ftruncate => Self::Resize(Target::Open(fd(0))),
            SYS_fallocate if int(1) & !FALLOC_FL_KEEP_SIZE == 0 => {
                Self::Allocate(fd(0), rdx..rdx.saturating_add(r10))
            }
            SYS_fallocate | SYS_ioctl => Self::Rewrite(fd(0)),
            SYS_chmod | SYS_setxattr | SYS_lsetxattr => Self::Chmod(Target::Named(path(0))),
            SYS_fchmodat | SYS_FCHMODAT2 | SYS_SETXATTRAT => Self::Chmod(Target::Named(path_at(0))),
            SYS_fchmod | SYS_fsetxattr => Self::Chmod(Target::Open(fd(0))),
            SYS_chown | SYS_lchown => Self::Chown(Target::Named(path(0))),
            SYS_fchownat => Self::Chown(Target::Named(path_at(0))),
            SYS_fchown => Self::Chown(Target::Open(fd(0))),
            SYS_shmget if int(2) & IPC_CREAT != 0 || int(0) == IPC_PRIVATE => {
                Self::Share(Ipc::Memory, int(0))
            }
            SYS_semget if int(2) & IPC_CREAT != 0 => Self::Share(Ipc::Semaphores, int(0)),
            SYS_msgget if int(1) & IPC_CREAT != 0 => Self::Share(Ipc::Queue, int(0)),
            SYS_mkdir | SYS_mknod => Self::Make(path(0)),
            SYS_mkdirat | SYS_mknodat => Self::Make(path_at(0)),
            SYS_symlink => Self::Make(path(1)),
            SYS_symlinkat => Self::Make(path_at(1)),
            SYS_link => link(path(0), path(1), 0),
            SYS_linkat => link(path_at(0), path_at(2), int(4)),
            SYS_rename => rename(path(0), path(1), 0),
            SYS_renameat => rename(path_at(0), path_at(2), 0),
            SYS_renameat2 => rename(path_at(0), path_at(2), int(4)),
            SYS_unlink | SYS_rmdir => Self::Remove(path(0)),
            SYS_unlinkat => Self::Remove(path_at(0)),
            SYS_fsync => Self::Sync(fd(0), Scope::All),
            SYS_fdatasync => Self::Sync(fd(0), Scope::Data),
            SYS_sync => Self::SyncEverything(None),
            SYS_syncfs => Self::SyncEverything(Some(fd(0))),
            // The kernel refuses any other flags.
            SYS_msync if int(2) & !MS_INVALIDATE == MS_SYNC => {
                Self::SyncMemory(rdi..rdi.saturating_add(rsi))
            }
            SYS_connect => Self::Connect(rsi, rdx),
            SYS_inotify_init | SYS_inotify_init1 | SYS_fanotify_init => Self::Watch,
            SYS_mmap if int(3) & MAP_ANONYMOUS == 0 => Self::Map {
                fd: fd(4),
                is_writable: int(2) & PROT_WRITE != 0,
                bytes: r9..r9.saturating_add(rsi),
            },
            SYS_mprotect => Self::MakeWritable(rdi..rdi.saturating_add(rsi)),
            SYS_io_uring_setup => Self::Invisible("io_uring"),
            SYS_io_setup => Self::Invisible("Linux AIO"),
            _ => return None,
        })
    }
}
