//! What a campaign is asked to do.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::Duration;

use treefall_disk::DiskKind;

use super::executor::{Executor, Seeded, Stderr, Work};
use super::findings::diagnosed;
use super::retry::{self, Retry};
use crate::engine::plan::limits::STEPS_MAX;
use crate::engine::run::PATIENCE_DEFAULT;
use crate::engine::run::sweep::Stretch;
use crate::engine::shrink::Effort;
use crate::report::{Case, Shard};
use crate::{Detail, Outcome, Plan, PlantedBug, Subject, Task};

pub(crate) const SEEDS_DEFAULT: u64 = 1000;
const JOBS_MAX: usize = 1024;

#[derive(Clone, Debug)]
pub struct Config {
    pub seeds: Range<u64>,
    pub shard: Shard,
    /// The length of each Plan, instead of the one that its seed draws.
    pub steps: Option<usize>,
    /// No seed begins after this long.
    pub time: Option<Duration>,
    pub jobs: usize,
    pub plant: Option<PlantedBug>,
    pub disk: DiskKind,
    pub keep_going: bool,
    pub check_determinism: bool,
    /// How long one step may take before it is called a hang.
    pub patience: Duration,
    pub effort: Effort,
    pub executor: Executor,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seeds: 0..SEEDS_DEFAULT,
            shard: Shard::default(),
            steps: None,
            time: None,
            jobs: std::thread::available_parallelism().map_or(1, NonZeroUsize::get),
            plant: None,
            disk: DiskKind::default(),
            keep_going: false,
            check_determinism: false,
            patience: PATIENCE_DEFAULT,
            effort: Effort::default(),
            executor: Executor::default(),
        }
    }
}

impl Config {
    /// With a process for each worker and one for shrinking, if the system has them to give.
    pub fn isolated(self, subjects: &[Subject]) -> Self {
        let executor = Executor::processes(subjects, self.worker_count() + 1).unwrap_or_default();
        Self { executor, ..self }
    }

    /// For Plans from files, which run one at a time.
    pub fn without_seeds() -> Self {
        Self {
            seeds: 0..0,
            ..Self::default()
        }
    }

    /// Runs `plan` with a trace. On real files it runs several times, and fails if any of them does.
    pub fn replay(&self, plan: &Plan) -> Case {
        let run = || self.perform(Work::Plan(plan.clone()), Detail::Trace, None);
        let (mut outcome, replays) = retry::replay(plan, None, run);
        let mut case = Case {
            replays,
            ..Case::new(plan.clone(), outcome.failure.take(), outcome)
        };
        let diagnosed = (case.failure.as_ref())
            .and_then(|it| diagnosed(plan, it, &Retry::after(replays), self));
        case.diagnosis = diagnosed.map(|it| it.diagnosis);
        case
    }

    /// Runs `plan` with no trace. `lists` is for a sweep.
    pub fn run(&self, plan: &Plan, lists: Option<Stretch>) -> Outcome {
        self.perform(Work::Plan(plan.clone()), Detail::Brief, lists)
    }

    pub(super) fn run_seed(&self, subject: &Subject, seed: u64) -> Outcome {
        let work = Work::Seed(subject.clone(), self.seeded(seed));
        self.perform(work, Detail::Brief, None)
    }

    fn perform(&self, work: Work, detail: Detail, lists: Option<Stretch>) -> Outcome {
        let task = Task {
            twice: self.check_determinism,
            patience: self.patience,
            wants_evidence: true,
            lists,
            ..detail.into()
        };
        self.executor.run(work, task, Stderr::Shown)
    }

    /// This shard's seed at `turn`, counting from 0.
    pub(super) fn seed(&self, turn: u64) -> Option<u64> {
        let Shard { index, count } = self.shard;
        let offset = turn.checked_mul(count)?.checked_add(index - 1)?;
        self.seeds
            .start
            .checked_add(offset)
            .filter(|seed| *seed < self.seeds.end)
    }

    pub fn seed_count(&self) -> u64 {
        let Shard { index, count } = self.shard;
        (self.seeds.end.saturating_sub(self.seeds.start))
            .saturating_sub(index - 1)
            .div_ceil(count)
    }

    /// How many seeds run at once.
    pub(crate) fn worker_count(&self) -> usize {
        self.jobs
            .min(self.seed_count().try_into().unwrap_or(usize::MAX))
    }

    pub fn plan(&self, subject: &Subject, seed: u64) -> Plan {
        self.seeded(seed).plan(subject)
    }

    fn seeded(&self, seed: u64) -> Seeded {
        Seeded {
            seed,
            steps: self.steps,
            plant: self.plant.map(|bug| bug.name.to_owned()),
            disk: self.disk,
        }
    }
}

/// `A..B`, `A..=B`, `A..`, or a count of seeds from 0.
pub fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |digits: &str| {
        let refusal = |_| format!("expected A..B, as in 0..1000; `{digits}` is not a seed");
        digits
            .trim()
            .replace('_', "")
            .parse::<u64>()
            .map_err(refusal)
    };
    let seeds = match text.split_once("..") {
        None => 0..number(text)?,
        Some((start, "")) => number(start)?..u64::MAX,
        Some((start, end)) => match end.strip_prefix('=') {
            Some(last) => number(start)?..number(last)?.saturating_add(1),
            None => number(start)?..number(end)?,
        },
    };
    if seeds.is_empty() {
        return Err("that holds no seed: A..B runs from A up to, but not including, B".to_owned());
    }
    Ok(seeds)
}

pub fn parse_seed(text: &str) -> Result<u64, String> {
    let seed = text.parse().ok().filter(|&seed| seed < u64::MAX);
    seed.ok_or_else(|| format!("expected a number from 0 to {}", u64::MAX - 1))
}

pub fn parse_steps(text: &str) -> Result<usize, String> {
    up_to(STEPS_MAX, text)
}

pub fn parse_jobs(text: &str) -> Result<usize, String> {
    up_to(JOBS_MAX, text)
}

fn up_to(max: usize, text: &str) -> Result<usize, String> {
    let number = text
        .parse()
        .ok()
        .filter(|number| (1..=max).contains(number));
    number.ok_or_else(|| format!("expected a number from 1 to {max}"))
}
