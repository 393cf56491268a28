//! From failing states to a few causes, each with the least loss and the earliest crash that show it.

use std::collections::{BTreeSet, HashMap};

use treefall_disk::fault::Fate;
use treefall_disk::model::{CrashState, Loss, OnConflict, Surviving, Tick};
use treefall_disk::{DiskKind, Error, Event, Verb};

use super::checker::{CheckFailure, Checker, Verdict, Worker};
use super::explore::Explored;
use crate::diagnose::{Diagnosis, smallest};
use crate::search::{History, Point};

/// So many failing states are examined, each with so many further checks. The rest are only matched.
const EXAMINATIONS_MAX: usize = 40;
const CHECKS_MAX: usize = 120;
/// The first this many lost changes are given their place in the source.
const PLACES_MAX: usize = 8;

/// Which part of a search has found it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Run,
    Errors,
    Recovery,
}

/// What makes two failures one. Each number is the likeness of a call.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Signature {
    pub stage: Stage,
    pub lost: Option<u64>,
    pub trigger: Option<u64>,
}

pub(super) struct Cause {
    pub signature: Signature,
    pub diagnosis: Diagnosis,
    pub complaint: CheckFailure,
    pub crashed: CrashState,
    pub count: u64,
    /// If it loses nothing: the calls after which it has been seen.
    last_calls: BTreeSet<u64>,
    /// And the changes whose loss has led back to such a state.
    losses: BTreeSet<u64>,
}

impl Cause {
    pub(super) fn new(
        signature: Signature,
        diagnosis: Diagnosis,
        complaint: CheckFailure,
        crashed: CrashState,
    ) -> Self {
        Self {
            signature,
            diagnosis,
            complaint,
            crashed,
            count: 1,
            last_calls: BTreeSet::new(),
            losses: BTreeSet::new(),
        }
    }
}

#[derive(Default)]
pub(super) struct Causes {
    pub all: Vec<Cause>,
    pub unexamined: u64,
    examinations: usize,
}

/// A crash, and what it loses.
#[derive(Clone)]
struct Crash {
    point: Point,
    disk: DiskKind,
    lost: Vec<(Tick, Surviving)>,
}

impl Causes {
    pub(super) fn add(&mut self, mut cause: Cause) {
        match self
            .all
            .iter_mut()
            .find(|it| it.signature == cause.signature)
        {
            Some(known) => {
                if cause.diagnosis.disk < known.diagnosis.disk {
                    std::mem::swap(known, &mut cause);
                }
                known.count += cause.count;
                known.last_calls.append(&mut cause.last_calls);
                known.losses.append(&mut cause.losses);
            }
            None => self.all.push(cause),
        }
    }

    /// Sorts the failures of `explored`. It took a disk of `base` to reach where `history` starts.
    pub(super) fn examine(
        &mut self,
        (history, explored): (&History, &Explored),
        checker: &Checker,
        stage: Stage,
        base: DiskKind,
    ) -> Result<(), Error> {
        let verdicts = explored
            .checked
            .iter()
            .map(|(_, digest, verdict)| (*digest, verdict.clone()));
        let mut examiner = Examiner {
            history,
            checker,
            stage,
            base,
            verdicts: verdicts.collect(),
            checks_left: 0,
            trouble: None,
        };
        let failures = explored
            .checked
            .iter()
            .filter(|(.., it)| matches!(it, Verdict::Failed(_)));
        let mut failures = Vec::from_iter(failures.map(|(candidate, ..)| *candidate));
        failures.sort_by_key(|candidate| (candidate.disk, candidate.point));
        for candidate in failures {
            let crash = Crash {
                point: candidate.point,
                disk: candidate.disk,
                lost: candidate.crash(history).1.0,
            };
            if let Some(cause) = self.all.iter_mut().find(|it| examiner.explains(it, &crash)) {
                cause.count += 1;
            } else if self.examinations < EXAMINATIONS_MAX {
                self.examinations += 1;
                examiner
                    .causes(crash)
                    .into_iter()
                    .for_each(|cause| self.add(cause));
            } else {
                self.unexamined += 1;
            }
            examiner.trouble.take().map_or(Ok(()), Err)?;
        }
        Ok(())
    }
}

