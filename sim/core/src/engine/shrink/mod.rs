//! Makes a failing Plan as small as it can, keeping the same check and the same cause.
//!
//! Steps go first, in ever smaller runs. What is left is simplified as TOML values, which needs no
//! knowledge of any subject: a candidate that no longer reads as a step is simply not one.

mod miniature;
mod simpler;

use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::Value;
use treefall_disk::fault::{Fate, Keep, Survival};

use crate::engine::draw::Dice;
use crate::engine::plan::{Action, Dialect, Op, Script, Step, print};
use crate::engine::run::{self, Adapter, Failure, Outcome};
use crate::oracle::Check;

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

/// `run` runs a candidate, or returns `None` once the best so far will have to do.
pub fn shrink<A: Adapter>(
    adapter: &A,
    script: &Script<A>,
    failure: &Failure,
    run: &dyn Fn(&Script<A>) -> Option<Outcome>,
) -> Script<A> {
    let mut shrinker = Shrinker {
        adapter,
        run,
        target: failure,
        best: script.clone(),
        budget: STEPS_BUDGET,
        may_close: failure.closing,
    };
    // An expectation is about the Plan as written, and says nothing of a smaller one.
    if failure.violation.check == Check::Expectation {
        shrinker.best.steps.truncate(failure.step + 1);
        return shrinker.best;
    }
    // An aim goes by the steps before it, so it would move as they are removed.
    let pins = run(script).map_or_else(Vec::new, |outcome| outcome.pins);
    shrinker.attempt(|script| pins.iter().for_each(|pin| pin.apply(&mut script.steps)));
    shrinker.attempt(|script| script.lapse_from(0));
    shrinker.best.title = None;
    // A Plan reads better when it spells out every step that its failure needs.
    let may_close = std::mem::replace(&mut shrinker.may_close, false);
    if may_close
        && !shrinker.attempt(|script| script.steps.extend(run::closing_steps(adapter.profile())))
    {
        shrinker.may_close = true;
    }
    shrinker.thin_out();
    let whole = shrinker.best.clone();
    shrinker.remove_steps();
    shrinker.try_miniatures(&whole);
    shrinker.settle();
    shrinker.spell_out_fates();
    shrinker.settle();
    shrinker.best
}

struct Shrinker<'a, A: Adapter> {
    adapter: &'a A,
    run: &'a dyn Fn(&Script<A>) -> Option<Outcome>,
    target: &'a Failure,
    best: Script<A>,
    budget: usize,
    /// Whether the failure may come in the steps that close every run.
    may_close: bool,
}

