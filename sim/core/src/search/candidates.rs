//! The order in which crash states are tried.
//!
//! Each place in the program has a lane for each way of losing changes, and the lanes take turns. So
//! every place is tried in every way before any is tried again, however often the program passes it.

use std::collections::{BTreeMap, HashMap, VecDeque};

use treefall_disk::fault::{Keep, Survival, Tear};
use treefall_disk::model::{
    CrashState, Loss, OnConflict, Surviving, Tick, UnsyncedChange, UnsyncedChanges,
};
use treefall_disk::{DiskKind, Verb};

use super::history::{Crash, History, Point};
use crate::engine::draw::Dice;

/// A point with no more states than this has every one tried.
const ENUMERATED_MAX: u64 = 1 << 14;
/// A prime above [`ENUMERATED_MAX`], so that stepping by it visits each state once.
const STRIDE: u64 = 16_411;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LossPattern {
    Nothing,
    Everything,
    EveryWrite,
    AllButNewest,
    EachAlone,
    EachTorn,
    Combination,
}

/// Which of the disks that a search covers a lane is on.
#[derive(Clone, Copy, PartialEq, Eq)]
enum On {
    Kill,
    /// The real file system that was asked for, or else the commonest.
    Real,
    Harshest,
}

/// Those most likely to find something, on the disks that matter most, come first.
const SINGLE_PATTERNS: [(LossPattern, On); 11] = [
    (LossPattern::Nothing, On::Kill),
    (LossPattern::Nothing, On::Real),
    (LossPattern::EveryWrite, On::Real),
    (LossPattern::Everything, On::Real),
    (LossPattern::EachAlone, On::Real),
    (LossPattern::EachAlone, On::Harshest),
    (LossPattern::EachTorn, On::Real),
    (LossPattern::EachTorn, On::Harshest),
    (LossPattern::EveryWrite, On::Harshest),
    (LossPattern::Everything, On::Harshest),
    (LossPattern::AllButNewest, On::Harshest),
];

/// All that it takes to make one state again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Candidate {
    pub point: Point,
    pub disk: DiskKind,
    pattern: LossPattern,
    index: u64,
}

/// A candidate, with what it comes to.
pub struct Listed {
    pub candidate: Candidate,
    pub crash: Crash,
    pub state: CrashState,
}

/// One pattern of loss at the points of one place. Each point has the index of its first state to
/// try, and the count of its states that have been tried.
struct Lane {
    pattern: LossPattern,
    disk: DiskKind,
    points: VecDeque<(Point, u64, u64)>,
}

pub(crate) struct Candidates<'a> {
    history: &'a History,
    lanes: VecDeque<Lane>,
    /// The lanes of combinations, until the others have ended.
    later: Option<VecDeque<Lane>>,
}

impl<'a> Candidates<'a> {
    /// The crashes at `points`, on `harshest` and on the disks that are milder.
    pub fn new(
        history: &'a History,
        points: impl IntoIterator<Item = Point>,
        harshest: DiskKind,
        seed: u64,
    ) -> Self {
        let mut places: BTreeMap<_, Vec<Point>> = BTreeMap::new();
        for point in points.into_iter().filter(|point| point.0 > 0) {
            let tick = Tick(history.operations_by(point));
            places
                .entry((history.place(tick), history.event(tick).call))
                .or_default()
                .push(point);
        }
        let (mut places, mut dice) = (Vec::from_iter(places.into_values()), Dice::seeded(seed));
        // The end of a program is where most is unsynced, and most has been promised.
        places.sort_by_key(|points| std::cmp::Reverse(points.last().copied()));
        for points in &mut places {
            points.rotate_right(1);
            (2..points.len())
                .rev()
                .for_each(|index| points.swap(index, 2 + dice.below(index - 1)));
        }
        let mut lanes = |(pattern, disk): (LossPattern, DiskKind)| {
            let lane = |points: &Vec<Point>| {
                let start = |ordinal| match pattern {
                    LossPattern::Combination => u64::from(dice.seed()) << 24,
                    _ => ordinal + u64::from(seed as u32),
                };
                let starts = (0..).map(start);
                let points = points
                    .iter()
                    .zip(starts)
                    .map(|(&point, start)| (point, start, 0));
                Lane {
                    pattern,
                    disk,
                    points: points.collect(),
                }
            };
            Vec::from_iter(places.iter().map(lane))
        };
        // Only after a failed sync does a power failure that loses nothing differ from a kill.
        let has_failed_sync = (history.log.events.iter()).any(|it| it.call == Verb::FailedSync);
        let mut patterns = Vec::new();
        for (pattern, on) in SINGLE_PATTERNS {
            let disk = match (on, harshest) {
                (On::Kill, _) => DiskKind::Kill,
                (On::Real, DiskKind::Posix) => DiskKind::Ext4,
                _ => harshest,
            };
            let is_of_use = match pattern {
                LossPattern::Nothing => disk == DiskKind::Kill || has_failed_sync,
                _ => disk != DiskKind::Kill,
            };
            if is_of_use && !patterns.contains(&(pattern, disk)) {
                patterns.push((pattern, disk));
            }
        }
        Self {
            history,
            lanes: patterns.into_iter().flat_map(&mut lanes).collect(),
            later: Some(lanes((LossPattern::Combination, harshest)).into()),
        }
    }

