//! Keeps the first bytes of a folder or of a recording in memory, and the rest in a temporary file.

use std::io;
use std::sync::Arc;

use treefall_disk::model::{Bytes, PAGE_BYTES, Spill};

/// Spilling begins after so many bytes. A longer run of them is spilled sooner, since the model keeps a copy
/// of it for each disk, where it can share a single page.
const IN_MEMORY_BYTES: u64 = 64 << 20;
const IN_MEMORY_BYTES_IF_LONGER: u64 = 4 << 20;

#[derive(Default)]
pub(super) struct Spiller {
    /// How many bytes it has been given.
    pub total: u64,
    spill: Option<Arc<Spill>>,
}

impl Spiller {
    /// `None` if they are to stay in memory.
    pub(super) fn spill(&mut self, bytes: &[u8]) -> io::Result<Option<Bytes>> {
        self.total += bytes.len() as u64;
        let most = if bytes.len() <= PAGE_BYTES {
            IN_MEMORY_BYTES
        } else {
            IN_MEMORY_BYTES_IF_LONGER
        };
        if self.total <= most {
            return Ok(None);
        }
        let spill = match &self.spill {
            Some(spill) => spill,
            None => self.spill.insert(Spill::new(tempfile::tempfile()?)),
        };
        let folder = std::env::temp_dir();
        let explained = |error| {
            io::Error::other(format!(
                "cannot keep its bytes in {}: {error}. Set TMPDIR to a folder with more room",
                folder.display()
            ))
        };
        spill.add(bytes).map(Some).map_err(explained)
    }
}