impl<A: Adapter> Shrinker<'_, A> {
    /// Makes all bulk steps smaller at once, so that each later try is quick.
    fn thin_out(&mut self) {
        for divisor in [1 << 20, 256, 16, 16, 4, 2] {
            let whole = print::value(&self.best.steps);
            let thinned = simpler::thinned(&whole, divisor);
            if thinned == whole {
                return;
            }
            if let Some(steps) = typed::<Vec<Step<A::Op>>>(&thinned) {
                self.attempt(|script| script.steps = steps);
            }
        }
    }

    /// Goes through every pass until none finds anything.
    fn settle(&mut self) {
        loop {
            let before = (self.best.steps.clone(), print::value(&self.best.settings));
            self.remove_steps();
            self.simplify_settings();
            self.simplify_steps();
            self.remove_steps();
            self.rename_keys();
            if before == (self.best.steps.clone(), print::value(&self.best.settings))
                && !self.remove_pairs()
                && !self.remove_and_reaim()
                && !self.remove_and_reseed()
            {
                break;
            }
        }
    }

    /// Draws shorter Plans from the best one and from `whole`, which has ops that the best has lost.
    fn try_miniatures(&mut self, whole: &Script<A>) {
        let spared = match self.adapter.profile().access.is_real() {
            true => self.budget.saturating_sub(REAL_MINIATURE_STEPS),
            false => self.budget / 2,
        };
        let parts = |script: &Script<A>| {
            let steps = Vec::from_iter(script.steps.iter().map(print::value));
            (steps, print::value(&script.settings))
        };
        let mut sources = [parts(whole), parts(&self.best)];
        let mut dice = Dice::seeded(0);
        while self.best.steps.len() > SHORT && self.budget > spared {
            let (steps, settings) = &sources[dice.below(2)];
            let smaller = miniature::settings(settings, &mut dice);
            let settings = self.settings(&smaller).map_or(settings, |_| &smaller);
            self.budget -= 1;
            if let Some(few) = typed::<Vec<Step<A::Op>>>(&miniature::steps(steps, &mut dice))
                && few.len() < self.best.steps.len()
                && few.iter().all(|step| self.admits(step))
                && self.attempt_with(settings, |steps| *steps = few)
            {
                self.remove_steps();
                sources[1] = parts(&self.best);
            }
        }
    }

    /// Keeps `edit` if the Plan then fails in the same way.
    fn attempt(&mut self, edit: impl FnOnce(&mut Script<A>)) -> bool {
        if self.budget == 0 {
            return false;
        }
        let mut candidate = self.best.clone();
        edit(&mut candidate);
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
        same.map(|failure| {
            candidate.steps.truncate(failure.step + 1);
            self.best = candidate;
        })
        .is_some()
    }

    fn remove_steps(&mut self) {
        self.attempt(|script| script.steps.iter_mut().for_each(|step| step.faults.clear()));
        let mut length = self.best.steps.len().div_ceil(2);
        while length > 0 {
            let mut start = 0;
            while start < self.best.steps.len() {
                let run = start..(start + length).min(self.best.steps.len());
                if !self.attempt(|script| drop(script.steps.drain(run))) {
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
                self.attempt(|script| {
                    pair.into_iter()
                        .for_each(|at| drop(script.steps.remove(at)))
                })
            })
    }

    /// Removing a step moves the later calls and unsynced changes, so that a fault misses. This
    /// removes one and aims a fault, or a yield, anew.
    fn remove_and_reaim(&mut self) -> bool {
        let steps = self.best.steps.clone();
        let reaimed: Vec<_> = (0..steps.len())
            .flat_map(|at| {
                let Step { action, faults } = &steps[at];
                let retimed = match action {
                    Action::Own(op) => A::retimed(op),
                    _ => Vec::new(),
                };
                let retimed = retimed.into_iter().map(|op| Step {
                    action: Action::Own(op),
                    faults: faults.clone(),
                });
                let reaimed = simpler::reaimed(&steps[at]).into_iter().chain(retimed);
                reaimed.map(move |step| (at, step))
            })
            .collect();
        steps.len() <= 40
            && (0..steps.len()).any(|removed| {
                let mut later = reaimed.iter().filter(|(at, _)| *at > removed);
                later.any(|(at, step)| {
                    self.attempt(|script| {
                        script.steps[*at] = step.clone();
                        script.steps.remove(removed);
                    })
                })
            })
    }

    fn simplify_settings(&mut self) {
        let defaults = print::value(&A::Settings::default());
        loop {
            let current = print::value(&self.best.settings);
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
        let reseeded = simpler::reseeded(&print::value(&self.best.settings));
        let count = self.best.steps.len();
        count <= 40
            && reseeded.iter().any(|settings| {
                (0..count).any(|at| self.attempt_with(settings, |steps| drop(steps.remove(at))))
            })
    }

    fn settings(&self, settings: &Value) -> Option<A::Settings> {
        typed(settings).filter(|it| self.adapter.check_settings(it).is_ok())
    }

    fn attempt_with(&mut self, settings: &Value, edit: impl FnOnce(&mut Vec<Step<A::Op>>)) -> bool {
        self.settings(settings).is_some_and(|settings| {
            self.attempt(|script| {
                script.settings = settings;
                edit(&mut script.steps);
            })
        })
    }

    fn simplify_steps(&mut self) {
        let mut index = 0;
        while let Some(step) = self.best.steps.get(index).cloned() {
            let plainer = self.adapter.plainer(&step.action).into_iter();
            let faults = &step.faults;
            let plainer = plainer.map(|action| Step {
                action,
                faults: faults.clone(),
            });
            let simpler = simpler::variants(&print::value(&step));
            let mut candidates = simpler::bare_ending(&step)
                .into_iter()
                .chain(plainer)
                .chain(simpler.iter().filter_map(typed));
            let improved = candidates.any(|candidate| {
                candidate != step
                    && self.admits(&candidate)
                    && self.attempt(|script| script.steps[index] = candidate)
            });
            index += usize::from(!improved);
        }
    }

    fn rename_keys(&mut self) {
        let mut steps = print::value(&self.best.steps);
        let mut renamings = simpler::renamings(&steps).into_iter();
        while let Some(renamed) = renamings.next() {
            if let Some(renamed) = typed::<Vec<Step<A::Op>>>(&renamed)
                && renamed.iter().all(|step| self.admits(step))
                && self.attempt(|script| script.steps = renamed)
            {
                steps = print::value(&self.best.steps);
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
                    self.attempt(|script| {
                        if let Some((keep, _)) = script.keeps().into_iter().nth(nth) {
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

    fn admits(&self, step: &Step<A::Op>) -> bool {
        let valid = match &step.action {
            Action::Life(op) => op.validate(),
            Action::Map(op) => op.validate(),
            Action::Own(op) => op.validate(),
        };
        valid.and_then(|()| self.adapter.admit(step)).is_ok()
    }
}

fn typed<T: DeserializeOwned + Serialize>(value: &Value) -> Option<T> {
    serde_json::from_value(serde_json::to_value(value).ok()?).ok()
}
