//! From a stopped thread's registers to what it is asking for.

use std::ops::Range;

use libc::*;
use treefall_disk::model::Scope;

use super::filter::{SYS_FCHMODAT2, SYS_SETXATTRAT};
use super::sys::{Registers, Tid};

#[derive(Clone, Copy)]
pub(super) struct Fd(pub c_int);

/// A path in the thread's memory, and the directory that it starts from.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub from: Fd,
    pub path: u64,
}

#[derive(Clone, Copy)]
pub(super) enum Target {
    Open(Fd),
    Named(Place),
}

/// Where the bytes of a write come from.
#[derive(Clone, Copy)]
pub(super) enum Source {
    Buffer {
        address: u64,
        count: u64,
    },
    Buffers {
        address: u64,
        count: u64,
    },
    /// Another file, so that they have to be read back.
    File,
    /// Likewise, and it may be a long wait for them.
    Pipe,
}

#[derive(Clone, Copy)]
pub(super) enum Offset {
    /// The descriptor's own.
    Position,
    Given(u64),
    /// It is at this address, and the kernel moves it on.
    Stored(u64),
}

#[derive(Clone, Copy)]
pub(super) struct Write {
    pub fd: Fd,
    pub source: Source,
    pub offset: Offset,
    /// As `pwritev2` takes them.
    pub flags: c_int,
}

pub(super) enum Syscall {
    Open {
        place: Place,
        flags: c_int,
    },
    Write(Write),
    Resize(Target),
    /// Takes room for these bytes, and may make the file long enough for them.
    Allocate(Fd, Range<u64>),
    /// It may change any of the file's bytes.
    Rewrite(Fd),
    /// It may change the file's mode, as setting an access list does.
    Chmod(Target),
    /// Makes a directory, a symbolic link or a node.
    Make(Place),
    Link {
        from: Place,
        follows: bool,
        to: Place,
    },
    Rename {
        from: Place,
        to: Place,
        exchanges: bool,
    },
    Remove(Place),
    Sync(Fd, Scope),
    /// Of the file system that holds this file, or of all.
    SyncEverything(Option<Fd>),
    SyncMemory(Range<u64>),
    Map {
        fd: Fd,
        is_writable: bool,
    },
    MakeWritable(Range<u64>),
    /// Sets up a kind of I/O that makes no call for each write.
    Invisible(&'static str),
}

impl Syscall {
    pub(super) fn of(tid: Tid, registers: &Registers) -> Option<Self> {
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
            SYS_msync => Self::SyncMemory(rdi..rdi.saturating_add(rsi)),
            SYS_mmap if int(3) & MAP_ANONYMOUS == 0 => Self::Map {
                fd: fd(4),
                is_writable: int(2) & PROT_WRITE != 0,
            },
            SYS_mprotect => Self::MakeWritable(rdi..rdi.saturating_add(rsi)),
            SYS_io_uring_setup => Self::Invisible("io_uring"),
            SYS_io_setup => Self::Invisible("Linux AIO"),
            _ => return None,
        })
    }
}