    /// Whether only combinations are left.
    pub(crate) fn is_past_single_losses(&self) -> bool {
        self.later.is_none()
    }

    /// The next turn of a lane, with its state unless it has none, and how much work that was.
    pub fn next(&mut self) -> Option<(Option<Listed>, usize)> {
        if self.lanes.is_empty() {
            self.lanes = self.later.take()?;
        }
        let mut lane = self.lanes.pop_front()?;
        let (point, start, done) = lane.points.pop_front()?;
        let (pattern, disk, history) = (lane.pattern, lane.disk, self.history);
        let mut moment = history.moment(point, disk);
        let (count, work) = (
            pattern.count(&moment.unsynced, history.atomic_unit),
            moment.unsynced.all.len(),
        );
        if done + 1 < count {
            lane.points.push_back((point, start, done + 1));
        }
        if !lane.points.is_empty() {
            self.lanes.push_back(lane);
        }
        let state = (start + done).checked_rem(count).and_then(|index| {
            let candidate = Candidate {
                point,
                disk,
                pattern,
                index,
            };
            let (wanted, bias) = candidate.wanted(&moment.unsynced, history)?;
            let (crash, state) = (moment.crash(&wanted, bias), moment.crash_state());
            Some(Listed {
                candidate,
                crash,
                state,
            })
        });
        let files = state.as_ref().map_or(0, |it| it.state.varying.0.len());
        Some((state, work + files))
    }
}

impl LossPattern {
    fn count(self, unsynced: &UnsyncedChanges, unit: u64) -> u64 {
        let tearing = unsynced.all.iter().filter(|it| it.can_tear());
        match self {
            Self::Nothing => 1,
            _ if unsynced.all.is_empty() => 0,
            Self::Everything | Self::EveryWrite | Self::AllButNewest => 1,
            Self::EachAlone => unsynced.all.len() as u64,
            Self::EachTorn => tearing.count() as u64 * Tear::SEARCHED.len() as u64,
            Self::Combination => {
                (unsynced.combination_count(unit, ENUMERATED_MAX)).unwrap_or(u64::MAX)
            }
        }
    }
}

impl Candidate {
    pub fn crash(self, history: &History) -> (Crash, CrashState) {
        let mut moment = history.moment(self.point, self.disk);
        let (wanted, bias) = self
            .wanted(&moment.unsynced, history)
            .expect("it has had a state");
        (moment.crash(&wanted, bias), moment.crash_state())
    }

    fn wanted(self, unsynced: &UnsyncedChanges, history: &History) -> Option<(Loss, OnConflict)> {
        let lose = |change: &UnsyncedChange| (change.tick, Surviving::Nothing);
        let (all, unit) = (unsynced.all.iter(), history.atomic_unit);
        let wanted = match self.pattern {
            LossPattern::Nothing => Vec::new(),
            LossPattern::Everything => all.map(lose).collect(),
            LossPattern::EveryWrite => {
                let writes = all.filter(|it| history.event(it.tick).call == Verb::Write);
                return Some((Loss(writes.map(lose).collect()), OnConflict::KeepBoth));
            }
            LossPattern::AllButNewest => {
                let older = all.take(unsynced.all.len() - 1);
                return Some((Loss(older.map(lose).collect()), OnConflict::KeepBoth));
            }
            LossPattern::EachAlone => vec![lose(spread(all, history)[self.index as usize])],
            LossPattern::EachTorn => {
                let (changes, index) = (
                    spread(all.filter(|it| it.can_tear()), history),
                    self.index as usize,
                );
                let (tear, keeps_length) = Tear::SEARCHED[index / changes.len()];
                let change = changes[index % changes.len()];
                vec![(change.tick, change.torn(tear, keeps_length, unit)?)]
            }
            LossPattern::Combination => match unsynced.combination_count(unit, ENUMERATED_MAX) {
                Some(count) => unsynced.combination(unit, self.index * STRIDE % count).0,
                None => return Some(drawn(unsynced, unit, self.index)),
            },
        };
        Some((Loss(wanted), OnConflict::LoseBoth))
    }
}

/// The newest change from each place in the program, then the next newest from each, and so on.
fn spread<'a>(
    unsynced: impl DoubleEndedIterator<Item = &'a UnsyncedChange>,
    history: &History,
) -> Vec<&'a UnsyncedChange> {
    let mut counts = HashMap::new();
    let ranked = unsynced.rev().map(|change| {
        let count: &mut usize = counts.entry(history.place(change.tick)).or_default();
        (std::mem::replace(count, *count + 1), change)
    });
    let mut ranked = Vec::from_iter(ranked);
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, change)| change).collect()
}

/// A loss by chance, as the crash of a seeded Plan has.
fn drawn(unsynced: &UnsyncedChanges, unit: u64, index: u64) -> (Loss, OnConflict) {
    let mut dice = Dice::seeded(index);
    let survival = Survival {
        keep: dice.pick(&[Keep::Random, Keep::Most]),
        tear: dice.pick(&Tear::DRAWN),
        seed: dice.within(0..=u32::MAX - 1),
    };
    (
        unsynced.loss_under(&survival, unit),
        dice.pick(&[OnConflict::KeepBoth, OnConflict::LoseBoth]),
    )
}
