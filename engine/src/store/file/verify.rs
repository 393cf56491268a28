//! Checks every byte of a file that a reader could come to need.

use std::ops::Range;

use super::block::Block;
use super::device::damaged;
use super::ids::Serial;
use super::lock;
use super::shared::Shared;
use super::table::Page;
use crate::store::Usage;
use crate::{Error, Result};

/// Free space is whatever the manifest's summaries do not claim. So once each summary is shown to
/// be exactly that of its page, no byte is leaked, and none is both free and in use.
pub(super) fn verify(shared: &Shared) -> Result<Usage> {
    let (view, device) = (shared.view(), &shared.device);
    let manifest = &view.manifest;
    let mut spans = vec![manifest.journal.clone()];
    spans.extend(view.records().map(|extent| extent.span()));
    for page in &manifest.pages {
        if Page::new(page.extent, &page.load(device)?, manifest.geometry) != *page {
            let how = "is not as the manifest describes it";
            return Err(damaged(
                "a page of the object table",
                page.extent.offset,
                how,
            ));
        }
        spans.push(page.extent.span());
    }

    let (mut objects, mut live_bytes, mut serials) = (0, 0, Vec::new());
    view.for_each_block(device, |block: &Block| {
        serials.push(block.ids.span());
        if !manifest.journal.contains(&block.extent.offset) {
            spans.push(block.extent.span());
        }
        if let Some(block) = block.without(&view.dead) {
            block.live_objects(&block.load(device)?)?;
            objects += block.ids.count();
            live_bytes += block.live_bytes();
        }
        Ok(())
    })?;
    if let Some(offset) = first_overlap(spans) {
        return Err(Error::Corrupt(format!("byte {offset} has two uses")));
    }
    serials.push(lock(&shared.allocator).last.next()..Serial::MAX);
    if let Some(Serial(serial)) = first_overlap(serials) {
        return Err(Error::Corrupt(format!("id {serial} has two uses")));
    }
    Ok(view.usage_with(objects, live_bytes, device.length()))
}

fn first_overlap<T: Ord + Copy>(mut ranges: Vec<Range<T>>) -> Option<T> {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    let overlap = ranges.windows(2).find(|pair| pair[0].end > pair[1].start);
    overlap.map(|pair| pair[1].start)
}
