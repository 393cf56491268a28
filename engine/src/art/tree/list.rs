//! Listing across frames.

use super::{Loading, START, Tree};
use crate::Result;
use crate::art::Entry;
use crate::art::frame::{Crossing, Scan, Stop};
use crate::art::pool::Arrival;
use crate::threads::Threads;

/// A stretch of a listing.
pub(in crate::art) struct Chunk {
    pub entries: Vec<Entry>,
    /// Where the next stretch starts, if there may be one.
    pub next: Option<Vec<u8>>,
}

impl<L: Threads> Tree<L> {
    /// Up to `entries_max` names that start with `prefix`, from the name `from` on.
    pub(in crate::art) fn list(
        &self,
        prefix: &[u8],
        delimiter: Option<u8>,
        from: &[u8],
        entries_max: usize,
    ) -> Result<Chunk> {
        self.curtain.between_batches(|| {
            let mut scan = Scan {
                prefix,
                delimiter,
                from: from.max(prefix).to_vec(),
                path: Vec::with_capacity(64),
                entries: Vec::with_capacity(entries_max),
                entries_max,
                bytes: 0,
            };
            let more = self.fill(&mut scan)?;
            Ok(Chunk {
                entries: scan.entries,
                next: more.then_some(scan.from),
            })
        })
    }

    /// Returns whether it stopped short of the end.
    fn fill(&self, scan: &mut Scan<'_>) -> Result<bool> {
        let ((mut place, mut arrival), mut above) = (START, Vec::new());
        loop {
            scan.path.truncate(place.depth);
            let stop = self
                .pool
                .read(place.frame, arrival)
                .map(|resident| resident.frame.scan(scan));
            let next = match stop {
                Some(Stop::Full) => return Ok(true),
                Some(Stop::End) => return Ok(false),
                Some(Stop::Link(link)) => {
                    above.push(place);
                    let consumed = scan.path.len() - place.depth;
                    self.cross(place, Crossing { link, consumed }, Loading::Frames)?
                }
                Some(Stop::Exhausted) => {
                    scan.path.truncate(place.depth);
                    if above.is_empty() || !scan.pass_path() {
                        return Ok(false);
                    }
                    above.pop().map(|place| (place, Arrival::Counted))
                }
                None => None,
            };
            (place, arrival) = next.unwrap_or_else(|| {
                above.clear();
                START
            });
        }
    }
}
