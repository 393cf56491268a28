//! Shorter segments for a small file that cannot grow, and longer ones again once it has grown.
//!
//! Room is taken and freed in whole segments, so a file of only a few can use little of itself. The
//! segment size decides only which bytes count as free, and changing it moves nothing. The file
//! learns of the change with its next checkpoint.

use super::probes;
use super::shared::Shared;
use super::space::Geometry;
use super::table::Page;
use super::writer::Writer;
use crate::Result;

/// A file that cannot grow is divided into at least this many segments.
const SEGMENTS_MIN: u64 = 64;
/// Segments get longer again only while the data still fills this many.
const DATA_SEGMENTS_MIN: u64 = 4 * SEGMENTS_MIN;
/// The shortest segment is this fraction of the one in the options.
const SHORTEST_DIVISOR: u64 = 32;

impl Writer {
    /// Returns whether the segments are now shorter.
    pub(super) fn shorten_segments(&mut self, shared: &Shared) -> Result<bool> {
        self.write_header(shared)?;
        let shortest = shared.options.segment_bytes / SHORTEST_DIVISOR;
        let file_bytes = shared.device.length().max(self.stage.bytes);
        let geometry = Geometry::at_most((file_bytes / SEGMENTS_MIN).max(shortest));
        if geometry.segment_bytes() >= shared.view().manifest.geometry.segment_bytes() {
            return Ok(false);
        }
        shared.hooks.reach(probes::SEGMENTS_SHORTENED);
        self.divide(shared, geometry)
    }

    /// Goes back towards the size in the options, if the disk has room for the reserve of that size.
    pub(super) fn lengthen_segments(&mut self, shared: &Shared) -> Result<()> {
        let view = shared.view();
        let fitting = (view.live_bytes() / DATA_SEGMENTS_MIN).min(shared.options.segment_bytes);
        let (before, geometry) = (view.manifest.geometry, Geometry::at_most(fitting));
        drop(view);
        if geometry.segment_bytes() > before.segment_bytes()
            && self.divide(shared, geometry)?
            && self.keep_room_for(shared, 0).is_err()
        {
            self.divide(shared, before)?;
        }
        Ok(())
    }

    /// Returns `false`, with nothing changed, if a page of the table is damaged.
    fn divide(&mut self, shared: &Shared, geometry: Geometry) -> Result<bool> {
        let sum_up = |page: &Page| {
            Ok(Page::new(
                page.extent,
                &page.load(&shared.device)?,
                geometry,
            ))
        };
        let pages: Result<_> = shared.view().manifest.pages.iter().map(sum_up).collect();
        match pages {
            Err(error) if error.is_corruption() => return Ok(false),
            pages => shared.view_mut().divide(geometry, pages?),
        }
        self.space = self.survey_space(shared);
        Ok(true)
    }
}
