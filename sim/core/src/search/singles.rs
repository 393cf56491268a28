//! Covers each point, and there each single loss: one unsynced change lost, and torn in each way.
//!
//! The state with nothing lost goes first. A change of which the check then reads nothing needs no state
//! of its own, and neither do the later points that only add such changes.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use treefall_disk::model::{CrashState, Reads, Surviving, Tick};
use treefall_disk::{DiskKind, Verb};

use super::candidate::{Listed, LossPattern, Ticket};
use super::footprint::{Footprint, Grain};
use super::history::Moment;
use super::{History, Point};
use crate::report::{Coverage, Fraction};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Progress {
    /// The search does not crash there.
    LeftOut,
    Untried,
    /// The state with nothing lost has its verdict.
    Begun,
    Covered,
    /// It is covered by the states of an earlier point.
    LikeEarlier,
}

pub(super) struct Singles<'a> {
    history: &'a History,
    disk: DiskKind,
    is_kill_alike: bool,
    unopened: std::vec::IntoIter<Point>,
    open: HashMap<Point, Open<'a>>,
    /// The open points that have states to list.
    ready: VecDeque<Point>,
    progress: Vec<Progress>,
    /// How many points and single losses have needed no state.
    pub spared: u64,
}

struct Open<'a> {
    moment: Moment<'a>,
    footprint: Footprint,
    /// The changes that are left, last first. `None` until the state with nothing lost has its verdict.
    changes: Option<Vec<Tick>>,
    /// The ways in which the last of those is yet to be lost, once it has been begun.
    ways: Vec<Surviving>,
    /// The change of each state that has no verdict yet.
    awaited: Vec<Tick>,
}

impl<'a> Singles<'a> {
    pub fn new(history: &'a History, disk: DiskKind, points: Vec<Point>) -> Self {
        let mut progress = vec![Progress::LeftOut; history.end().0 + 1];
        points
            .iter()
            .for_each(|it| progress[it.0] = Progress::Untried);
        Self {
            history,
            disk,
            is_kill_alike: !history.has_failed_sync(),
            unopened: points.into_iter(),
            open: HashMap::new(),
            ready: VecDeque::new(),
            progress,
            spared: 0,
        }
    }

    pub fn progress(&self, point: Point) -> Progress {
        self.progress[point.0]
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
            && self
                .unopened
                .as_slice()
                .iter()
                .all(|it| self.progress(*it) >= Progress::Covered)
    }

    /// `None` if it has to wait for verdicts, or is done.
    pub fn next(&mut self) -> Option<Listed> {
        let Some(&point) = self.ready.front() else {
            let point = self
                .unopened
                .find(|it| self.progress[it.0] < Progress::Covered)?;
            let moment = self.history.moment(point, self.disk);
            let listed = moment.listed(LossPattern::Nothing, Ticket::Unharmed(point));
            let (footprint, ways, awaited) = Default::default();
            self.open.insert(
                point,
                Open {
                    moment,
                    footprint,
                    changes: None,
                    ways,
                    awaited,
                },
            );
            return Some(if self.is_kill_alike {
                listed.into_kill()
            } else {
                listed
            });
        };
        let open = self.open.get_mut(&point)?;
        let changes = open.changes.as_mut()?;
        let tick = *changes.last()?;
        if open.ways.is_empty() {
            open.ways = open
                .moment
                .tears_of(tick)
                .into_iter()
                .rev()
                .chain([Surviving::Nothing])
                .collect();
        }
        let way = open.ways.pop()?;
        changes.pop_if(|_| open.ways.is_empty());
        if changes.is_empty() {
            self.ready.pop_front();
        }
        open.awaited.push(tick);
        Some(
            open.moment
                .listed(LossPattern::One(tick, way), Ticket::Single(point, tick)),
        )
    }

    pub fn note_killed(&mut self, point: Point) {
        self.progress[point.0] = self.progress(point).max(Progress::Begun);
    }

