//! Errors that name their call and their path, whichever file system they come from.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::{LockMode, OpenMode, Vfs, VfsFile};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Call {
    Open,
    Create,
    List,
    Rename,
    Lock,
    Measure,
    Read,
    Write,
    Resize,
    Allocate,
    Sync,
    SyncName,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot {} {}: {source}{}", call.verb(), path.display(), self.remedy())]
struct Failed {
    call: Call,
    path: PathBuf,
    source: io::Error,
}

impl Failed {
    /// A full disk is `Error::NoSpace` unless a sync found it full, which can lose what was written.
    fn remedy(&self) -> &'static str {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        match self.source.kind() {
            StorageFull | QuotaExceeded => "; free some room on the disk, and reopen the store",
            _ => "",
        }
    }
}

impl Call {
    /// Says of an error that this call on `path` gave it. It keeps its kind.
    pub(crate) fn on(self, path: &Path) -> impl FnOnce(io::Error) -> io::Error {
        move |source| {
            let (call, path) = (self, path.to_owned());
            io::Error::new(source.kind(), Failed { call, path, source })
        }
    }

    /// The call that gave `error`, if [`on`](Self::on) has said.
    pub(crate) fn of(error: &io::Error) -> Option<Self> {
        Some(error.get_ref()?.downcast_ref::<Failed>()?.call)
    }

    fn verb(self) -> &'static str {
        match self {
            Self::Open => "open",
            Self::Create => "create",
            Self::List => "list",
            Self::Rename => "rename",
            Self::Lock => "lock",
            Self::Measure => "read the length of",
            Self::Read => "read",
            Self::Write => "write",
            Self::Resize => "resize",
            Self::Allocate => "allocate room in",
            Self::Sync => "sync",
            Self::SyncName => "sync the directory that holds",
        }
    }
}

/// An open file. It keeps the path that it was opened by for its errors, and for nothing else.
pub(crate) struct NamedFile {
    file: Box<dyn VfsFile>,
    path: PathBuf,
}

impl NamedFile {
    pub(crate) fn open(vfs: &dyn Vfs, path: &Path, mode: OpenMode) -> io::Result<Self> {
        let file = vfs.open(path, mode).map_err(Call::Open.on(path))?;
        let path = path.to_owned();
        Ok(Self { file, path })
    }

    pub(crate) fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.named(Call::Read, self.file.read_exact_at(buffer, offset))
    }

    pub(crate) fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.named(Call::Write, self.file.write_all_at(bytes, offset))
    }

    pub(crate) fn length(&self) -> io::Result<u64> {
        self.named(Call::Measure, self.file.length())
    }

    pub(crate) fn set_length(&self, length: u64) -> io::Result<()> {
        self.named(Call::Resize, self.file.set_length(length))
    }

    pub(crate) fn allocate(&self, span: Range<u64>) -> io::Result<()> {
        self.named(Call::Allocate, self.file.allocate(span))
    }

    pub(crate) fn sync(&self) -> io::Result<()> {
        self.named(Call::Sync, self.file.sync())
    }

    pub(crate) fn try_lock(&self, mode: LockMode) -> io::Result<bool> {
        self.named(Call::Lock, self.file.try_lock(mode))
    }

    fn named<T>(&self, call: Call, result: io::Result<T>) -> io::Result<T> {
        result.map_err(call.on(&self.path))
    }
}
