//! Makes a failing Plan as small as it can, keeping the same check and the same cause.
//!
//! Steps go first, in ever smaller runs. What is left is simplified as plain data, which needs no
//! knowledge of any subject: a candidate that no longer reads as a step is simply not one.

mod miniature;
mod simpler;

use std::num::NonZeroU16;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use treefall_disk::fault::{Fate, Keep, Survival};

use crate::engine::run;
use crate::{Action, Check, Dice, Failure, MapOp, Outcome, Plan, Step, Subject};

/// Shrinking ends after running this many steps. It is not a time, so that it replays.
const STEPS_BUDGET: usize = 300_000;
/// Writing this much counts as one more step.
const BYTES_PER_STEP: u64 = 16 << 10;
/// So does holding this many keys, which a few bulk steps can bring about.
const KEYS_PER_STEP: usize = 25;
/// What a run costs that has to be waited out, and one after which a new process is needed.
const STEPS_PER_TIMEOUT: usize = 6_000;
const STEPS_PER_ABORT: usize = 100;
/// The most unsynced changes whose fates are spelled out.
const FATES_MAX: usize = 64;
/// A Plan that stays longer than this is tried in miniature.
const SHORT: usize = 10;
/// On real files the time is short, and the other passes make better use of it.
const REAL_MINIATURE_STEPS: usize = 1000;

/// What every limit on shrinking and on a diagnosis is multiplied by.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Effort(pub NonZeroU16);

impl Default for Effort {
    fn default() -> Self {
        Self(NonZeroU16::MIN)
    }
}

impl Effort {
    pub(crate) fn times(self, count: usize) -> usize {
        count.saturating_mul(self.0.get().into())
    }

    /// The time for this many runs that each take `cost`, or `least` if that is more.
    pub(crate) fn time(self, runs: u32, cost: Duration, least: Duration) -> Duration {
        (cost * runs).max(least) * self.0.get().into()
    }
}

/// `run` runs a candidate, or returns `None` once the best so far will have to do. Also returns
/// whether a limit kept it from trying all that it would have.
pub(crate) fn shrink(
    plan: &Plan,
    failure: &Failure,
    effort: Effort,
    run: &dyn Fn(&Plan) -> Option<Outcome>,
) -> (Plan, bool) {
    let mut shrinker = Shrinker {
        subject: &plan.subject,
        run,
        target: failure,
        best: plan.subsequence(|index| index <= failure.step),
        budget: effort.times(STEPS_BUDGET),
        may_close: failure.closing,
    };
    // An expectation is about the Plan as written, and says nothing of a smaller one.
    if failure.violation.check == Check::Expectation {
        return (shrinker.best, false);
    }
    // An aim goes by the steps before it, so it would move as they are removed.
    let pins = run(&shrinker.best).map_or_else(Vec::new, |outcome| outcome.pins);
    shrinker.attempt(|plan| pins.iter().for_each(|pin| pin.apply(&mut plan.steps)));
    shrinker.attempt(|plan| plan.drop_expectations_from(0));
    shrinker.best.title = None;
    // A Plan reads better when it spells out every step that its failure needs.
    let may_close = std::mem::replace(&mut shrinker.may_close, false);
    let closing = run::closing_steps(plan.profile());
    shrinker.may_close = may_close && !shrinker.attempt(|plan| plan.steps.extend(closing));
    if plan.profile().access.is_real() {
        shrinker.try_endings();
    }
    shrinker.thin_out();
    let whole = shrinker.best.clone();
    shrinker.remove_steps();
    shrinker.try_miniatures(&whole);
    shrinker.settle();
    shrinker.spell_out_fates();
    shrinker.settle();
    (shrinker.best, shrinker.budget == 0)
}

struct Shrinker<'a> {
    subject: &'a Subject,
    run: &'a dyn Fn(&Plan) -> Option<Outcome>,
    target: &'a Failure,
    best: Plan,
    budget: usize,
    /// Whether the failure may come in the steps that close every run.
    may_close: bool,
}

