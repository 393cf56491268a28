//! Finds the mildest disk on which a Plan's failure happens, and the least that has to be lost for it.

use std::cell::Cell;

use treefall_disk::fault::{Fate, Keep, Survival};
use treefall_disk::{DiskKind, Event, Verb};

use super::{Adapter, Detail, Failure, Outcome, closing_steps};
use crate::diagnose::{Diagnosis, smallest};
use crate::engine::plan::Script;

/// The search ends after running this many steps.
const STEPS_BUDGET: usize = 20_000;
/// The most unsynced changes whose fates are listed.
const FATES_MAX: usize = 256;
/// On a milder disk, each crash is tried with each of this many changes lost, and with this many seeds.
const VARIANTS: usize = 16;
const VARIANTS_ON_REAL_FILES: usize = 4;

/// Runs a Plan, or returns `None` once the best so far will have to do.
pub type Run<'a, P> = &'a dyn Fn(&P, Detail) -> Option<Outcome>;

struct Doctor<'a, A: Adapter> {
    run: Run<'a, Script<A>>,
    target: &'a Failure,
    budget: Cell<usize>,
    variants: usize,
    /// Whether a failure counts that comes in the steps which close every run, and is none of the Plan's.
    may_close: bool,
}

/// If `script` as it is does not fail on the mildest disk, a variant that does is returned too.
pub fn diagnose<A: Adapter>(
    adapter: &A,
    script: &Script<A>,
    target: &Failure,
    run: Run<'_, Script<A>>,
) -> Option<(Diagnosis, Option<Script<A>>)> {
    let budget = Cell::new(STEPS_BUDGET.max(4 * script.steps.len()));
    let mut doctor = Doctor {
        run,
        target,
        budget,
        variants: match adapter.profile().access.is_real() {
            true => VARIANTS_ON_REAL_FILES,
            false => VARIANTS,
        },
        may_close: false,
    };
    let mut whole = script.clone();
    whole.steps.extend(closing_steps(adapter.profile()));
    if !(target.closing && doctor.fails(&whole)) {
        (whole, doctor.may_close) = (script.clone(), target.closing);
    }
    let mut milder = script.disk.and_milder().filter(|&disk| disk < script.disk);
    let mildest = milder.find_map(|disk| doctor.on_disk(&whole, disk));
    let mut least = mildest.unwrap_or_else(|| whole.clone());
    let variant = (least.steps != whole.steps).then(|| {
        let on_own_disk = Script {
            disk: script.disk,
            ..least.clone()
        };
        if doctor.fails(&on_own_disk) {
            on_own_disk
        } else {
            least.clone()
        }
    });
    let losses = (0..least.keeps().len()).rev();
    let losses = Vec::from_iter(losses.filter_map(|nth| doctor.lose_least(&mut least, nth)));
    let events = run(&least, Detail::Trace)?.record.timeline;
    let trigger = losses
        .last()
        .and_then(|loss| doctor.trigger(&least, loss, &events));
    Some((Diagnosis::new(least.disk, events, trigger), variant))
}

/// The fates that a crash, or a failed sync, has to deal.
struct Loss {
    /// Its place among [`Script::keeps`].
    nth: usize,
    fates: Vec<Fate>,
}

fn with_keep<A: Adapter>(
    script: &Script<A>,
    nth: usize,
    keep: Keep,
    seed: Option<u32>,
) -> Script<A> {
    let mut script = script.clone();
    if let Some((old_keep, old_seed)) = script.keeps().into_iter().nth(nth) {
        (*old_keep, *old_seed) = (keep, seed.unwrap_or(*old_seed));
    }
    script
}

