//! The open file, read only through checksums.

use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::codec::{Extent, Reader};
use super::lock;
use crate::vfs::NamedFile;
use crate::{Error, Result};

/// No file system hands out room in smaller units that are worth asking for.
const ALLOCATION_BYTES_MIN: u64 = 4 << 10;

pub(super) struct Device {
    file: NamedFile,
    /// The length, not counting what a failed call may have added.
    length: AtomicU64,
    /// The part of the file that may have holes. The rest is known to have room on the medium.
    unchecked: Mutex<Range<u64>>,
}

impl Device {
    pub(super) fn new(file: NamedFile) -> Result<Self> {
        Ok(Self {
            length: AtomicU64::new(file.length()?),
            unchecked: Mutex::new(0..u64::MAX),
            file,
        })
    }

    pub(super) fn length(&self) -> u64 {
        self.length.load(Ordering::Acquire)
    }

    /// Fails unless the file reaches to `end`, where `what` ends.
    pub(super) fn require(&self, end: u64, what: &str) -> Result<()> {
        match self.length() {
            length if length < end => Err(Error::Truncated(format!(
                "the file has {length} bytes, and {what} ends at byte {end}"
            ))),
            _ => Ok(()),
        }
    }

    /// Reads bytes that nothing vouches for. It allocates no more than the file holds.
    pub(super) fn read(&self, offset: u64, length: u64, what: &str) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_into(&mut bytes, offset, length, what)?;
        Ok(bytes)
    }

    /// The same in the place of what `bytes` holds.
    pub(super) fn read_into(
        &self,
        bytes: &mut Vec<u8>,
        offset: u64,
        length: u64,
        what: &str,
    ) -> Result<()> {
        self.require(offset.saturating_add(length), what)?;
        let length = usize::try_from(length).map_err(io::Error::other)?;
        match length > bytes.capacity() {
            true => *bytes = vec![0; length],
            false => bytes.resize(length, 0),
        }
        match self.file.read_exact_at(bytes, offset) {
            Ok(()) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::Truncated(
                format!("the file was cut short of {what} at byte {offset} while it was open"),
            )),
            Err(error) => Err(Error::Io(error)),
        }
    }

    pub(super) fn load(&self, extent: Extent, what: &str) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.load_into(&mut bytes, extent, what)?;
        Ok(bytes)
    }

    pub(super) fn load_into(&self, bytes: &mut Vec<u8>, extent: Extent, what: &str) -> Result<()> {
        self.read_into(bytes, extent.offset, extent.length, what)?;
        if Extent::of(bytes, extent.offset) != extent {
            return Err(damaged(what, extent.offset, "fails its checksum"));
        }
        Ok(())
    }

    pub(super) fn decode<T>(
        &self,
        extent: Extent,
        what: &str,
        decode: impl FnOnce(&mut Reader<'_>) -> Option<T>,
    ) -> Result<T> {
        Reader::whole(&self.load(extent, what)?, decode)
            .ok_or_else(|| damaged(what, extent.offset, "is malformed"))
    }

    /// Writes within the file's length.
    pub(super) fn write(&self, bytes: &[u8], offset: u64) -> Result<()> {
        debug_assert!(offset + bytes.len() as u64 <= self.length());
        Ok(self.file.write_all_at(bytes, offset)?)
    }

    /// Makes the file this long at least, with room on the medium for all of it, or leaves it be.
    pub(super) fn grow(&self, length: u64) -> Result<()> {
        let before = self.length();
        if length <= before {
            return Ok(());
        }
        let allocated = self.file.allocate(before..length);
        allocated.inspect_err(|_| _ = self.file.set_length(before))?;
        self.length.store(length, Ordering::Release);
        Ok(())
    }

    /// Makes sure that free space in the file is room on the medium. A crash or a copy leaves holes.
    ///
    /// XFS wants free room for all of a span, even if none of it is a hole. So a span that is refused
    /// is asked for again in shorter steps.
    pub(super) fn fill_holes(&self) -> Result<()> {
        let mut unchecked = lock(&self.unchecked);
        unchecked.end = unchecked.end.min(self.length());
        let mut step_bytes = u64::MAX;
        while !unchecked.is_empty() {
            step_bytes = step_bytes.min(unchecked.end - unchecked.start);
            let step = unchecked.start..unchecked.start + step_bytes;
            match self.file.allocate(step).map_err(Error::from) {
                Ok(()) => unchecked.start += step_bytes,
                Err(Error::NoSpace) if step_bytes > ALLOCATION_BYTES_MIN => step_bytes /= 2,
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Gives back all beyond `length`. If that fails, it only stays unused.
    pub(super) fn shrink(&self, length: u64) {
        if length < self.length() {
            let _ = self.set_length(length);
        }
    }

    pub(super) fn set_length(&self, length: u64) -> Result<()> {
        // Even a call that fails may have made the cut.
        self.length.fetch_min(length, Ordering::AcqRel);
        self.file.set_length(length)?;
        self.length.store(length, Ordering::Release);
        Ok(())
    }

    /// Never fails with [`Error::NoSpace`], which would promise that nothing was lost.
    pub(super) fn sync(&self) -> Result<()> {
        self.file.sync().map_err(Error::Io)
    }
}

pub(super) fn damaged(what: &str, offset: u64, how: &str) -> Error {
    Error::Corrupt(format!("{what} at byte {offset} {how}"))
}
