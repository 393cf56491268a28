//! The unsynced changes, and which of them can survive a crash without which others.
//!
//! On the `kill` disk every change survives. On the `posix` disk there is one rule, which holds on every
//! other too: a change of names needs the earlier changes to the same names. Each real file system has
//! a file here with the rules that it adds.

mod btrfs;
mod combinations;
mod ext4;
mod journal;
mod write;
mod xfs;

use std::collections::BTreeMap;
use std::ops::Range;

use write::Write;

use crate::DiskKind;
use crate::blocks::Blocks;
use crate::contents::{Change, Edit, Tick};
use crate::fault::{Fate, Halfway, Survival, Surviving, Tear, bytes_of_units};
use crate::image::PAGE_BYTES;
use crate::loss::Loss;
use crate::names::{FileId, Need, Part, Relink};
use crate::operation::Scope;
use crate::state::DiskState;

const PAGE: u64 = PAGE_BYTES as u64;

/// How to resolve a loss that keeps a change, and drops another change that the first depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnConflict {
    KeepBoth,
    LoseBoth,
}

pub struct UnsyncedChange {
    pub tick: Tick,
    shape: Shape,
    /// The ways in which it can be left half made.
    halfway: Vec<Halfway>,
    /// So much of it is durable already.
    least: Surviving,
    /// The earlier changes of names that must survive for this one to.
    needs: Vec<Need>,
    /// It survives only if every earlier change of a name, a length or a mode does.
    is_ordered: bool,
    is_listed_last: bool,
}

/// In which parts a change can survive.
enum Shape {
    Whole,
    Write(Write),
    /// A file is made shorter. That zeroes the rest of its new last block, `tail`, and the zeros can
    /// reach the disk although the length does not.
    Cut {
        file: FileId,
        tail: Range<u64>,
    },
}

/// Every change that a crash could still undo, oldest first.
pub struct UnsyncedChanges {
    pub all: Vec<UnsyncedChange>,
    pub kind: DiskKind,
}

impl DiskState {
    pub fn unsynced_changes(&self) -> UnsyncedChanges {
        let (mut all, kind) = (Vec::new(), self.kind);
        if kind == DiskKind::Kill {
            return UnsyncedChanges { all, kind };
        }
        for id in self.names.reachable() {
            let (contents, first) = (&self.files[&id].contents, all.len());
            let mut longest = contents.durable_length();
            all.extend(contents.unsynced().map(|change| {
                longest = longest.max(change.length_before);
                UnsyncedChange::of_edit(id, change, longest)
            }));
            write::relate(&mut all[first..], contents.durable_length());
            if matches!(kind, DiskKind::Btrfs | DiskKind::Posix) {
                btrfs::allow_old_tails(&mut all, first, contents);
            }
            match kind {
                DiskKind::Ext4 => ext4::constrain_edits(&mut all[first..]),
                DiskKind::Xfs => xfs::constrain_edits(&mut all[first..]),
                DiskKind::Btrfs => btrfs::constrain_edits(&mut all[first..], self.is_logged(id)),
                DiskKind::Kill | DiskKind::Posix => {}
            }
        }
        all.extend(self.names.unsynced().iter().map(|relink| {
            let is_ordered = match kind {
                DiskKind::Btrfs => !self.may_be_in_log(relink),
                _ => kind != DiskKind::Posix,
            };
            UnsyncedChange::of_relink(relink, is_ordered)
        }));
        all.sort_by_key(|change| change.tick);
        UnsyncedChanges { all, kind }
    }

    /// Makes durable what this file system does in a sync of `id`, beyond what POSIX promises.
    pub(crate) fn sync_beyond_posix(&mut self, id: FileId, scope: &Scope) {
        match self.kind {
            DiskKind::Ext4 => self.sync_on_ext4(id, scope),
            DiskKind::Xfs => self.commit_journal_for(id, scope),
            DiskKind::Btrfs => self.sync_on_btrfs(id),
            DiskKind::Kill | DiskKind::Posix => {}
        }
    }
}

impl UnsyncedChange {
    fn new(tick: Tick, shape: Shape) -> Self {
        Self {
            tick,
            shape,
            halfway: Vec::new(),
            least: Surviving::Nothing,
            needs: Vec::new(),
            is_ordered: false,
            is_listed_last: false,
        }
    }

    /// The file has never been longer than `longest` since its length was durable.
    fn of_edit(file: FileId, change: &Change, longest: u64) -> Self {
        let shape = match change.edit {
            Edit::Write { .. } => Shape::Write(Write::of(file, change, longest)),
            Edit::Resize { length } if length < change.length_before => Shape::Cut {
                file,
                tail: length
                    ..length
                        .next_multiple_of(PAGE)
                        .min(change.in_place_until.max(length)),
            },
            _ => Shape::Whole,
        };
        Self {
            is_listed_last: change.is_listed_last,
            ..Self::new(change.tick, shape)
        }
    }

