//! Open files, under the names that `std::fs` uses.

use std::fmt;
use std::fs::TryLockError;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Arc, MutexGuard};

use crate::SimDisk;
use crate::mode::Mode;
use crate::names::Kind;
use crate::operation::Scope;
use crate::path::Name;
use crate::state::{DiskState, HandleId, Lock};

/// The most that `allocate` writes at once.
const ZEROS_BYTES_MAX: usize = 1 << 20;

/// How to open a file, as with [`std::fs::OpenOptions`].
#[derive(Clone, Debug, Default)]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    pub(super) truncate: bool,
    pub(super) create: bool,
    pub(super) create_new: bool,
}

impl OpenOptions {
    /// Options that are all off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows reading.
    pub fn read(&mut self, read: bool) -> &mut Self {
        self.read = read;
        self
    }

    /// Allows writing.
    pub fn write(&mut self, write: bool) -> &mut Self {
        self.write = write;
        self
    }

    /// Allows writing, and has [`Write`] go to the end of the file.
    pub fn append(&mut self, append: bool) -> &mut Self {
        self.append = append;
        self
    }

    /// Empties a file that exists.
    pub fn truncate(&mut self, truncate: bool) -> &mut Self {
        self.truncate = truncate;
        self
    }

    /// Creates the file if it does not exist.
    pub fn create(&mut self, create: bool) -> &mut Self {
        self.create = create;
        self
    }

    /// Creates the file, and fails if it exists.
    pub fn create_new(&mut self, create_new: bool) -> &mut Self {
        self.create_new = create_new;
        self
    }

    /// Opens `path` on `disk`.
    pub fn open(&self, disk: &SimDisk, path: impl AsRef<Path>) -> io::Result<File> {
        let changes = self.truncate || self.create || self.create_new;
        if !self.writes() && (changes || !self.read) {
            let cause = "opening needs read, write or append, and changing the file needs write";
            return Err(io::Error::new(ErrorKind::InvalidInput, cause));
        }
        let handle = disk.state().open(&Name::new(path.as_ref())?, self)?;
        Ok(File(Arc::new(Open {
            disk: disk.clone(),
            handle,
            options: self.clone(),
        })))
    }

    pub(super) fn writes(&self) -> bool {
        self.write || self.append
    }
}

/// What [`SimDisk::metadata`] and [`File::metadata`] return.
#[derive(Clone, Copy, Debug)]
pub struct Metadata {
    pub(super) kind: Kind,
    pub(super) length: u64,
    pub(super) mode: Mode,
}

#[expect(clippy::len_without_is_empty, reason = "it mirrors std::fs::Metadata")]
impl Metadata {
    /// The length in bytes. That of a directory is zero.
    pub fn len(&self) -> u64 {
        self.length
    }

    /// Whether this is a file.
    pub fn is_file(&self) -> bool {
        self.kind == Kind::File
    }

    /// Whether this is a directory.
    pub fn is_dir(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// Whether this is a symbolic link, which only [`SimDisk::symlink_metadata`] can find.
    pub fn is_symlink(&self) -> bool {
        self.kind == Kind::Symlink
    }

    /// The permission bits. A new file has `0o644`, and a new directory `0o755`.
    pub fn mode(&self) -> u32 {
        self.mode.bits
    }
}

/// An open file on a [`SimDisk`], like [`std::fs::File`] with Unix's positioned I/O.
///
/// After a crash or a kill every call on it fails, and its lock is gone.
pub struct File(Arc<Open>);

struct Open {
    disk: SimDisk,
    handle: HandleId,
    options: OpenOptions,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.disk.state().handles.remove(&self.handle);
    }
}

impl File {
    /// Options that are all off.
    pub fn options() -> OpenOptions {
        OpenOptions::new()
    }