    /// The state at `point` that loses the change of `lost`, or else nothing, has its verdict.
    pub fn judged(
        &mut self,
        point: Point,
        lost: Option<Tick>,
        state: &CrashState,
        reads: Option<&Reads>,
    ) {
        self.note_killed(point);
        let (history, survey) = (self.history, self.history.survey(self.disk));
        let open = self
            .open
            .get_mut(&point)
            .expect("a point stays open while it awaits a verdict");
        open.footprint.add(reads, state, survey);
        match open.awaited.iter().position(|it| Some(*it) == lost) {
            Some(index) => drop(open.awaited.swap_remove(index)),
            None => {
                let unsynced = &open.moment.unsynced;
                // To lose a change may be to lose later ones too. For a write, those are to its own file.
                let changes = unsynced
                    .all
                    .iter()
                    .zip(unsynced.can_be_lost_alone())
                    .filter(|(change, is_alone)| {
                        let sees = |grain| open.footprint.sees(history, change.tick, grain);
                        !history.is_ignored(change.tick)
                            && if *is_alone {
                                sees(Grain::Bytes)
                            } else {
                                !change.is_write() || sees(Grain::Files)
                            }
                    });
                let mut changes = survey.spread(changes.map(|(it, _)| it.tick));
                self.spared += (open.moment.losable().count() - changes.len()) as u64;
                self.ready.extend((!changes.is_empty()).then_some(point));
                changes.reverse();
                open.changes = Some(changes);
            }
        }
        if open.awaited.is_empty() && open.changes.as_ref().is_some_and(Vec::is_empty) {
            self.progress[point.0] = self.progress[point.0].max(Progress::Covered);
            for later in open
                .footprint
                .unseen_after(history, (point, self.disk), Grain::Bytes)
            {
                match &mut self.progress[later.0] {
                    Progress::LikeEarlier => break,
                    Progress::LeftOut => {}
                    progress => {
                        self.spared +=
                            u64::from(history.event(history.last_tick(later)).call != Verb::Sync);
                        *progress = Progress::LikeEarlier;
                    }
                }
            }
            self.open.remove(&point);
        }
    }

    pub fn coverage(&self) -> Coverage {
        let survey = self.history.survey(self.disk);
        let is_listed = |point| {
            self.open
                .get(&Point(point))
                .is_some_and(|it| it.changes.is_some())
        };
        // For each point, how many of those before it count, and how many of those are covered or nearly so.
        let mut before = vec![Fraction::default()];
        for (point, &progress) in self.progress.iter().enumerate() {
            let covered = u64::from(progress >= Progress::Covered || is_listed(point));
            before.push(
                before[point]
                    + Fraction {
                        covered,
                        of: u64::from(progress != Progress::LeftOut),
                    },
            );
        }
        let mut files = BTreeMap::<&str, Fraction>::new();
        for event in &self.history.log.events {
            let lifetime = survey.lifetime(event.tick);
            if !lifetime.is_empty() {
                let (start, end) = (before[lifetime.start], before[lifetime.end]);
                let file = files.entry(&event.path).or_default();
                *file = *file
                    + Fraction {
                        covered: end.covered - start.covered,
                        of: end.of - start.of,
                    };
            }
        }
        for (point, open) in self
            .open
            .iter()
            .filter(|(it, _)| self.progress(**it) < Progress::Covered)
        {
            let left = BTreeSet::from_iter(open.changes.iter().flatten().chain(&open.awaited));
            for &tick in left
                .into_iter()
                .filter(|it| survey.lifetime(**it).contains(&point.0))
            {
                files
                    .entry(&self.history.event(tick).path)
                    .and_modify(|it| it.covered -= 1);
            }
        }
        let count = |least| self.progress.iter().filter(|it| **it >= least).count() as u64;
        Coverage::new(
            Fraction {
                covered: count(Progress::Begun),
                of: count(Progress::Untried),
            },
            files,
        )
    }
}
