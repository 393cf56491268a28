//! The unsynced changes, and which of them can survive a crash without which others.
//!
//! On any disk, a change of names needs the earlier changes to the same names. On ext4 besides:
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

use crate::DiskKind;
use crate::blocks::Blocks;
use crate::contents::{Change, Edit, Tick};
use crate::fault::{Fate, Survival, Surviving};
use crate::names::FileId;
use crate::state::DiskState;

/// What becomes of each unsynced change, oldest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Loss(pub Vec<(Tick, Surviving)>);

impl Loss {
    /// A change that it does not list is kept.
    pub fn on(&self, tick: Tick) -> &Surviving {
        let index = self.0.binary_search_by_key(&tick, |(tick, _)| *tick);
        index.map_or(&Surviving::All, |index| &self.0[index].1)
    }

    /// What `survival` deals to `changes`, whatever they need of each other.
    pub(super) fn under(
        changes: impl Iterator<Item = (Tick, Option<Range<u64>>)>,
        survival: &Survival,
        atomic_unit: u64,
    ) -> Self {
        let surviving = |index, span| match (survival.fate(index), span) {
            (Fate::Lost, _) => Surviving::Nothing,
            (Fate::Torn, Some(span)) => Surviving::Part {
                pieces: survival.pieces(index, span, atomic_unit),
                keeps_length: survival.keeps_length(index),
            },
            _ => Surviving::All,
        };
        let on = |(index, (tick, span))| (tick, surviving(index, span));
        Self(changes.enumerate().map(on).collect())
    }
}

/// What gives way when a change is to survive, and one that it needs is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    KeepBoth,
    LoseBoth,
}

pub struct UnsyncedChange {
    pub tick: Tick,
    /// The bytes that it covers, if it is a write.
    pub span: Option<Range<u64>>,
    /// It makes its file longer.
    pub grew: bool,
    /// The file whose bytes or length it changes.
    file: Option<FileId>,
    needs: Vec<Tick>,
}

/// Every change whose fate is open, oldest first.
pub struct UnsyncedChanges {
    pub all: Vec<UnsyncedChange>,
    pub kind: DiskKind,
}

impl DiskState {
    pub fn unsynced_changes(&self) -> UnsyncedChanges {
        let (mut all, is_ext4) = (Vec::new(), self.kind == DiskKind::Ext4);
        let mut writes: BTreeMap<FileId, Vec<Tick>> = BTreeMap::new();
        if self.kind == DiskKind::Kill {
            return UnsyncedChanges {
                all,
                kind: self.kind,
            };
        }
        for id in self.names.reachable() {
            let mut growth = Vec::new();
            for change in self.files[&id].contents.unsynced() {
                let needs = is_ext4.then(|| length_needed(change, &mut growth));
                if is_ext4 && change.edit.span().is_some() {
                    writes.entry(id).or_default().push(change.tick);
                }
                all.push(UnsyncedChange {
                    tick: change.tick,
                    span: change.edit.span(),
                    grew: change.grew(),
                    file: (!matches!(change.edit, Edit::Chmod { .. })).then_some(id),
                    needs: Vec::from_iter(needs.flatten()),
                });
            }
        }
        for relink in self.names.unsynced() {
            let (tick, mut needs) = (relink.event.tick, relink.needs.clone());
            if let Some(writes) = relink.replacement.and_then(|id| writes.get_mut(&id)) {
                needs.extend(writes.drain(..writes.partition_point(|&write| write < tick)));
            }
            all.push(UnsyncedChange {
                tick,
                span: None,
                grew: false,
                file: None,
                needs,
            });
        }
        all.sort_by_key(|change| change.tick);
        let mut journal = None;
        for change in all.iter_mut().filter(|_| is_ext4) {
            match change.span {
                None => change.needs.extend(journal.replace(change.tick)),
                Some(_) => change.needs.extend(journal.filter(|_| change.grew)),
            }
        }
        UnsyncedChanges {
            all,
            kind: self.kind,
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

impl UnsyncedChanges {
    pub fn loss_under(&self, survival: &Survival, atomic_unit: u64) -> Loss {
        let changes = self.all.iter().map(|it| (it.tick, it.span.clone()));
        Loss::under(changes, survival, atomic_unit)
    }

    /// The verdicts nearest to `wanted` that this disk allows.
    pub fn nearest_allowed(&self, wanted: &Loss, bias: OnConflict) -> Loss {
        let want = |change: &UnsyncedChange| (change.tick, wanted.on(change.tick).clone());
        let mut loss = Vec::from_iter(self.all.iter().map(want));
        // For each file, the sectors that later writes have kept, or that earlier ones have lost.
        let mut sectors: BTreeMap<FileId, Blocks> = BTreeMap::new();
        for turn in 0..loss.len() {
            let index = match bias {
                OnConflict::KeepBoth => loss.len() - 1 - turn,
                OnConflict::LoseBoth => turn,
            };
            let change = &self.all[index];
            let index_of = |tick: &Tick| self.all.binary_search_by_key(tick, |it| it.tick).ok();
            let mut needs = change.needs.iter().filter_map(index_of);
            if bias == OnConflict::LoseBoth && needs.any(|need| loss[need].1 != Surviving::All) {
                loss[index].1 = Surviving::Nothing;
            }
            if let (DiskKind::Ext4, Some(file)) = (self.kind, change.file) {
                change.hold_to_sectors(&mut loss[index].1, sectors.entry(file).or_default(), bias);
            }
            if bias == OnConflict::KeepBoth && loss[index].1 != Surviving::Nothing {
                needs.for_each(|need| loss[need].1 = Surviving::All);
            }
        }
        Loss(loss)
    }
}

impl UnsyncedChange {
    fn hold_to_sectors(&self, surviving: &mut Surviving, sectors: &mut Blocks, bias: OnConflict) {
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
