//! Shorter segments for a small file that cannot grow, or for one of large objects.
//!
//! Room is taken and freed in whole segments, so a file of only a few can use little of itself. And an
//! object that has several short ones to itself wastes little of the last, and frees them all when it
//! dies, so nothing has to be copied. Segments get longer again once neither reason holds.
//!
//! The segment size decides only which bytes count as free, and changing it moves nothing. The
//! file learns of the change with its next checkpoint.

use super::probes;
use super::shared::Shared;
use super::space::Geometry;
use super::table::Page;
use super::view::View;
use super::writer::Writer;
use crate::Result;

/// A file that cannot grow is divided into at least this many segments.
const SEGMENTS_MIN: u64 = 64;
/// Segments get longer again only while the data still fills this many.
const DATA_SEGMENTS_MIN: u64 = 4 * SEGMENTS_MIN;
/// The shortest segment is this fraction of the one in the options.
const SHORTEST_DIVISOR: u64 = 32;

/// An object is large if no more than this many fit in a segment of the size in the options.
const LARGE_DIVISOR: u64 = 4;
/// A large object gets about this many segments, or up to twice as many.
const OBJECT_SEGMENTS: u64 = 8;
/// But not so many that the file has far more than this, since the manifest lists each.
const SEGMENTS_MAX: u64 = 1 << 14;

/// Whether the average object is large. A logged store's are frames, whose size is a setting.
pub(super) fn has_large_objects(shared: &Shared, view: &View) -> bool {
    average_bytes(shared, view) > shared.options.segment_bytes / LARGE_DIVISOR
}

fn average_bytes(shared: &Shared, view: &View) -> u64 {
    match shared.options.logged {
        Some(_) => 0,
        None => view.live_bytes() / view.live_objects().max(1),
    }
}

/// The longest segments that suit the objects. It goes on allowing for large ones until they have halved.
fn suited_bytes(shared: &Shared, view: &View) -> u64 {
    let (longest, average) = (shared.options.segment_bytes, average_bytes(shared, view));
    if average <= longest / LARGE_DIVISOR / 2 {
        return longest;
    }
    let least = (longest / SHORTEST_DIVISOR).max(view.live_bytes() / SEGMENTS_MAX);
    (average / OBJECT_SEGMENTS).max(least).min(longest)
}

impl Writer {
    /// Gives the segments the size that suits the data as it is now.
    pub(super) fn fit_segments(&mut self, shared: &Shared) -> Result<()> {
        let view = shared.view();
        let suited = Geometry::at_most(suited_bytes(shared, &view));
        let are_too_long = has_large_objects(shared, &view)
            && suited.segment_bytes() < view.manifest.geometry.segment_bytes();
        drop(view);
        if !are_too_long {
            return self.lengthen_segments(shared, suited);
        }
        shared.hooks.reach(probes::SEGMENTS_FITTED);
        self.divide(shared, suited).map(drop)
    }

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

    /// Goes back towards `longest`, if the disk has room for the reserve of that size.
    fn lengthen_segments(&mut self, shared: &Shared, longest: Geometry) -> Result<()> {
        let view = shared.view();
        let fitting = (view.live_bytes() / DATA_SEGMENTS_MIN).min(longest.segment_bytes());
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
