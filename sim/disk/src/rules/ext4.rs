//! The rules that ext4 adds, with its default options.
//!
//! - Changes of names, lengths and modes are in one journal, so each needs those before it.
//! - A write that makes its file longer is on the disk before the length is. So it survives as a
//!   prefix, and needs the earlier such writes and the journal so far.
//! - A file that is renamed over another needs all that had been written to it.
//! - A sector is written with all that the cache holds for it.
//!
//! A real ext4 keeps to the second rule only for new blocks. The manual says what follows from that.

use std::collections::BTreeMap;
use std::ops::Range;

use super::{OnConflict, UnsyncedChange};
use crate::blocks::Blocks;
use crate::contents::{Change, Edit, Tick};
use crate::event::Verb;
use crate::fault::Surviving;
use crate::names::{FileId, Kind};
use crate::operation::Scope;
use crate::state::{DiskState, File};

impl DiskState {
    /// `all` are the unsynced changes, oldest first.
    pub(super) fn add_needs_of_ext4(&self, all: &mut [UnsyncedChange]) {
        let mut add = |tick, needs: &mut dyn Iterator<Item = Tick>| {
            all[all.partition_point(|it| it.tick < tick)]
                .needs
                .extend(needs);
        };
        let mut writes: BTreeMap<FileId, Vec<Tick>> = BTreeMap::new();
        for id in self.names.reachable() {
            let mut growth = Vec::new();
            for change in self.files[&id].contents.unsynced() {
                add(
                    change.tick,
                    &mut length_needed(change, &mut growth).into_iter(),
                );
                writes
                    .entry(id)
                    .or_default()
                    .extend(change.edit.span().map(|_| change.tick));
            }
        }
        for relink in self.names.unsynced() {
            if let Some(writes) = relink.replacement.and_then(|id| writes.get_mut(&id)) {
                let tick = relink.event.tick;
                add(
                    tick,
                    &mut writes.drain(..writes.partition_point(|&it| it < tick)),
                );
            }
        }
        let mut journal = None;
        for change in all {
            match change.span {
                None => change.needs.extend(journal.replace(change.tick)),
                Some(_) => change.needs.extend(journal.filter(|_| change.grew)),
            }
        }
    }

    /// Whether ext4 has anything of this file for its journal. To overwrite data changes only the
    /// file's times, which `fdatasync` leaves for later.
    pub(crate) fn needs_journal(&self, id: FileId, scope: &Scope) -> bool {
        let File { contents, kind, .. } = &self.files[&id];
        let takes_all = *scope == Scope::All || *kind == Kind::Directory;
        let mut relinks = self.names.unsynced().iter();
        (contents.unsynced()).any(|change| takes_all || change.takes_room && change.is_in(scope))
            || relinks.any(|it| it.touches(id) && (takes_all || it.event.call == Verb::Create))
    }

    /// Makes every change of names, lengths and modes durable, with the data that a replacement needs.
    pub(crate) fn commit_journal(&mut self) {
        for relink in self.names.land(|_| true) {
            if let Some(file) = relink.replacement.and_then(|id| self.files.get_mut(&id)) {
                file.contents.land(|change| change.tick < relink.event.tick);
            }
        }
        for id in std::mem::take(&mut self.journalled) {
            if let Some(file) = self.files.get_mut(&id) {
                file.contents.land(|change| change.edit.span().is_none());
            }
        }
    }
}

/// The unsynced change that made the file long enough for `change`, if that is a write. `growth` has
/// each earlier one that made it longer, with the length before it.
fn length_needed(change: &Change, growth: &mut Vec<(u64, Tick)>) -> Option<Tick> {
    let below = |length| growth.partition_point(|(before, _)| *before < length);
    let needed = match change.edit {
        Edit::Resize { length } => {
            growth.truncate(below(length));
            None
        }
        _ => growth[..below(change.edit.span()?.end)].last().copied(),
    };
    growth.extend(change.grew().then_some((change.length_before, change.tick)));
    needed.map(|(_, tick)| tick)
}

impl UnsyncedChange {
    pub(super) fn hold_to_sectors(
        &self,
        surviving: &mut Surviving,
        sectors: &mut Blocks,
        bias: OnConflict,
    ) {
        let Some(span) = &self.span else {
            // Cutting a file gives it new sectors.
            if !self.grew {
                *sectors = Blocks::default();
            }
            return;
        };
        let wanted_pieces = surviving.pieces(span);
        let mut pieces = match bias {
            OnConflict::KeepBoth => {
                let lost = gaps(&wanted_pieces, span).into_iter();
                gaps(&Vec::from_iter(lost.flat_map(|it| sectors.holes(it))), span)
            }
            OnConflict::LoseBoth => {
                (wanted_pieces.into_iter().flat_map(|it| sectors.holes(it))).collect()
            }
        };
        if self.grew {
            let prefix = match bias {
                OnConflict::KeepBoth => pieces.last(),
                OnConflict::LoseBoth => pieces.first().filter(|first| first.start == span.start),
            };
            pieces = Vec::from_iter(prefix.map(|piece| span.start..piece.end));
        }
        match bias {
            OnConflict::KeepBoth => pieces.iter().for_each(|kept| sectors.fill(kept.clone())),
            OnConflict::LoseBoth => {
                (gaps(&pieces, span).into_iter()).for_each(|lost| sectors.fill(lost))
            }
        }
        *surviving = Surviving::of(pieces, span, false);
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
