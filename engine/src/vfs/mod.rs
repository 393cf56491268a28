//! The seam between an engine and the file system.
//!
//! [`OsVfs`] is the real one. The Treefall harness has a simulated disk that does everything which
//! the contracts here leave open.

mod named;
mod os;

use std::ffi::OsString;
use std::io;
use std::ops::Range;
use std::path::Path;

pub(crate) use named::{Call, NamedFile};
pub use os::OsVfs;

/// A file system.
///
/// A change to a directory can be undone by a power failure until [`sync_dir`](Self::sync_dir).
/// Errors have the [`io::ErrorKind`] that `std::fs` gives them.
pub trait Vfs: Send + Sync + 'static {
    /// Opens a regular file, and refuses anything else. It never changes the contents of one that exists.
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn VfsFile>>;

    /// Renames a file, atomically, replacing any file at `to`.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;

    /// Removes a file's name.
    fn remove(&self, path: &Path) -> io::Result<()>;

    /// Creates a directory in one that exists.
    fn create_dir(&self, path: &Path) -> io::Result<()>;

    /// The names in a directory, ascending.
    fn list(&self, directory: &Path) -> io::Result<Vec<OsString>>;

    /// Makes the names in a directory durable.
    fn sync_dir(&self, directory: &Path) -> io::Result<()>;

    /// Makes the name of the file at `path` durable, by syncing the directory that holds it.
    fn sync_name(&self, path: &Path) -> io::Result<()> {
        let parent = path.parent().filter(|parent| *parent != Path::new(""));
        self.sync_dir(parent.unwrap_or(Path::new(".")))
    }
}

/// An open file. Any number of threads may use it at once.
///
/// Until [`sync`](Self::sync), a power failure may keep or undo each write and each change of
/// length, independently, and may keep any bytes of a write without the others. It changes no byte
/// that was not being written.
pub trait VfsFile: Send + Sync + 'static {
    /// Fills `buffer` from `offset`, or fails with [`io::ErrorKind::UnexpectedEof`].
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;

    /// Writes at `offset`, growing the file if need be. After an error any part may be written.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;

    /// The file's length in bytes.
    fn length(&self) -> io::Result<u64>;

    /// Cuts the file short, or extends it with zeros.
    fn set_length(&self, length: u64) -> io::Result<()>;

    /// Sets room aside for these bytes, so that writing them later does not find the medium full.
    /// A file that ends before they do is extended with zeros. After an error it may be any longer.
    ///
    /// It may want free room even for bytes that have theirs, so a shorter span can succeed where a
    /// longer one failed.
    ///
    /// By default it writes those zeros, and leaves any holes before them.
    fn allocate(&self, span: Range<u64>) -> io::Result<()> {
        write_zeros(self, self.length()?..span.end)
    }

    /// Makes the contents and the length durable, through any cache in the drive.
    ///
    /// After an error, writes since the last sync may be lost for good although they can still be
    /// read. No later sync makes them durable unless they are written again.
    fn sync(&self) -> io::Result<()>;

    /// Locks the file until this handle is dropped, or returns `false` if another's lock forbids it.
    fn try_lock(&self, mode: LockMode) -> io::Result<bool>;
}

fn write_zeros(file: &(impl VfsFile + ?Sized), span: Range<u64>) -> io::Result<()> {
    const CHUNK_BYTES: usize = 1 << 20;
    let left = |offset: u64| span.end.saturating_sub(offset).min(CHUNK_BYTES as u64) as usize;
    let zeros = vec![0; left(span.start)];
    let mut offsets = span.clone().step_by(CHUNK_BYTES);
    offsets.try_for_each(|offset| file.write_all_at(&zeros[..left(offset)], offset))
}

/// What a file is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpenMode {
    /// Reading a file that exists.
    Read,
    /// Reading and writing a file that exists.
    Write,
    /// Reading and writing a file that is created, empty, if it does not exist.
    Create,
}

/// Whom a lock keeps out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockMode {
    /// Anyone who wants an exclusive lock.
    Shared,
    /// Anyone who wants a lock.
    Exclusive,
}
