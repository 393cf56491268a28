//! Goes through the combinations of losses at each point: all of them where they are few, and seeded ones
//! otherwise.
//!
//! It varies only the changes that the check has been seen to read, and lets the others survive. If none of
//! those combinations makes the check read another change, every state of the point has one of their verdicts.
//! If one does, that change is varied too.

use std::collections::{HashMap, HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use treefall_disk::DiskKind;
use treefall_disk::model::{CrashState, Reads, Tick};

use super::candidate::{ENUMERATED_MAX, Listed, LossPattern, Ticket};
use super::footprint::{Footprint, Grain};
use super::history::Moment;
use super::{History, Point};
use crate::engine::draw::Dice;

/// A point has this many turns in a row, and then the next one has.
const TURNS_IN_A_ROW: u32 = 16;

pub(super) struct Combinations<'a> {
    history: &'a History,
    disk: DiskKind,
    dice: Dice,
    /// The points that are not covered, and those of them that have too many combinations to list.
    open: HashMap<Point, Open>,
    endless: HashSet<Point>,
    /// The open points that are not waiting for verdicts.
    queue: VecDeque<Point>,
    current: Option<(Moment<'a>, Range<u32>)>,
}

struct Open {
    footprint: Footprint,
    varied: Arc<[Tick]>,
    /// The numbers of the combinations of those that are yet to be listed.
    left: Range<u64>,
    awaited: usize,
    is_waiting: bool,
}

impl<'a> Combinations<'a> {
    pub fn new(history: &'a History, disk: DiskKind, points: Vec<Point>, dice: Dice) -> Self {
        let open = || Open {
            footprint: Footprint::default(),
            varied: Arc::default(),
            left: 0..1,
            awaited: 0,
            is_waiting: false,
        };
        Self {
            history,
            disk,
            dice,
            open: points.iter().map(|&it| (it, open())).collect(),
            endless: HashSet::new(),
            queue: points.into(),
            current: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// Whether all that is left is drawn by chance, and has no end.
    pub fn is_drawing(&self) -> bool {
        self.open.len() == self.endless.len()
    }

    pub fn is_waiting(&self) -> bool {
        self.current.is_none() && self.queue.is_empty()
    }

    /// Takes a turn, which may have no state.
    pub fn next(&mut self) -> Option<Listed> {
        if self.current.is_none() {
            let point = self
                .queue
                .pop_front()
                .filter(|it| self.open.contains_key(it))?;
            let mut moment = self.history.moment(point, self.disk);
            moment.vary_only(&self.open[&point].varied);
            self.current = Some((moment, 0..TURNS_IN_A_ROW));
        }
        let (mut moment, mut turns) = self.current.take()?;
        let (history, point) = (self.history, moment.point);
        let open = self.open.get_mut(&point)?;
        if open.left.is_empty() && open.awaited > 0 {
            open.is_waiting = true;
            return None;
        }
        if open.left.is_empty() || turns.start == 0 && self.endless.contains(&point) {
            let ticks = moment.losable().map(|it| it.tick);
            let seen = Arc::<[Tick]>::from_iter(
                ticks.filter(|&it| open.footprint.sees(history, it, Grain::Bytes)),
            );
            if seen != open.varied {
                moment.vary_only(&seen);
                let count = moment
                    .unsynced
                    .combination_count(history.atomic_unit, ENUMERATED_MAX);
                let first = u64::from(self.dice.seed()) << 24;
                (open.varied, open.left) = (seen, first..count.map_or(u64::MAX, |it| first + it));
                self.endless.extend(count.is_none().then_some(point));
            }
        }
        let Some(index) = open.left.next() else {
            let footprint = std::mem::take(&mut open.footprint);
            for covered in [point].into_iter().chain(footprint.unseen_after(
                history,
                (point, self.disk),
                Grain::Files,
            )) {
                self.endless.remove(&covered);
                self.open.remove(&covered);
            }
            return None;
        };
        open.awaited += 1;
        let pattern = LossPattern::Combination(index, Arc::clone(&open.varied));
        let spares_some = !open.varied.is_empty() && open.varied.len() < moment.losable().count();
        let listed = Listed {
            needs_reads: spares_some && !self.endless.contains(&point),
            ..moment.listed(pattern, Ticket::Combination(point))
        };
        turns.next();
        match turns.is_empty() {
            true => self.queue.push_back(point),
            false => self.current = Some((moment, turns)),
        }
        Some(listed)
    }

    pub fn judged(&mut self, point: Point, state: &CrashState, reads: Option<&Reads>) {
        let Some(open) = self.open.get_mut(&point) else {
            return;
        };
        open.footprint
            .add(reads, state, self.history.survey(self.disk));
        open.awaited -= 1;
        if open.awaited == 0 && std::mem::take(&mut open.is_waiting) {
            self.queue.push_front(point);
        }
    }
}
