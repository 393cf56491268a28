//! The sizes of a `FileStore` under simulation, small enough that a few dozen keys reach its paging,
//! its reuse of space and its compaction.

use serde::{Deserialize, Serialize};
use treefall_core::Dice;
use treefall_engine::store::FileOptions;

const BYTES_MAX: u32 = 16 << 20;

/// Each is in bytes, and means what it does in [`FileOptions`].
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct FileSizes {
    pub segment: u32,
    block: u32,
    page: u32,
    pub journal: u32,
    checkpoint: u32,
    cache: u32,
}

/// A Plan leaves out what is as here, so these are part of its format.
impl Default for FileSizes {
    fn default() -> Self {
        Self {
            segment: 512,
            block: 256,
            page: 128,
            journal: 2048,
            checkpoint: 4096,
            cache: 1024,
        }
    }
}

impl FileSizes {
    pub(crate) fn swarm(dice: &mut Dice) -> Self {
        Self {
            segment: dice.pick(&[512, 128, 256, 2048, 8192]),
            block: dice.pick(&[256, 1, 64, 4096]),
            page: dice.pick(&[128, 1, 48, 4096]),
            journal: dice.pick(&[2048, 1, 512, 16384]),
            checkpoint: dice.pick(&[4096, 1, 512, 65536]),
            cache: dice.pick(&[1024, 0, 256, 1 << 20]),
        }
    }

    pub(crate) fn validate(&self) -> Result<(), String> {
        let (segment, nonzero) = (self.segment, [self.block, self.page, self.journal]);
        let mut all = [segment, self.checkpoint, self.cache]
            .into_iter()
            .chain(nonzero);
        if all.any(|size| size > BYTES_MAX) {
            return Err(format!("each of a file's sizes may be {BYTES_MAX} at most"));
        }
        if segment < 128 || !segment.is_power_of_two() {
            return Err("`segment` must be a power of two from 128 up".to_owned());
        }
        if nonzero.contains(&0) {
            return Err("`block`, `page` and `journal` must be above 0".to_owned());
        }
        Ok(())
    }

    pub(crate) fn options(&self) -> FileOptions {
        FileOptions::new()
            .segment_bytes(self.segment.into())
            .block_bytes(self.block.into())
            .page_bytes(self.page.into())
            .journal_bytes(self.journal.into())
            .checkpoint_bytes(self.checkpoint.into())
            .cache_bytes(self.cache.into())
    }

    /// A generous bound on a compacted file: the headers and a journal, the objects twice over,
    /// and a table with a page for each. What matters is that the file's history has no part in it.
    pub(crate) fn compacted_bytes_max(&self, objects: u64, live_bytes: u64) -> u64 {
        let fixed = 12_288 + u64::from(self.journal) + 6 * u64::from(self.segment);
        fixed + 2 * live_bytes + 96 * objects
    }
}
