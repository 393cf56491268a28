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
use crate::fault::{Fate, Survival};
use crate::names::FileId;
use crate::state::State;

/// What is left of one unsynced change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Remains {
    Nothing,
    All,
    /// These bytes of a write, which ascend and do not touch.
    Part {
        pieces: Vec<Range<u64>>,
        /// A write that made its file longer leaves it so, with zeros for what is lost.
        keeps_length: bool,
    },
}

impl Remains {
    pub fn fate(&self) -> Fate {
        match self {
            Self::Nothing => Fate::Lost,
            Self::All => Fate::Kept,
            Self::Part { .. } => Fate::Torn,
        }
    }

    fn pieces(&self, span: &Range<u64>) -> Vec<Range<u64>> {
        match self {
            Self::Nothing => Vec::new(),
            Self::All => vec![span.clone()],
            Self::Part { pieces, .. } => pieces.clone(),
        }
    }

    pub fn of(pieces: Vec<Range<u64>>, span: &Range<u64>, keeps_length: bool) -> Self {
        match &pieces[..] {
            [] if !keeps_length => Self::Nothing,
            [whole] if whole == span => Self::All,
            _ => Self::Part {
                pieces,
                keeps_length,
            },
        }
    }
}

/// What becomes of each unsynced change, oldest first.
#[derive(Clone, Debug, Default)]
pub struct Verdicts(pub Vec<(Tick, Remains)>);

impl Verdicts {
    /// A change that it does not list is kept.
    pub fn on(&self, tick: Tick) -> &Remains {
        let index = self.0.binary_search_by_key(&tick, |(tick, _)| *tick);
        index.map_or(&Remains::All, |index| &self.0[index].1)
    }

    /// What `survival` deals to `changes`, whatever they need of each other.
    pub(super) fn dealt(
        changes: impl Iterator<Item = (Tick, Option<Range<u64>>)>,
        survival: &Survival,
        atomic_unit: u64,
    ) -> Self {
        let remains = |index, span| match (survival.fate(index), span) {
            (Fate::Lost, _) => Remains::Nothing,
            (Fate::Torn, Some(span)) => Remains::Part {
                pieces: survival.pieces(index, span, atomic_unit),
                keeps_length: (survival.seed as usize ^ index) % 2 == 1,
            },
            _ => Remains::All,
        };
        let dealt = |(index, (tick, span))| (tick, remains(index, span));
        Self(changes.enumerate().map(dealt).collect())
    }
}

/// What gives way when a change is to survive, and one that it needs is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bias {
    KeepBoth,
    LoseBoth,
}

pub struct Doubt {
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
pub struct Doubts {
    pub all: Vec<Doubt>,
    pub kind: DiskKind,
}

impl State {
    pub fn doubts(&self) -> Doubts {
        let (mut all, is_ext4) = (Vec::new(), self.kind == DiskKind::Ext4);
        let mut writes: BTreeMap<FileId, Vec<Tick>> = BTreeMap::new();
        if self.kind == DiskKind::Kill {
            return Doubts {
                all,
                kind: self.kind,
            };
        }
        for id in self.names.reachable() {
            let mut growth = Vec::new();
            for change in self.files[&id].contents.in_doubt() {
                let needs = is_ext4.then(|| length_needed(change, &mut growth));
                if is_ext4 && change.edit.span().is_some() {
                    writes.entry(id).or_default().push(change.tick);
                }
                all.push(Doubt {
                    tick: change.tick,
                    span: change.edit.span(),
                    grew: change.grew(),
                    file: (!matches!(change.edit, Edit::Chmod { .. })).then_some(id),
                    needs: Vec::from_iter(needs.flatten()),
                });
            }
        }
        for relink in self.names.in_doubt() {
            let (tick, mut needs) = (relink.event.tick, relink.needs.clone());
            if let Some(writes) = relink.replacement.and_then(|id| writes.get_mut(&id)) {
                needs.extend(writes.drain(..writes.partition_point(|&write| write < tick)));
            }
            all.push(Doubt {
                tick,
                span: None,
                grew: false,
                file: None,
                needs,
            });
        }
        all.sort_by_key(|doubt| doubt.tick);
        let mut journal = None;
        for doubt in all.iter_mut().filter(|_| is_ext4) {
            match doubt.span {
                None => doubt.needs.extend(journal.replace(doubt.tick)),
                Some(_) => doubt.needs.extend(journal.filter(|_| doubt.grew)),
            }
        }
        Doubts {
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

impl Doubts {
    pub fn dealt(&self, survival: &Survival, atomic_unit: u64) -> Verdicts {
        let changes = self.all.iter().map(|it| (it.tick, it.span.clone()));
        Verdicts::dealt(changes, survival, atomic_unit)
    }

    /// The verdicts nearest to `wishes` that this disk allows.
    pub fn settle(&self, wishes: &Verdicts, bias: Bias) -> Verdicts {
        let wish = |doubt: &Doubt| (doubt.tick, wishes.on(doubt.tick).clone());
        let mut verdicts = Vec::from_iter(self.all.iter().map(wish));
        // For each file, the sectors that later writes have kept, or that earlier ones have lost.
        let mut sectors: BTreeMap<FileId, Blocks> = BTreeMap::new();
        for turn in 0..verdicts.len() {
            let index = match bias {
                Bias::KeepBoth => verdicts.len() - 1 - turn,
                Bias::LoseBoth => turn,
            };
            let doubt = &self.all[index];
            let index_of = |tick: &Tick| self.all.binary_search_by_key(tick, |it| it.tick).ok();
            let mut needs = doubt.needs.iter().filter_map(index_of);
            if bias == Bias::LoseBoth && needs.any(|need| verdicts[need].1 != Remains::All) {
                verdicts[index].1 = Remains::Nothing;
            }
            if let (DiskKind::Ext4, Some(file)) = (self.kind, doubt.file) {
                doubt.hold_to_sectors(
                    &mut verdicts[index].1,
                    sectors.entry(file).or_default(),
                    bias,
                );
            }
            if bias == Bias::KeepBoth && verdicts[index].1 != Remains::Nothing {
                needs.for_each(|need| verdicts[need].1 = Remains::All);
            }
        }
        Verdicts(verdicts)
    }
}

impl Doubt {
    fn hold_to_sectors(&self, remains: &mut Remains, sectors: &mut Blocks, bias: Bias) {
        let Some(span) = &self.span else {
            // Cutting a file gives it new sectors.
            if !self.grew {
                *sectors = Blocks::default();
            }
            return;
        };
        let wished = remains.pieces(span);
        let mut pieces = match bias {
            Bias::KeepBoth => {
                let lost = gaps(&wished, span).into_iter();
                gaps(&Vec::from_iter(lost.flat_map(|it| sectors.holes(it))), span)
            }
            Bias::LoseBoth => (wished.into_iter().flat_map(|it| sectors.holes(it))).collect(),
        };
        if self.grew {
            let prefix = match bias {
                Bias::KeepBoth => pieces.last(),
                Bias::LoseBoth => pieces.first().filter(|first| first.start == span.start),
            };
            pieces = Vec::from_iter(prefix.map(|piece| span.start..piece.end));
        }
        match bias {
            Bias::KeepBoth => pieces.iter().for_each(|kept| sectors.fill(kept.clone())),
            Bias::LoseBoth => (gaps(&pieces, span).into_iter()).for_each(|lost| sectors.fill(lost)),
        }
        *remains = Remains::of(pieces, span, false);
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