    /// Reads from `offset`, and returns how many bytes there were.
    pub fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.reading()?.read(self.0.handle, buffer, offset)
    }

    /// Fills `buffer` from `offset`, or fails with [`ErrorKind::UnexpectedEof`].
    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if self.read_at(buffer, offset)? < buffer.len() {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(())
    }

    /// Writes at `offset`, and returns how many bytes it wrote, which a fault can make too few.
    pub fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<usize> {
        self.writing()?.write(self.0.handle, bytes, offset)
    }

    /// Writes all of `bytes` at `offset`. After an error the first part may have been written.
    pub fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut done = self.write_at(bytes, offset)?;
        while done < bytes.len() {
            done += self.write_at(&bytes[done..], offset + done as u64)?;
        }
        Ok(())
    }

    /// Cuts the file short, or extends it with zeros.
    pub fn set_len(&self, length: u64) -> io::Result<()> {
        self.writing()?.resize(self.0.handle, length)
    }

    /// Takes room for `bytes` bytes from `offset`, as `fallocate` does: it fills the holes among
    /// them, and extends the file with zeros. To a fault and to a crash these are writes.
    pub fn allocate(&self, offset: u64, bytes: u64) -> io::Result<()> {
        let span = offset..offset.saturating_add(bytes);
        let unwritten = self.writing()?.unwritten(self.0.handle, span)?;
        for span in unwritten {
            for offset in span.clone().step_by(ZEROS_BYTES_MAX) {
                let count = (span.end - offset).min(ZEROS_BYTES_MAX as u64);
                self.write_all_at(&vec![0; count as usize], offset)?;
            }
        }
        Ok(())
    }

    /// Makes the contents, the length and the mode durable, but not the file's name. On a directory,
    /// it makes the names in it durable.
    pub fn sync_all(&self) -> io::Result<()> {
        self.state().sync(self.0.handle, Scope::All)
    }

    /// As [`sync_all`](Self::sync_all), except that it leaves a file's mode unsynced.
    pub fn sync_data(&self) -> io::Result<()> {
        self.state().sync(self.0.handle, Scope::Data)
    }

    /// Sets the permission bits, as [`SimDisk::set_mode`] does.
    pub fn set_mode(&self, mode: u32) -> io::Result<()> {
        self.state().chmod_open(self.0.handle, Mode::of(mode))
    }

    /// The file's length, kind and mode.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.state().stat_open(self.0.handle)
    }

    /// Another handle that shares this one's position and lock.
    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(Arc::clone(&self.0)))
    }

    /// Takes an exclusive advisory lock, unless another handle holds a lock.
    pub fn try_lock(&self) -> Result<(), TryLockError> {
        self.take(Lock::Exclusive)
    }

    /// Takes a shared advisory lock, unless another handle holds an exclusive one.
    pub fn try_lock_shared(&self) -> Result<(), TryLockError> {
        self.take(Lock::Shared)
    }

    /// Gives up the lock, as dropping the file does.
    pub fn unlock(&self) -> io::Result<()> {
        self.state().handle(self.0.handle)?.lock = None;
        Ok(())
    }

    fn take(&self, lock: Lock) -> Result<(), TryLockError> {
        match self.state().try_lock(self.0.handle, lock) {
            Ok(true) => Ok(()),
            Ok(false) => Err(TryLockError::WouldBlock),
            Err(error) => Err(TryLockError::Error(error)),
        }
    }

    fn state(&self) -> MutexGuard<'_, DiskState> {
        self.0.disk.state()
    }

    fn reading(&self) -> io::Result<MutexGuard<'_, DiskState>> {
        self.state_if(self.0.options.read, "the file is not open for reading")
    }

    fn writing(&self) -> io::Result<MutexGuard<'_, DiskState>> {
        self.state_if(self.0.options.writes(), "the file is not open for writing")
    }

    fn state_if(&self, allowed: bool, refusal: &str) -> io::Result<MutexGuard<'_, DiskState>> {
        if !allowed {
            return Err(io::Error::new(ErrorKind::PermissionDenied, refusal));
        }
        Ok(self.state())
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File").finish_non_exhaustive()
    }
}

impl Read for &File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (mut state, handle) = (self.reading()?, self.0.handle);
        let offset = state.handle(handle)?.position;
        let count = state.read(handle, buffer, offset)?;
        state.handle(handle)?.position = offset + count as u64;
        Ok(count)
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (mut state, handle) = (self.writing()?, self.0.handle);
        let offset = if self.0.options.append {
            state.end_of(handle)?
        } else {
            state.handle(handle)?.position
        };
        let count = state.write(handle, bytes, offset)?;
        state.handle(handle)?.position = offset + count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for &File {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let (mut state, handle) = (self.state(), self.0.handle);
        let (base, step) = match target {
            SeekFrom::Start(offset) => (offset, 0),
            SeekFrom::End(step) => (state.end_of(handle)?, step),
            SeekFrom::Current(step) => (state.handle(handle)?.position, step),
        };
        let position = base.checked_add_signed(step);
        let position = position.ok_or(ErrorKind::InvalidInput)?;
        state.handle(handle)?.position = position;
        Ok(position)
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        (&*self).seek(target)
    }
}
