//! The order in which crash states are tried.
//!
//! Each place in the program has a lane for each way of losing changes, and the lanes take turns. So
//! every place is tried in every way before any is tried again, however often the program passes it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;

use treefall_disk::fault::{Fate, Keep, Survival, Tear, bytes_of_units};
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

/// Those most likely to find something, on the disks that matter most, come first.
const SINGLE_PATTERNS: [(LossPattern, DiskKind); 11] = [
    (LossPattern::Nothing, DiskKind::Kill),
    (LossPattern::Nothing, DiskKind::Ext4),
    (LossPattern::EveryWrite, DiskKind::Ext4),
    (LossPattern::Everything, DiskKind::Ext4),
    (LossPattern::EachAlone, DiskKind::Ext4),
    (LossPattern::EachAlone, DiskKind::Posix),
    (LossPattern::EachTorn, DiskKind::Ext4),
    (LossPattern::EachTorn, DiskKind::Posix),
    (LossPattern::EveryWrite, DiskKind::Posix),
    (LossPattern::Everything, DiskKind::Posix),
    (LossPattern::AllButNewest, DiskKind::Posix),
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
        let patterns = SINGLE_PATTERNS.into_iter().filter(|&(pattern, disk)| {
            disk <= harshest
                && (pattern != LossPattern::Nothing || disk == DiskKind::Kill || has_failed_sync)
        });
        Self {
            history,
            lanes: patterns.flat_map(&mut lanes).collect(),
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
        let writes = unsynced.all.iter().filter(|it| it.span.is_some());
        match self {
            Self::Nothing => 1,
            _ if unsynced.all.is_empty() => 0,
            Self::Everything | Self::EveryWrite | Self::AllButNewest => 1,
            Self::EachAlone => unsynced.all.len() as u64,
            Self::EachTorn => writes.count() as u64 * Tear::SEARCHED.len() as u64,
            Self::Combination => combinations(unsynced, unit).unwrap_or(u64::MAX),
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
                let writes = spread(all.filter(|it| it.span.is_some()), history);
                let (tear, write) = (
                    self.index / writes.len() as u64,
                    self.index % writes.len() as u64,
                );
                let write = writes[write as usize];
                vec![(write.tick, torn(write, tear, unit)?)]
            }
            LossPattern::Combination => match combinations(unsynced, unit) {
                Some(count) => combination(unsynced, unit, self.index * STRIDE % count),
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

fn units(span: &Range<u64>, unit: u64) -> u64 {
    span.end.div_ceil(unit) - span.start / unit
}

/// What is left of a write of which the units in `kept` survive, counting from its first.
fn part(
    span: &Range<u64>,
    unit: u64,
    kept: impl IntoIterator<Item = Range<u64>>,
    keeps_length: bool,
) -> Surviving {
    let first = span.start / unit;
    let kept = kept.into_iter().map(|it| first + it.start..first + it.end);
    Surviving::of(bytes_of_units(kept, span, unit), span, keeps_length)
}

fn torn(write: &UnsyncedChange, index: u64, unit: u64) -> Option<Surviving> {
    let (span, (tear, keeps_length)) = (write.span.as_ref()?, Tear::SEARCHED[index as usize]);
    let surviving = Surviving::of(
        tear.pieces(span, unit, None),
        span,
        keeps_length && write.grew,
    );
    Some(surviving).filter(|it| it.fate() == Fate::Torn)
}

/// How many things can be left of one change. On ext4, the changes in the journal count together.
fn choices(change: &UnsyncedChange, disk: DiskKind, unit: u64) -> Option<u64> {
    match (&change.span, disk) {
        (None, DiskKind::Ext4) => Some(1),
        (None, _) => Some(2),
        (Some(span), DiskKind::Ext4) if change.grew => Some(units(span, unit) + 1),
        (Some(span), _) => 1u64.checked_shl(
            (units(span, unit) + u64::from(change.grew))
                .try_into()
                .ok()?,
        ),
    }
}

fn journal_length(unsynced: &UnsyncedChanges) -> u64 {
    let journalled = unsynced
        .all
        .iter()
        .filter(|it| unsynced.kind == DiskKind::Ext4 && it.span.is_none());
    journalled.count() as u64
}

/// `None` if there are too many to go through.
fn combinations(unsynced: &UnsyncedChanges, unit: u64) -> Option<u64> {
    unsynced
        .all
        .iter()
        .try_fold(journal_length(unsynced) + 1, |count, change| {
            let count = count.checked_mul(choices(change, unsynced.kind, unit)?);
            count.filter(|&count| count <= ENUMERATED_MAX)
        })
}

/// Reads `index` as a number with a digit for each change.
fn combination(unsynced: &UnsyncedChanges, unit: u64, mut index: u64) -> Vec<(Tick, Surviving)> {
    let mut digit = |base: u64| {
        let digit = index % base;
        index /= base;
        digit
    };
    let mut journal = 0..digit(journal_length(unsynced) + 1);
    let surviving = |change: &UnsyncedChange| {
        let choice = digit(choices(change, unsynced.kind, unit).unwrap_or(1));
        let surviving = match (&change.span, unsynced.kind) {
            (None, DiskKind::Ext4) if journal.next().is_some() => Surviving::All,
            (None, _) if choice == 1 => Surviving::All,
            (None, _) => Surviving::Nothing,
            (Some(span), DiskKind::Ext4) if change.grew => part(span, unit, Some(0..choice), false),
            (Some(span), _) => {
                let kept = (0..units(span, unit)).filter(|bit| choice >> bit & 1 == 1);
                part(
                    span,
                    unit,
                    kept.map(|bit| bit..bit + 1),
                    choice >> units(span, unit) == 1,
                )
            }
        };
        (change.tick, surviving)
    };
    unsynced.all.iter().map(surviving).collect()
}

/// A loss by chance, as the crash of a seeded Plan has.
fn drawn(unsynced: &UnsyncedChanges, unit: u64, index: u64) -> (Loss, OnConflict) {
    let mut dice = Dice::seeded(index);
    let survival = Survival {
        keep: dice.pick(&[Keep::Random, Keep::Most]),
        tear: dice.pick(&Tear::EVEN),
        seed: dice.within(0..=u32::MAX - 1),
    };
    (
        unsynced.loss_under(&survival, unit),
        dice.pick(&[OnConflict::KeepBoth, OnConflict::LoseBoth]),
    )
}
