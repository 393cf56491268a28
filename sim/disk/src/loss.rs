//! What a crash or a failed sync takes back.

use std::ops::Range;

use crate::contents::Tick;
use crate::fault::{Fate, Survival, Surviving};

/// What survives of each unsynced change, by the tick at which the change was made, oldest first.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Loss(pub Vec<(Tick, Surviving)>);

impl Loss {
    /// A change that is not listed survives whole.
    pub fn on(&self, tick: Tick) -> &Surviving {
        let index = self.0.binary_search_by_key(&tick, |(tick, _)| *tick);
        index.map_or(&Surviving::All, |index| &self.0[index].1)
    }

    /// What `survival` asks of a failed sync that covers `changes`. A write has its bytes.
    pub(crate) fn in_sync(
        changes: impl Iterator<Item = (Tick, Option<Range<u64>>)>,
        survival: &Survival,
        atomic_unit: u64,
    ) -> Self {
        let surviving = |index, span| match (survival.fate(index), span) {
            (Fate::Lost, _) => Surviving::Nothing,
            (Fate::Torn, Some(span)) => survival.part(index, &span, true, atomic_unit),
            _ => Surviving::All,
        };
        let on = |(index, (tick, span))| (tick, surviving(index, span));
        Self(changes.enumerate().map(on).collect())
    }
}
