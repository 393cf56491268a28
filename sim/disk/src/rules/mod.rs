//! The unsynced changes, and which of them can survive a crash without which others.
//!
//! On the `kill` disk every change survives. On the `posix` disk there is one rule, which holds on every
//! other too: a change of names needs the earlier changes to the same names. Each real file system has
//! a file here with the rules that it adds.

mod ext4;

use std::collections::BTreeMap;
use std::ops::Range;

use crate::DiskKind;
use crate::blocks::Blocks;
use crate::contents::{Edit, Tick};
use crate::fault::{Survival, Surviving};
use crate::loss::Loss;
use crate::names::FileId;
use crate::state::DiskState;

/// How to resolve a loss that keeps a change, and drops another change that the first depends on.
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
    /// The changes that must survive whole for any of this one to survive.
    needs: Vec<Tick>,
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
            all.extend(
                self.files[&id]
                    .contents
                    .unsynced()
                    .map(|change| UnsyncedChange {
                        tick: change.tick,
                        span: change.edit.span(),
                        grew: change.grew(),
                        file: (!matches!(change.edit, Edit::Chmod { .. })).then_some(id),
                        needs: Vec::new(),
                    }),
            );
        }
        all.extend(self.names.unsynced().iter().map(|relink| UnsyncedChange {
            tick: relink.event.tick,
            span: None,
            grew: false,
            file: None,
            needs: relink.needs.clone(),
        }));
        all.sort_by_key(|change| change.tick);
        if kind == DiskKind::Ext4 {
            self.add_needs_of_ext4(&mut all);
        }
        UnsyncedChanges { all, kind }
    }
}

impl UnsyncedChanges {
    pub fn loss_under(&self, survival: &Survival, atomic_unit: u64) -> Loss {
        let changes = self.all.iter().map(|it| (it.tick, it.span.clone()));
        Loss::under(changes, survival, atomic_unit)
    }

    /// The loss nearest to `wanted` that this disk allows.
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
