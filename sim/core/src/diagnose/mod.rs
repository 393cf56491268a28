//! From a crash state that fails to the least loss, the earliest crash and the mildest disk that show
//! the failure. It opens other states of the same history, and never runs the work again.

mod story;

use std::collections::HashMap;

pub(crate) use story::{Diagnosis, Untried};
use treefall_disk::model::{CrashState, Loss, OnConflict, Surviving, Tick};
use treefall_disk::{DiskKind, Error, Event, Verb};

use crate::report::Reach;
use crate::search::{
    Candidates, CheckFailure, Crash, DistinctStates, History, Judge, Point, Verdict,
};

/// Of this many torn writes it is asked whether they could as well be lost whole.
const TEARS_SIMPLIFIED_MAX: usize = 8;

pub(crate) struct Diagnoser<'a, J> {
    pub history: &'a History,
    pub judge: J,
    /// By the digest of its state.
    pub verdicts: HashMap<u128, Verdict>,
    pub checks_left: usize,
    /// A state was wanted that a limit kept from being judged. It has counted as sound.
    pub has_run_out: bool,
    pub trouble: Option<Error>,
}

impl<'a, J: Judge> Diagnoser<'a, J> {
    pub fn new(history: &'a History, judge: J, checks_left: usize) -> Self {
        Self {
            history,
            judge,
            verdicts: HashMap::new(),
            checks_left,
            has_run_out: false,
            trouble: None,
        }
    }

    /// `crash` with all else that its disk then loses too, and the state that it leaves.
    pub fn state(&self, crash: &Crash) -> (Crash, CrashState) {
        let mut moment = self.history.moment(crash.point, crash.disk);
        (
            moment.crash(&crash.loss, OnConflict::LoseBoth),
            moment.crash_state(),
        )
    }

    pub fn failure(&mut self, crash: &Crash) -> Option<CheckFailure> {
        let (crash, state) = self.state(crash);
        let digest = self.judge.digest(&crash, &state);
        if !self.verdicts.contains_key(&digest) && self.checks_left > 0 {
            self.checks_left -= 1;
            let verdict = self.judge.check(&crash, &state);
            self.verdicts
                .insert(digest, verdict.map_err(|it| self.trouble = Some(it)).ok()?);
        }
        match self.verdicts.get(&digest) {
            Some(Verdict::Failed(failure)) => return Some(failure.clone()),
            Some(Verdict::Held) => {}
            Some(Verdict::Interrupted) | None => self.has_run_out = true,
        }
        None
    }

    pub fn fails(&mut self, crash: &Crash) -> bool {
        self.failure(crash).is_some()
    }

    /// A crash on `disk` at the point of `crash` that fails too. Its own loss is tried first, and then
    /// the states that a search lists, for up to half of the checks that are left.
    pub(crate) fn on_milder_disk(&mut self, crash: &Crash, disk: DiskKind) -> Option<Crash> {
        let same = Crash {
            disk,
            ..crash.clone()
        };
        if self.fails(&same) {
            return Some(same);
        }
        let candidates = Candidates::new(self.history, [crash.point], disk, 0);
        let mut states = DistinctStates::new(candidates, (self.checks_left as u64 / 2).into());
        while !self.has_run_out
            && let Some((_, other, _)) = states.next(|crash, state| self.judge.digest(crash, state))
        {
            if self.fails(&other) {
                return Some(other);
            }
        }
        self.has_run_out |= states.reach() == Reach::Sample;
        None
    }

    /// The earliest crash with the least loss. `crash` fails, and so does what this returns.
    pub fn least(&mut self, crash: Crash) -> Crash {
        let mut crash = self.lose_least(crash);
        let first_lost = crash.loss.0.first();
        let loses_nothing = first_lost.is_none();
        // It is known to fail at `crash.point`, and taken to hold before `earliest`.
        let mut earliest = first_lost.map_or(1, |(tick, _)| self.history.point_after(*tick).0);
        let mut stride = 1;
        while earliest < crash.point.0 {
            // With nothing lost, failing stretches come and go, and the start of this one is wanted.
            let point = match loses_nothing && stride > 0 {
                true => Point(crash.point.0.saturating_sub(stride).max(earliest)),
                false => Point(earliest.midpoint(crash.point.0)),
            };
            let earlier = Crash {
                point,
                ..crash.clone()
            };
            if self.fails(&earlier) && (loses_nothing || !self.fails(&Crash::kill(point))) {
                (crash, stride) = (earlier, stride + stride.div_ceil(4));
            } else {
                (earliest, stride) = (point.0 + 1, 0);
            }
        }
        let crash = self.lose_least(crash);
        // To lose the last call whole is to crash before it.
        let point = Point(crash.point.0.saturating_sub(1));
        let earlier = Crash {
            point,
            ..crash.clone()
        };
        match crash.loss.0.last() {
            Some((tick, Surviving::Nothing))
                if self.history.point_after(*tick) == crash.point && self.fails(&earlier) =>
            {
                self.least(earlier)
            }
            _ => crash,
        }
    }

    /// `crash` fails, and so does what this returns, which is at the same point.
    pub(crate) fn lose_least(&mut self, crash: Crash) -> Crash {
        let with = |lost: &[(Tick, Surviving)]| Crash {
            loss: Loss(lost.to_vec()),
            ..crash
        };
        let mut lost = smallest(self.state(&crash).0.loss.0, |lost| self.fails(&with(lost)));
        for index in 0..lost.len().min(TEARS_SIMPLIFIED_MAX) {
            let mut whole = lost.clone();
            whole[index].1 = Surviving::Nothing;
            let count = |lost| self.state(&with(lost)).0.loss.0.len();
            if whole != lost && count(&whole) <= count(&lost) && self.fails(&with(&whole)) {
                lost = whole;
            }
        }
        match Crash::kill(crash.point) {
            kill if lost.is_empty() && self.fails(&kill) => kill,
            _ => with(&lost),
        }
    }

    /// The events up to and with `crash`, and the last call before it unless that is lost.
    pub(crate) fn events(&self, crash: &Crash) -> (Vec<Event>, Option<Event>) {
        let crash = self.state(crash).0;
        let mut events = self.history.events_until(&crash);
        let last = events
            .iter()
            .rfind(|it| !matches!(it.call, Verb::Cache | Verb::Kill));
        let trigger = last.filter(|it| !it.is_lost()).cloned();
        let ending = if crash.disk == DiskKind::Kill {
            Verb::Kill
        } else {
            Verb::Crash
        };
        events.push(Event::new(ending, ""));
        (events, trigger)
    }
}

/// A part of `items` that `fails` holds for, and from which no one item can go. Later ones are kept
/// for preference.
fn smallest<T: Clone>(mut items: Vec<T>, mut fails: impl FnMut(&[T]) -> bool) -> Vec<T> {
    let mut length = items.len();
    while length > 0 {
        let mut start = 0;
        while start < items.len() {
            let rest = [&items[..start], &items[(start + length).min(items.len())..]].concat();
            match fails(&rest) {
                true => items = rest,
                false => start += length,
            }
        }
        length = if length == 1 {
            0
        } else {
            length.min(items.len()).div_ceil(2)
        };
    }
    items
}
