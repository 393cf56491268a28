//! The rules of XFS, with its default options. It has [a journal](super::journal), and one thing more:
//!
//! - A length enters the journal once the write has arrived. So the last page of a file holds its data,
//!   though appends before it can be zeros. The exception is a page that was on its way to the disk
//!   when more was appended to it: the length can then reach to the end of that page.
//!
//! A renaming writes nothing out, so a file that has replaced another can come back empty.

use std::collections::BTreeSet;

use super::{PAGE, Shape, UnsyncedChange, journal};

pub(super) fn constrain_edits(edits: &mut [UnsyncedChange]) {
    journal::constrain_edits(edits);
    // The ends of the pages in which an earlier edit ends.
    let mut dirty = BTreeSet::new();
    for edit in edits {
        let end = match &mut edit.shape {
            Shape::Write(write) => {
                let page_end = write.length_before.next_multiple_of(PAGE);
                let is_under_way = dirty.contains(&page_end) || write.zeroed_page_end().is_some();
                write.blank_until = write
                    .span
                    .start
                    .max(if is_under_way { page_end } else { 0 });
                if write.grew() {
                    write.paged_from = write.paged_from.min(write.length_before);
                }
                write.span.end
            }
            Shape::Cut { tail, .. } => tail.end,
            _ => continue,
        };
        dirty.insert(end.next_multiple_of(PAGE));
    }
}
