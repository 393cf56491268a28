//! What a real file system can leave of one write. It works through a cache of pages, so a sector goes
//! to the disk with all that the cache holds for it, and a length is stored as far as a page ends.

use std::ops::Range;

use super::{PAGE, Shape, UnsyncedChange};
use crate::blocks::Blocks;
use crate::contents::Change;
use crate::fault::{Surviving, bytes_of_units};
use crate::names::FileId;

pub(super) struct Write {
    pub file: FileId,
    pub span: Range<u64>,
    pub length_before: u64,
    /// Its bytes can reach the disk although the length that it needs does not.
    pub can_hide: bool,
    /// Below this offset its bytes go to blocks that the file has already, and need no commit.
    pub in_place_until: u64,
    /// From this offset on, a page survives whole or not at all.
    pub paged_from: u64,
    /// The greatest length that it can leave the file with although its last bytes there are lost.
    pub blank_until: u64,
    /// Its length survives only with some of its bytes.
    pub needs_a_page: bool,
    /// Its length can survive without a commit, though its bytes cannot.
    pub can_skip_commit: bool,
}

/// Lets each of `edits`, which are those of one file, know whether the file could end before it does.
pub(super) fn relate(edits: &mut [UnsyncedChange], mut shortest: u64) {
    for edit in edits {
        match &mut edit.shape {
            Shape::Write(write) => write.can_hide &= write.span.end > shortest,
            Shape::Cut { tail, .. } => shortest = shortest.min(tail.start),
            _ => {}
        }
    }
}

impl Write {
    /// As POSIX has it. The file has never been longer than `longest`.
    pub fn of(file: FileId, change: &Change, longest: u64) -> Self {
        let span = change.edit.span().expect("it is a write");
        Self {
            file,
            length_before: change.length_before,
            can_hide: span.start < longest.min(change.in_place_until),
            in_place_until: change.in_place_until,
            paged_from: u64::MAX,
            blank_until: span.end,
            needs_a_page: false,
            can_skip_commit: false,
            span,
        }
    }

    pub fn grew(&self) -> bool {
        self.span.end > self.length_before
    }

    /// If it leaves a gap after the file's end, the end of the page whose rest has to be zeroed for that.
    pub fn zeroed_page_end(&self) -> Option<u64> {
        let leaves_gap = self.span.start > self.length_before;
        (leaves_gap && !self.length_before.is_multiple_of(PAGE))
            .then(|| self.length_before.next_multiple_of(PAGE))
    }

    pub fn without_length(&self, pieces: Vec<Range<u64>>) -> Surviving {
        Surviving::of(pieces, &self.span, Some(0))
    }

    /// Whether it takes a commit of the journal for this much to survive.
    pub fn needs_commit(&self, surviving: &Surviving) -> bool {
        let last = surviving.pieces(&self.span).pop();
        self.grew() && !self.can_skip_commit && surviving.length(&self.span) > self.length_before
            || last.is_some_and(|it| it.end > self.in_place_until)
    }

    /// `wanted`, and all that has to survive with it or with the sectors in `kept`. Adds to those.
    pub fn keeping(&self, wanted: &Surviving, kept: &mut Blocks) -> Surviving {
        let units = self.in_units([wanted.pieces(&self.span), self.among(kept)].concat());
        units.iter().for_each(|unit| kept.fill(unit.clone()));
        self.with_length(
            bytes_of_units(units, &self.span, 1),
            wanted.length(&self.span),
        )
    }

    /// `wanted`, less all that cannot survive without the rest or without the sectors in `lost`. Adds
    /// to those. Unless `is_committed`, an earlier change in the journal is lost.
    pub fn losing(&self, wanted: &Surviving, lost: &mut Blocks, is_committed: bool) -> Surviving {
        let mut gone = [
            gaps(&wanted.pieces(&self.span), &self.span),
            self.among(lost),
        ]
        .concat();
        let mut length = wanted.length(&self.span);
        if !is_committed {
            gone.push(self.in_place_until.clamp(self.span.start, self.span.end)..self.span.end);
            if self.grew() && !self.can_skip_commit {
                length = 0;
            }
        }
        let units = self.in_units(gone);
        units.iter().for_each(|unit| lost.fill(unit.clone()));
        self.with_length(
            gaps(&bytes_of_units(units, &self.span, 1), &self.span),
            length,
        )
    }

    /// The parts of this write's own sectors and pages that are in `sectors`.
    fn among(&self, sectors: &Blocks) -> Vec<Range<u64>> {
        let own = self.rounded(self.span.clone());
        gaps(&sectors.holes(own.clone()), &own)
    }

    fn rounded(&self, Range { start, end }: Range<u64>) -> Range<u64> {
        match end > self.paged_from {
            true if start >= self.paged_from / PAGE * PAGE => {
                start / PAGE * PAGE..end.next_multiple_of(PAGE)
            }
            true => start..end.next_multiple_of(PAGE),
            false => start..end,
        }
    }

    /// `pieces`, ascending, each with the rest of any page that cannot tear.
    fn in_units(&self, mut pieces: Vec<Range<u64>>) -> Vec<Range<u64>> {
        pieces.retain(|it| !it.is_empty());
        pieces.sort_by_key(|it| it.start);
        pieces.into_iter().map(|it| self.rounded(it)).collect()
    }

    /// `pieces` with the length nearest to `wanted` that can go with them.
    fn with_length(&self, pieces: Vec<Range<u64>>, wanted: u64) -> Surviving {
        let last = pieces.last().map_or(0, |it| it.end);
        let is_lengthless = wanted == 0 || self.grew() && wanted <= self.length_before;
        if is_lengthless && self.can_hide && last <= self.in_place_until {
            return self.without_length(pieces);
        }
        let length = match wanted.max(last) {
            length if !self.grew() || length <= self.length_before => None,
            _ if self.needs_a_page && pieces.is_empty() => None,
            length => {
                let length = length.next_multiple_of(PAGE).min(self.span.end);
                Some(length.min(self.blank_until.max(last))).filter(|&it| it > self.length_before)
            }
        };
        Surviving::of(pieces, &self.span, length)
    }
}

/// The parts of `span` that are in none of `pieces`.
fn gaps(pieces: &[Range<u64>], span: &Range<u64>) -> Vec<Range<u64>> {
    let starts = [span.start]
        .into_iter()
        .chain(pieces.iter().map(|it| it.end));
    let ends = pieces.iter().map(|it| it.start).chain([span.end]);
    let gaps = starts.zip(ends).map(|(start, end)| start..end);
    gaps.filter(|gap| !gap.is_empty()).collect()
}