impl<A: Adapter> Doctor<'_, A> {
    fn outcome(&self, script: &Script<A>, detail: Detail) -> Option<Outcome> {
        self.budget
            .set(self.budget.get().checked_sub(script.steps.len() + 5)?);
        let outcome = (self.run)(script, detail)?;
        let failure = outcome.failure.as_ref()?;
        let is_same = failure.is_same_as(self.target) && (self.may_close || !failure.closing);
        is_same.then_some(outcome)
    }

    fn fails(&self, script: &Script<A>) -> bool {
        self.outcome(script, Detail::Brief).is_some()
    }

    /// `script`, or one that differs in what a crash keeps, if it fails on `disk`.
    fn on_disk(&self, script: &Script<A>, disk: DiskKind) -> Option<Script<A>> {
        let mut script = Script {
            disk,
            ..script.clone()
        };
        if self.fails(&script) {
            return Some(script);
        } else if disk == DiskKind::Kill {
            return None;
        }
        let listed = |kept: usize, fate, rest: usize| {
            let fates = [vec![Fate::Kept; kept], vec![fate], vec![Fate::Kept; rest]].concat();
            (Keep::Listed(fates), None)
        };
        let alone = (0..self.variants).flat_map(|kept| {
            let fates = [Fate::Lost, Fate::Torn].into_iter();
            fates.flat_map(move |fate| [0, 2, VARIANTS].map(|rest| listed(kept, fate, rest)))
        });
        let drawn = (0..self.variants as u32).map(|seed| (Keep::Random, Some(seed)));
        let count = script.keeps().len();
        let mut keeps = [(Keep::None, None)].into_iter().chain(alone).chain(drawn);
        keeps.find_map(|(keep, seed)| {
            let mut variants = (0..count)
                .rev()
                .map(|nth| with_keep(&script, nth, keep.clone(), seed));
            variants.find(|variant| self.fails(variant))
        })
    }

    /// Has the `nth` crash keep all that it can. Returns what it does if that is not everything.
    fn lose_least(&self, script: &mut Script<A>, nth: usize) -> Option<Loss> {
        let (keep, &mut seed) = script.keeps().into_iter().nth(nth)?;
        let survival = Survival {
            keep: keep.clone(),
            seed,
            ..Survival::default()
        };
        let spared = with_keep(script, nth, Keep::All, None);
        if self.fails(&spared) {
            *script = spared;
            return None;
        }
        let settled = self
            .outcome(script, Detail::Brief)
            .map_or(0, |it| it.record.settled);
        let count = FATES_MAX.min(settled as usize + 1);
        let fates = |lost: &[usize]| {
            let fate = |at| {
                if lost.contains(&at) {
                    survival.fate(at)
                } else {
                    Fate::Kept
                }
            };
            Vec::from_iter((0..count).map(fate))
        };
        let listed = |fates| with_keep(script, nth, Keep::Listed(fates), None);
        let lost = Vec::from_iter((0..count).filter(|&at| survival.fate(at) != Fate::Kept));
        let fates = fates(&smallest(lost, |lost| self.fails(&listed(fates(lost)))));
        let least = listed(fates.clone());
        if self.fails(&least) {
            *script = least;
        }
        Some(Loss { nth, fates })
    }

    /// What makes the loss matter: a failed sync, a later change that survives, or an acknowledgement.
    fn trigger(&self, script: &Script<A>, loss: &Loss, events: &[Event]) -> Option<Event> {
        let until_crash = |events: &[Event]| {
            let after = events.iter().skip_while(|it| !it.is_lost());
            Vec::from_iter(after.take_while(|it| it.call != Verb::Crash).cloned())
        };
        let events = until_crash(events);
        let (first, later) = events.split_first()?;
        let drops_it = |it: &&Event| {
            it.call == Verb::FailedSync && (it.file == first.file || first.call.changes_names())
        };
        if let Some(sync) = later.iter().find(drops_it) {
            return Some(sync.clone());
        }
        let lost_until = loss.fates.iter().rposition(|&fate| fate != Fate::Kept)? + 1;
        let shortest = (lost_until..=loss.fates.len()).find_map(|length| {
            let keep = Keep::Listed(loss.fates[..length].to_vec());
            self.outcome(&with_keep(script, loss.nth, keep, None), Detail::Trace)
        });
        let survivors = until_crash(&shortest.map(|it| it.record.timeline).unwrap_or_default());
        let survivor = survivors
            .into_iter()
            .rfind(|it| it.fate == Some(Fate::Kept));
        let commit = later
            .iter()
            .find(|it| it.call == Verb::Return && it.path == "commit");
        let durable = later
            .iter()
            .rfind(|it| it.call.is_change() && it.fate.is_none());
        let other = later
            .iter()
            .find(|it| it.call == Verb::Return && first.fate != Some(Fate::Torn));
        survivor.or(commit.or(durable).or(other).cloned())
    }
}
