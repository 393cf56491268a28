//! The bytes of a write: in memory, or in a file where there are too many for that.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

#[derive(Clone)]
pub enum Bytes {
    Held(Arc<[u8]>),
    /// They are at these offsets of the spill.
    Spilled(Arc<Spill>, Range<u64>),
}

/// A private file that is only appended to.
pub struct Spill(Mutex<File>);

impl Spill {
    pub fn new(file: File) -> Arc<Self> {
        Arc::new(Self(Mutex::new(file)))
    }

    pub fn add(self: &Arc<Self>, bytes: &[u8]) -> io::Result<Bytes> {
        let mut file = self.file();
        let start = file.seek(SeekFrom::End(0))?;
        file.write_all(bytes)?;
        Ok(Bytes::Spilled(
            Arc::clone(self),
            start..start + bytes.len() as u64,
        ))
    }

    pub(super) fn read(&self, buffer: &mut [u8], offset: u64) {
        let mut file = self.file();
        let read = (file.seek(SeekFrom::Start(offset))).and_then(|_| file.read_exact(buffer));
        read.expect("the temporary file of a recording cannot be read back");
    }

    fn file(&self) -> MutexGuard<'_, File> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Bytes {
    pub fn length(&self) -> u64 {
        match self {
            Self::Held(bytes) => bytes.len() as u64,
            Self::Spilled(_, span) => span.end - span.start,
        }
    }

    /// Those that a write of them at `offset` puts into `piece` of its file.
    pub(super) fn piece(&self, offset: u64, piece: &Range<u64>) -> Self {
        let (start, end) = (piece.start - offset, piece.end - offset);
        match self {
            Self::Held(bytes) => bytes[start as usize..end as usize].into(),
            Self::Spilled(spill, span) => {
                Self::Spilled(Arc::clone(spill), span.start + start..span.start + end)
            }
        }
    }
}

impl From<&[u8]> for Bytes {
    fn from(bytes: &[u8]) -> Self {
        Self::Held(bytes.into())
    }
}