struct Examiner<'a> {
    history: &'a History,
    checker: &'a Checker,
    stage: Stage,
    base: DiskKind,
    verdicts: HashMap<u128, Verdict>,
    checks_left: usize,
    trouble: Option<Error>,
}

impl Examiner<'_> {
    fn last_tick(&self, point: Point) -> Tick {
        Tick(self.history.operations_by(point).max(1))
    }

    /// Whether `crash` has all that `cause` takes, so that there is no need to examine it.
    fn explains(&self, cause: &Cause, crash: &Crash) -> bool {
        let (history, last) = (self.history, self.last_tick(crash.point));
        let Signature {
            stage,
            lost,
            trigger,
        } = cause.signature;
        if stage != self.stage || cause.diagnosis.disk > crash.disk.max(self.base) {
            return false;
        }
        let mut alike = crash
            .lost
            .iter()
            .filter(|(tick, _)| Some(history.call_pattern(*tick)) == lost);
        let undoes = |(tick, _): &(Tick, _)| cause.losses.contains(&history.call_pattern(*tick));
        match (lost, trigger) {
            (None, _) if crash.lost.iter().any(undoes) => true,
            (None, _) => {
                let killed = self
                    .verdicts
                    .get(&self.checker.digest(&history.killed(crash.point)));
                cause.last_calls.contains(&history.call_pattern(last))
                    && matches!(killed, Some(Verdict::Failed(_)))
            }
            (_, None) => alike.any(|(_, surviving)| surviving.fate() == Fate::Torn),
            (_, Some(trigger)) => alike.next().is_some_and(|(first, _)| {
                let survives = |tick| crash.lost.binary_search_by_key(&tick, |it| it.0).is_err();
                (first.0 + 1..=last.0)
                    .map(Tick)
                    .any(|tick| history.call_pattern(tick) == trigger && survives(tick))
            }),
        }
    }

    fn state(&self, Crash { point, disk, lost }: &Crash) -> (CrashState, Loss) {
        (self.history.moment(*point, *disk)).crash(&Loss(lost.clone()), OnConflict::LoseBoth)
    }

    /// Once the checks have run out, a state that is not known to fail counts as sound.
    fn complaint(&mut self, crashed: &CrashState) -> Option<CheckFailure> {
        let digest = self.checker.digest(crashed);
        if !self.verdicts.contains_key(&digest) {
            self.checks_left = self.checks_left.checked_sub(1)?;
            let verdict = self.checker.check(Worker::default(), crashed);
            let verdict = verdict.map_err(|error| self.trouble = Some(error)).ok()?;
            self.verdicts.insert(digest, verdict);
        }
        match &self.verdicts[&digest] {
            Verdict::Failed(complaint) => Some(complaint.clone()),
            Verdict::Held | Verdict::Interrupted => None,
        }
    }

    fn fails(&mut self, crash: &Crash) -> bool {
        self.complaint(&self.state(crash).0).is_some()
    }

    /// Its cause, and that of the same loss on ext4 if that fails too. They are mostly the same.
    fn causes(&mut self, crash: Crash) -> Vec<Cause> {
        self.checks_left = CHECKS_MAX;
        let found = self.lose_least(crash);
        let (found_at, least) = (found.point, self.least(found.clone()));
        let Some(mut cause) = self.cause(&least) else {
            return Vec::new();
        };
        cause
            .last_calls
            .insert(self.history.call_pattern(self.last_tick(found_at)));
        cause.losses.extend(
            found
                .lost
                .iter()
                .map(|(tick, _)| self.history.call_pattern(*tick)),
        );
        self.checks_left = CHECKS_MAX;
        let on_ext4 = [least.point, found_at].map(|point| Crash {
            point,
            disk: DiskKind::Ext4,
            lost: least.lost.clone(),
        });
        let milder = on_ext4
            .into_iter()
            .find(|it| least.disk > it.disk && self.fails(it));
        let milder = milder
            .map(|it| self.least(it))
            .and_then(|it| self.cause(&it));
        let milder = milder.map(|milder| Cause {
            count: u64::from(milder.signature != cause.signature),
            ..milder
        });
        [cause].into_iter().chain(milder).collect()
    }

    /// `crash` fails, and so does what this returns.
    fn least(&mut self, crash: Crash) -> Crash {
        let mut crash = self.lose_least(crash);
        let killed = |point| Crash {
            point,
            disk: DiskKind::Kill,
            lost: Vec::new(),
        };
        // It is known to fail at `crash.point`, and taken to hold before `earliest`.
        let mut earliest = crash
            .lost
            .first()
            .map_or(1, |(tick, _)| self.history.point_after(*tick).0);
        let mut stride = 1;
        while earliest < crash.point.0 {
            // With nothing lost, failing stretches come and go, and the start of this one is wanted.
            let point = match crash.lost.is_empty() && stride > 0 {
                true => Point(crash.point.0.saturating_sub(stride).max(earliest)),
                false => Point(earliest.midpoint(crash.point.0)),
            };
            let earlier = Crash {
                point,
                ..crash.clone()
            };
            if self.fails(&earlier) && (crash.lost.is_empty() || !self.fails(&killed(point))) {
                (crash, stride) = (earlier, stride + stride.div_ceil(4));
            } else {
                (earliest, stride) = (point.0 + 1, 0);
            }
        }
        let crash = self.lose_least(crash);
        // To lose the last call whole is to crash before it.
        match crash.lost.last() {
            Some((tick, Surviving::Nothing)) if self.history.point_after(*tick) == crash.point => {
                let earlier = Crash {
                    point: Point(crash.point.0 - 1),
                    ..crash.clone()
                };
                if self.fails(&earlier) {
                    self.least(earlier)
                } else {
                    crash
                }
            }
            _ => crash,
        }
    }

    fn lose_least(&mut self, crash: Crash) -> Crash {
        let with = |lost: &[(Tick, Surviving)]| Crash {
            lost: lost.to_vec(),
            ..crash
        };
        let mut lost = smallest(self.state(&crash).1.0, |lost| self.fails(&with(lost)));
        for index in 0..lost.len().min(PLACES_MAX) {
            let mut whole = lost.clone();
            whole[index].1 = Surviving::Nothing;
            let is_no_more = |whole: &[_]| {
                self.state(&with(whole)).1.0.len() <= self.state(&with(&lost)).1.0.len()
            };
            if whole != lost && is_no_more(&whole) && self.fails(&with(&whole)) {
                lost = whole;
            }
        }
        let disk = if lost.is_empty() {
            DiskKind::Kill
        } else {
            crash.disk
        };
        Crash {
            lost,
            disk,
            point: crash.point,
        }
    }

    fn cause(&mut self, crash: &Crash) -> Option<Cause> {
        let (history, (crashed, lost)) = (self.history, self.state(crash));
        let (complaint, last) = (self.complaint(&crashed)?, self.last_tick(crash.point));
        let placed = |event: &Event| Event {
            stack: history
                .recording
                .stacks
                .describe(history.place(event.tick).0),
            ..event.clone()
        };
        let mut events = history.recording.events[..last.0].to_vec();
        for change in history.moment(crash.point, crash.disk).unsynced.all {
            events[change.tick.0 - 1].fate = Some(lost.on(change.tick).fate());
        }
        for (Tick(tick), _) in lost.0.iter().take(PLACES_MAX) {
            events[tick - 1] = placed(&events[tick - 1]);
        }
        let trigger = Some(&events[last.0 - 1])
            .filter(|it| !it.is_lost())
            .map(placed);
        let culprit = if trigger.is_some() {
            lost.0.first()
        } else {
            lost.0.last()
        };
        let signature = Signature {
            stage: self.stage,
            lost: culprit.map(|(tick, _)| history.call_pattern(*tick)),
            trigger: trigger.as_ref().map(|it| history.call_pattern(it.tick)),
        };
        events.push(Event::new(
            if lost.0.is_empty() {
                Verb::Kill
            } else {
                Verb::Crash
            },
            "",
        ));
        let diagnosis = Diagnosis::new(crash.disk.max(self.base), events, trigger);
        Some(Cause::new(signature, diagnosis, complaint, crashed))
    }
}
