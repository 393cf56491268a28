//! One crash state, in a form that is small enough to keep.

use std::sync::Arc;

use treefall_disk::fault::{Keep, Survival, Tear};
use treefall_disk::model::{CrashState, Loss, OnConflict, Surviving, Tick, UnsyncedChange};
use treefall_disk::{DiskKind, Verb};

use super::history::{Crash, History, Moment, Point};
use crate::engine::draw::Dice;

/// A point with no more states than this has every one tried.
pub(super) const ENUMERATED_MAX: u64 = 1 << 14;
/// A prime above [`ENUMERATED_MAX`], so that stepping by it visits each state once.
const STRIDE: u64 = 16_411;

/// What a crash loses.
#[derive(Clone)]
pub(super) enum LossPattern {
    Nothing,
    Everything,
    EveryWrite,
    AllButNewest,
    /// Each write to bytes that were there already is torn in this way.
    OverwritesTorn(Tear),
    One(Tick, Surviving),
    /// The combination with this number, of these changes. All others survive.
    Combination(u64, Arc<[Tick]>),
}

/// All that it takes to make one state again.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub point: Point,
    pub disk: DiskKind,
    pattern: LossPattern,
}

/// Tells the search which of its parts a verdict is for.
#[derive(Clone, Copy)]
pub(crate) enum Ticket {
    Aimed,
    /// With nothing lost, and for its own sake.
    Killed(Point),
    /// With nothing lost, to learn which single losses the check can see.
    Unharmed(Point),
    Single(Point, Tick),
    Combination(Point),
}

/// A candidate, with what it comes to.
pub(crate) struct Listed {
    pub candidate: Candidate,
    pub crash: Crash,
    pub state: CrashState,
    pub ticket: Ticket,
    /// Unless it is known what the check reads in this state, many others have to be checked too.
    pub needs_reads: bool,
}

impl Candidate {
    pub fn crash(&self, history: &History) -> (Crash, CrashState) {
        let mut moment = history.moment(self.point, self.disk);
        if let LossPattern::Combination(_, varied) = &self.pattern {
            moment.vary_only(varied);
        }
        let (wanted, bias) = self.pattern.wanted(&moment);
        moment.crash(&wanted, bias)
    }
}

impl Listed {
    /// For a crash that loses nothing. But for a failed sync, a kill leaves the same.
    pub(super) fn into_kill(mut self) -> Self {
        (self.candidate.disk, self.crash.disk) = (DiskKind::Kill, DiskKind::Kill);
        self
    }
}

impl Moment<'_> {
    /// For a combination, the moment has to [vary](Self::vary_only) its changes.
    pub(super) fn listed(&self, pattern: LossPattern, ticket: Ticket) -> Listed {
        let (wanted, bias) = pattern.wanted(self);
        let (crash, state) = self.crash(&wanted, bias);
        let (point, disk) = (crash.point, crash.disk);
        Listed {
            candidate: Candidate {
                point,
                disk,
                pattern,
            },
            crash,
            state,
            ticket,
            needs_reads: false,
        }
    }

    pub(super) fn vary_only(&mut self, ticks: &[Tick]) {
        (self.unsynced.all.iter_mut())
            .for_each(|it| it.is_spared = ticks.binary_search(&it.tick).is_err());
    }

    /// The different parts that the tears of a search leave of the change of `tick`.
    pub(super) fn tears_of(&self, tick: Tick) -> Vec<Surviving> {
        let (all, mut parts) = (&self.unsynced.all, Vec::new());
        let change = all
            .binary_search_by_key(&tick, |it| it.tick)
            .map(|index| &all[index]);
        for (tear, keeps_length) in Tear::SEARCHED {
            let part = change
                .ok()
                .and_then(|it| it.torn(tear, keeps_length, self.history.atomic_unit));
            parts.extend(part.filter(|it| !parts.contains(it)));
        }
        parts
    }
}

impl LossPattern {
    fn wanted(&self, moment: &Moment<'_>) -> (Loss, OnConflict) {
        let lose = |change: &UnsyncedChange| (change.tick, Surviving::Nothing);
        let (history, unsynced, unit) =
            (moment.history, &moment.unsynced, moment.history.atomic_unit);
        let writes = moment
            .losable()
            .filter(|it| history.event(it.tick).call == Verb::Write);
        let wanted = match self {
            Self::Nothing => Vec::new(),
            Self::Everything => moment.losable().map(lose).collect(),
            Self::EveryWrite => return (Loss(writes.map(lose).collect()), OnConflict::KeepBoth),
            Self::AllButNewest => {
                let mut older = moment.losable();
                older.next_back();
                return (Loss(older.map(lose).collect()), OnConflict::KeepBoth);
            }
            Self::OverwritesTorn(tear) => writes
                .filter(|it| !history.event(it.tick).appends)
                .filter_map(|it| Some((it.tick, it.torn(*tear, false, unit)?)))
                .collect(),
            Self::One(tick, surviving) => vec![(*tick, surviving.clone())],
            Self::Combination(index, varied) => {
                match unsynced.combination_count(unit, ENUMERATED_MAX) {
                    Some(count) => unsynced.combination(unit, index % count * STRIDE % count).0,
                    // A loss by chance, as the crash of a seeded Plan has.
                    None => {
                        let mut dice = Dice::seeded(*index);
                        let survival = Survival {
                            keep: dice.pick(&[Keep::Random, Keep::Most]),
                            tear: dice.pick(&Tear::DRAWN),
                            seed: dice.within(0..=u32::MAX - 1),
                        };
                        let mut loss = unsynced.loss_under(&survival, unit);
                        loss.0
                            .retain(|(tick, _)| varied.binary_search(tick).is_ok());
                        return (
                            loss,
                            dice.pick(&[OnConflict::KeepBoth, OnConflict::LoseBoth]),
                        );
                    }
                }
            }
        };
        (Loss(wanted), OnConflict::LoseBoth)
    }
}