    fn of_relink(relink: &Relink, is_ordered: bool) -> Self {
        let mut change = Self {
            needs: relink.needs.clone(),
            is_ordered: is_ordered && !relink.is_linked,
            is_listed_last: relink.is_listed_last,
            ..Self::new(relink.event.tick, Shape::Whole)
        };
        if !change.is_ordered {
            change.halfway = btrfs::halfway(relink);
        }
        if relink.is_linked {
            change.least = Surviving::Halfway(Halfway::BothNames);
        }
        change
    }

    fn can_keep_both_names(&self) -> bool {
        self.halfway.contains(&Halfway::BothNames)
    }

    /// The fate that a Plan would list for it, to bring about `loss`.
    pub(crate) fn fate_in(&self, loss: &Loss) -> Fate {
        match loss.on(self.tick) {
            surviving if *surviving == self.least => Fate::Lost,
            surviving => surviving.fate(),
        }
    }

    pub fn is_write(&self) -> bool {
        matches!(self.shape, Shape::Write(_))
    }

    /// Whether a part of it can survive without the rest.
    pub fn can_tear(&self) -> bool {
        self.is_write() || !self.halfway.is_empty() || self.half().fate() == Fate::Torn
    }

    /// What `tear` leaves of it, if that is a part. A cut of a write falls in the middle.
    pub fn torn(&self, tear: Tear, keeps_length: bool, atomic_unit: u64) -> Option<Surviving> {
        let surviving = match &self.shape {
            _ if tear == Tear::Half => self.half(),
            Shape::Write(write) => Surviving::of(
                tear.pieces(&write.span, atomic_unit, None),
                &write.span,
                (keeps_length && write.grew()).then_some(write.span.end),
            ),
            _ => self.left_halfway(tear),
        };
        Some(surviving).filter(|it| it.fate() == Fate::Torn)
    }

    /// What [`Tear::Half`] leaves of it.
    fn half(&self) -> Surviving {
        match &self.shape {
            Shape::Write(write) if write.can_hide => write.without_length(vec![write.span.clone()]),
            Shape::Write(write) if write.grew() => Surviving::Nothing,
            Shape::Cut { tail, .. } if !tail.is_empty() => zeroed(vec![tail.clone()]),
            _ => self.left_halfway(Tear::Half),
        }
    }

    /// [`Tear::Half`] stands for the first way of being half made, and [`Tear::Empty`] for the last.
    fn left_halfway(&self, tear: Tear) -> Surviving {
        let way = match tear {
            Tear::Half => self.halfway.first(),
            Tear::Empty => self.halfway.last(),
            _ => None,
        };
        way.copied().map_or(Surviving::All, Surviving::Halfway)
    }

    /// `wanted`, or the nearest to that in which this change can be left.
    fn nearest(&self, wanted: &Surviving) -> Surviving {
        match (wanted, &self.shape) {
            (Surviving::Halfway(way), _) if self.halfway.contains(way) => wanted.clone(),
            (Surviving::Halfway(Halfway::OldTail | Halfway::OldTarget), _) => Surviving::All,
            (Surviving::Nothing | Surviving::Halfway(_), _) => self.least.clone(),
            (Surviving::Part { .. }, Shape::Cut { tail, .. }) if tail.is_empty() => {
                Surviving::Nothing
            }
            (Surviving::Part { .. }, Shape::Whole) => Surviving::All,
            _ => wanted.clone(),
        }
    }

    /// What `survival` asks for this change, which is at `index` in a Plan's list.
    fn under(&self, survival: &Survival, index: usize, atomic_unit: u64) -> Surviving {
        match (survival.fate(index), &self.shape, survival.exact(index)) {
            _ if self.is_listed_last && survival.is_beyond_list(index) => Surviving::All,
            (Fate::Lost, ..) => Surviving::Nothing,
            (Fate::Torn, _, None) if survival.tear == Tear::Half => self.half(),
            (Fate::Torn, Shape::Write(write), _) => {
                survival.part(index, &write.span, write.grew(), atomic_unit)
            }
            (_, Shape::Cut { tail, .. }, Some(Surviving::Part { pieces, .. })) => {
                zeroed(bytes_of_units(pieces.iter().cloned(), tail, 1))
            }
            (_, _, Some(exact)) => exact.clone(),
            (Fate::Torn, ..) => self.left_halfway(survival.tear),
            (Fate::Kept, ..) => Surviving::All,
        }
    }
}

/// A cut is lost, and these bytes of its tail are zeros all the same.
fn zeroed(pieces: Vec<Range<u64>>) -> Surviving {
    match pieces.is_empty() {
        true => Surviving::Nothing,
        false => Surviving::Part {
            pieces,
            length: Some(0),
        },
    }
}

