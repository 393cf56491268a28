//! From a stopped thread's registers to what it is asking for.

use std::ops::Range;

use libc::c_int;
use treefall_disk::model::Scope;

use super::leftovers::Ipc;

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
    /// Only the filter for [all calls](super::arch::all_traced) stops these four.
    Read(Fd, Offset, Source),
    /// Writes how much room a file system has to this address.
    AskRoom(Target, u64),
    Lock(Fd),
    Unmap,
    Resize(Target),
    /// Takes room for these bytes, and may make the file long enough for them.
    Allocate(Fd, Range<u64>),
    /// It may change any of the file's bytes.
    Rewrite(Fd),
    /// It may change the file's mode, as setting an access list does.
    Chmod(Target),
    Chown(Target),
    /// Asks for the System V object that has this key, and creates it if there is none.
    Share(Ipc, c_int),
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
        /// Of the file.
        bytes: Range<u64>,
    },
    MakeWritable(Range<u64>),
    /// Connects to the address that is at this place in its memory, and has this length.
    Connect(u64, u64),
    /// Sets up a way to hear of what is done to files.
    Watch,
    /// Sets up a kind of I/O that makes no call for each write.
    Invisible(&'static str),
}

/// One way in which a call can learn of a file.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Whether it is there, its kind, and who may use it.
    Find(Place),
    /// Also its length, and how many names it has.
    Describe(Target),
    Measure(Target),
    /// Bytes are read into the buffers of the `Source`.
    Read(Fd, Offset, Source),
    ReadAll(Target),
    Execute(Place),
    List(Fd),
    /// The file loses this name. A directory has to be empty for that.
    Unlink(Place),
    /// If the call succeeds, all from this offset on is gone.
    Cut(Target, u64),
    /// The address of a socket is at this place in the thread's memory.
    FindSocket(u64),
    /// It may read files in a way that cannot be followed.
    Unknown,
}