impl Shrinker<'_> {
    /// Most failures need only a last write, its commit and the crash. Where each run is slow, it pays
    /// to guess at that before anything else.
    fn try_endings(&mut self) {
        let Some((last, earlier)) = self.best.steps.split_last() else {
            return;
        };
        let is_put = |step: &Step| matches!(step.action, Action::Map(MapOp::Put { .. }));
        let is_commit = |step: &Step| step.action == Action::Map(MapOp::Commit {});
        let commit = earlier.iter().rposition(is_commit).unwrap_or(earlier.len());
        let put = earlier[..commit].iter().rposition(is_put).unwrap_or(0);
        let chosen = [earlier.get(put), earlier.get(commit), Some(last)];
        let fewest = Vec::from_iter(chosen.into_iter().flatten().cloned());
        let _ = fewest.len() < self.best.steps.len() && self.attempt(|plan| plan.steps = fewest)
            || self.attempt(|plan| drop(plan.steps.drain(..put)));
    }

    fn steps_value(&self) -> Value {
        self.best.steps.iter().map(Step::to_value).collect()
    }

    /// The steps of an array, if the subject takes them all.
    fn read_steps(&self, steps: &Value) -> Option<Vec<Step>> {
        let steps = steps.as_array()?.iter();
        steps.map(|it| self.subject.read_step(it).ok()).collect()
    }

    /// Makes all bulk steps smaller at once, so that each later try is quick.
    fn thin_out(&mut self) {
        for divisor in [1 << 20, 256, 16, 16, 4, 2] {
            let whole = self.steps_value();
            let thinned = simpler::thinned(&whole, divisor);
            if thinned == whole {
                return;
            }
            if let Some(steps) = self.read_steps(&thinned) {
                self.attempt(|plan| plan.steps = steps);
            }
        }
    }

    /// Goes through every pass until none finds anything.
    fn settle(&mut self) {
        loop {
            let before = (self.best.steps.clone(), self.best.settings.clone());
            self.remove_steps();
            self.simplify_settings();
            self.simplify_steps();
            self.remove_steps();
            self.rename_keys();
            if before == (self.best.steps.clone(), self.best.settings.clone())
                && !self.remove_pairs()
                && !self.remove_and_reaim()
                && !self.remove_and_reseed()
            {
                break;
            }
        }
    }

    /// Draws shorter Plans from the best one and from `whole`, which has ops that the best has lost.
    fn try_miniatures(&mut self, whole: &Plan) {
        let spared = match self.subject.profile().access.is_real() {
            true => self.budget.saturating_sub(REAL_MINIATURE_STEPS),
            false => self.budget / 2,
        };
        let parts = |plan: &Plan| {
            let steps = Vec::from_iter(plan.steps.iter().map(Step::to_value));
            (steps, plan.settings.clone())
        };
        let mut sources = [parts(whole), parts(&self.best)];
        let mut dice = Dice::seeded(0);
        while self.best.steps.len() > SHORT && self.budget > spared {
            let (steps, settings) = &sources[dice.below(2)];
            let smaller = miniature::settings(settings, &mut dice);
            let settings = self.settings(&smaller).map_or(settings, |_| &smaller);
            self.budget -= 1;
            if let Some(few) = self.read_steps(&miniature::steps(steps, &mut dice))
                && few.len() < self.best.steps.len()
                && self.attempt_with(settings, |steps| *steps = few)
            {
                self.remove_steps();
                sources[1] = parts(&self.best);
            }
        }
    }

    /// Keeps `edit` if the Plan then fails in the same way.
    fn attempt(&mut self, edit: impl FnOnce(&mut Plan)) -> bool {
        if self.budget == 0 {
            return false;
        }
        let mut candidate = self.best.clone();
        edit(&mut candidate);
        if (&candidate.steps, &candidate.settings) == (&self.best.steps, &self.best.settings) {
            return false;
        }
        let Some(outcome) = (self.run)(&candidate) else {
            self.budget = 0;
            return false;
        };
        let overhead = match &outcome.failure {
            Some(failure) if failure.is_timeout() => STEPS_PER_TIMEOUT,
            Some(failure) if failure.violation.check == Check::Abort => STEPS_PER_ABORT,
            _ => 5,
        };
        let cost = outcome.steps
            + overhead
            + outcome.keys_max / KEYS_PER_STEP
            + (outcome.record.bytes_written / BYTES_PER_STEP) as usize;
        self.budget = self.budget.saturating_sub(cost);
        let same = outcome.failure.filter(|failure| {
            failure.is_same_as(self.target) && (self.may_close || !failure.closing)
        });
        let Some(failure) = same else {
            return false;
        };
        candidate.steps.truncate(failure.step + 1);
        self.best = candidate;
        true
    }

    fn remove_steps(&mut self) {
        self.attempt(|plan| plan.steps.iter_mut().for_each(|step| step.faults.clear()));
        let mut length = self.best.steps.len().div_ceil(2);
        while length > 0 {
            let mut start = 0;
            while start < self.best.steps.len() {
                let run = start..(start + length).min(self.best.steps.len());
                if !self.attempt(|plan| drop(plan.steps.drain(run))) {
                    start += length;
                }
            }
            length /= 2;
        }
    }

    /// Some steps can go only together, such as a put and the delete that undoes it.
    fn remove_pairs(&mut self) -> bool {
        let count = self.best.steps.len();
        let mut pairs = (0..count).flat_map(|later| (0..later).map(move |first| [later, first]));
        count <= 40
            && pairs.any(|pair| {
                self.attempt(|plan| pair.into_iter().for_each(|at| drop(plan.steps.remove(at))))
            })
    }

    /// Removing a step moves the later calls and unsynced changes, so that a fault misses. This
    /// removes one and aims a fault, or a yield, anew.
    fn remove_and_reaim(&mut self) -> bool {
        let steps = self.best.steps.clone();
        let reaimed: Vec<_> = (0..steps.len())
            .flat_map(|at| {
                let retimed = match &steps[at].action {
                    Action::Own(op) => op.0.retimed(),
                    _ => Vec::new(),
                };
                let retimed =
                    Vec::from_iter(retimed.into_iter().map(|it| steps[at].with_action(it)));
                let reaimed = simpler::reaimed(&steps[at]).into_iter().chain(retimed);
                reaimed.map(move |step| (at, step))
            })
            .collect();
        steps.len() <= 40
            && (0..steps.len()).any(|removed| {
                let mut later = reaimed.iter().filter(|(at, _)| *at > removed);
                later.any(|(at, step)| {
                    self.attempt(|plan| {
                        plan.steps[*at] = step.clone();
                        plan.steps.remove(removed);
                    })
                })
            })
    }

    fn simplify_settings(&mut self) {
        let defaults = self.subject.adapter.default_settings();
        loop {
            let current = self.best.settings.clone();
            let plainer = simpler::settings(&current, &defaults);
            if !plainer
                .iter()
                .any(|settings| self.attempt_with(settings, |_| ()))
            {
                return;
            }
        }
    }

    /// Removing a step also changes what later ones draw from the subject's own seed, such as a
    /// tree's shape. This removes one under other seeds.
    fn remove_and_reseed(&mut self) -> bool {
        let reseeded = simpler::reseeded(&self.best.settings.clone());
        let count = self.best.steps.len();
        count <= 40
            && reseeded.iter().any(|settings| {
                (0..count).any(|at| self.attempt_with(settings, |steps| drop(steps.remove(at))))
            })
    }

    fn settings(&self, settings: &Value) -> Option<Value> {
        self.subject.adapter.read_settings(settings).ok()
    }

    fn attempt_with(&mut self, settings: &Value, edit: impl FnOnce(&mut Vec<Step>)) -> bool {
        self.settings(settings).is_some_and(|settings| {
            self.attempt(|plan| {
                plan.settings = settings;
                edit(&mut plan.steps);
            })
        })
    }

    fn simplify_steps(&mut self) {
        let mut index = 0;
        while let Some(step) = self.best.steps.get(index).cloned() {
            let plainer = match &step.action {
                Action::Own(op) => op.0.plainer(),
                _ => Vec::new(),
            };
            let plainer = plainer.into_iter().map(|action| step.with_action(action));
            let (subject, simpler) = (self.subject, simpler::variants(&step.to_value()));
            let mut candidates = simpler::bare_ending(&step)
                .into_iter()
                .chain(plainer)
                .chain(simpler.iter().filter_map(|it| subject.read_step(it).ok()));
            let improved = candidates.any(|candidate| {
                subject.admit(&candidate).is_ok()
                    && self.attempt(|plan| plan.steps[index] = candidate)
            });
            index += usize::from(!improved);
        }
    }

    fn rename_keys(&mut self) {
        let mut steps = self.steps_value();
        let mut renamings = simpler::renamings(&steps).into_iter();
        while let Some(renamed) = renamings.next() {
            if let Some(renamed) = self.read_steps(&renamed)
                && self.attempt(|plan| plan.steps = renamed)
            {
                steps = self.steps_value();
                renamings = simpler::renamings(&steps).into_iter();
            }
        }
    }

    /// Turns each chance survival into a list, and tears as few writes as it can.
    fn spell_out_fates(&mut self) {
        self.budget += STEPS_BUDGET / 10;
        let mut nth = 0;
        while let Some((keep, &mut seed)) = self.best.clone().keeps().into_iter().nth(nth) {
            if keep.is_by_chance() {
                let survival = Survival {
                    keep: keep.clone(),
                    seed,
                    ..Survival::default()
                };
                let mut fates: Vec<_> = (0..FATES_MAX).map(|at| survival.fate(at)).collect();
                let mut try_fates = |fates: &[Fate]| {
                    self.attempt(|plan| {
                        if let Some((keep, _)) = plan.keeps().into_iter().nth(nth) {
                            *keep = Keep::Listed(fates.to_vec());
                        }
                    })
                };
                if let Some(length) = (0..=FATES_MAX).find(|&length| try_fates(&fates[..length])) {
                    fates.truncate(length);
                    for at in 0..length {
                        let before = std::mem::replace(&mut fates[at], Fate::Lost);
                        if before != Fate::Lost && !try_fates(&fates) {
                            fates[at] = Fate::Kept;
                            if before == Fate::Torn && !try_fates(&fates) {
                                fates[at] = before;
                            }
                        }
                    }
                }
            }
            nth += 1;
        }
    }
}