impl UnsyncedChanges {
    /// In the order in which a Plan lists their fates.
    pub fn as_listed(&self) -> impl Iterator<Item = &UnsyncedChange> {
        let those = |are_last| {
            self.all
                .iter()
                .filter(move |it| it.is_listed_last == are_last)
        };
        those(false).chain(those(true))
    }

    /// The loss that `survival` asks for. No file system's rules have been applied to it yet.
    pub fn loss_under(&self, survival: &Survival, atomic_unit: u64) -> Loss {
        let listed = self.as_listed().enumerate();
        let mut loss = Vec::from_iter(
            listed.map(|(index, it)| (it.tick, it.under(survival, index, atomic_unit))),
        );
        loss.sort_by_key(|(tick, _)| *tick);
        Loss(loss)
    }

    /// The loss nearest to `wanted` that this disk allows.
    pub fn nearest_allowed(&self, wanted: &Loss, bias: OnConflict) -> Loss {
        let mut loss = Vec::from_iter(
            self.all
                .iter()
                .map(|it| (it.tick, it.nearest(wanted.on(it.tick)))),
        );
        match bias {
            OnConflict::KeepBoth => self.keep_what_is_needed(&mut loss),
            OnConflict::LoseBoth => self.lose_what_lacks_a_need(&mut loss),
        }
        Loss(loss)
    }

    fn index_of(&self, need: &Need) -> Option<usize> {
        self.all.binary_search_by_key(&need.tick, |it| it.tick).ok()
    }

    /// Goes from the newest change to the oldest.
    fn keep_what_is_needed(&self, loss: &mut [(Tick, Surviving)]) {
        // For each file, the sectors that later writes have kept.
        let (mut kept, mut is_committed) = (BTreeMap::<FileId, Blocks>::new(), false);
        for (index, change) in self.all.iter().enumerate().rev() {
            let surviving = &mut loss[index].1;
            if let Shape::Write(write) = &change.shape {
                if change.is_ordered {
                    *surviving = write.keeping(surviving, kept.entry(write.file).or_default());
                    is_committed |= write.needs_commit(surviving);
                }
                continue;
            } else if let Shape::Cut { file, .. } = change.shape {
                kept.remove(&file);
            }
            if is_committed && !is_whole_in_journal(surviving) {
                *surviving = Surviving::All;
            }
            is_committed |= change.is_ordered && is_whole_in_journal(surviving);
            let part = Part::of(surviving);
            for need in change.needs.iter().filter(|need| Some(need.by) <= part) {
                let Some(needed) = self.index_of(need) else {
                    continue;
                };
                if Part::of(&loss[needed].1) < Some(need.of) {
                    loss[needed].1 = match need.of {
                        Part::NewName if self.all[needed].can_keep_both_names() => {
                            Surviving::Halfway(Halfway::BothNames)
                        }
                        _ => Surviving::All,
                    };
                }
            }
        }
    }

    /// Goes from the oldest change to the newest.
    fn lose_what_lacks_a_need(&self, loss: &mut [(Tick, Surviving)]) {
        // For each file, the sectors that earlier writes have lost.
        let (mut lost, mut is_committed) = (BTreeMap::<FileId, Blocks>::new(), true);
        for (index, change) in self.all.iter().enumerate() {
            let is_unmet = |need: &&Need| {
                (self.index_of(need)).is_some_and(|it| Part::of(&loss[it].1) < Some(need.of))
            };
            let blocked = change.needs.iter().filter(is_unmet).map(|it| it.by).min();
            let surviving = &mut loss[index].1;
            match (&change.shape, blocked) {
                (Shape::Write(write), _) => {
                    if change.is_ordered {
                        let lost = lost.entry(write.file).or_default();
                        *surviving = write.losing(surviving, lost, is_committed);
                    }
                    continue;
                }
                (Shape::Cut { file, .. }, _) => drop(lost.remove(file)),
                (_, None) => {}
                (_, Some(Part::Whole)) if Part::of(surviving) < Some(Part::Whole) => {}
                (_, Some(Part::Whole)) => {
                    *surviving = change.nearest(&Surviving::Halfway(Halfway::BothNames))
                }
                (_, Some(Part::NewName)) => *surviving = change.least.clone(),
            }
            if change.is_ordered && !is_committed && is_whole_in_journal(surviving) {
                *surviving = change.least.clone();
            }
            is_committed &= is_whole_in_journal(surviving);
        }
    }
}

/// To zero the rest of a block is to write data, which no journal holds.
fn is_whole_in_journal(surviving: &Surviving) -> bool {
    matches!(
        surviving,
        Surviving::All | Surviving::Halfway(Halfway::OldTail)
    )
}
