//! `replay`, `shrink` and `sweep`: the commands that start from Plan files.

use std::ops::Range;
use std::path::{Path, PathBuf};

use treefall_core::document::Document;
use treefall_core::engine::campaign::{self, Config};
use treefall_core::engine::plan::file;
use treefall_core::engine::run::sweep::{self, Swept};
use treefall_core::engine::{self, draw};
use treefall_core::report::{Case, Finding, Replayed, counted, grouped};
use treefall_core::{Failure, Plan, Subject};
use treefall_disk::Error;
use treefall_record::os::{catch_interrupts, is_interrupted};

use super::args::{PlanOptions, Replay, Shrink, Sweep};
use super::output::{Kind, Reporter};
use super::{Exit, warn};

/// A drawn Plan can have hundreds of faults that miss, so the rest are only counted.
const IDLE_FAULTS_NAMED: usize = 5;

pub(super) fn replay(subjects: &[Subject], args: &Replay) -> Result<Exit, Error> {
    let plans = load(&args.paths, &args.options, subjects)?;
    let inputs = Vec::from_iter(plans.iter().map(|(path, _)| &**path));
    let (config, mut reporter) = start(&args.options, subjects, &inputs)?;
    for (path, plan) in plans.iter().take_while(|_| !is_interrupted()) {
        let case = as_written(path, plan, &args.options, &config, &mut reporter);
        if case.failure.is_none() && !case.outcome.is_cut_short && case.outcome.trouble.is_none() {
            let idle = plan.idle_faults(&case.outcome);
            for (step, kind) in idle.iter().take(IDLE_FAULTS_NAMED) {
                warn(format_args!(
                    "warning: {}: a `{kind}` fault of step {} took no effect",
                    path.display(),
                    step + 1
                ));
            }
            if let more @ 1.. = idle.len().saturating_sub(IDLE_FAULTS_NAMED) {
                warn(format_args!(
                    "warning: {}: nor did {more} more",
                    path.display()
                ));
            }
        }
        if case.outcome.is_cut_short {
            let cause = "the engine died or hung after a simulated crash, so no later step ran";
            warn(format_args!("warning: {}: {cause}", path.display()));
        }
        if args.trace && args.options.output.json {
            warn(&case.outcome.trace);
        } else if args.trace {
            reporter.say(&case.outcome.trace);
        }
        let seeds = args.seeds.clone().unwrap_or_default();
        with_seeded_faults(path, case, seeds, &config, &mut reporter);
    }
    reporter.finish(Kind::Files)
}

/// Replays a scenario that has no file, and so must be saved if it fails. It adds to no totals.
pub(super) fn replay_built_in(
    name: &str,
    plan: &Plan,
    seeds: Range<u64>,
    config: &Config,
    reporter: &mut Reporter<'_>,
) {
    let (case, totals) = (config.replay(plan), reporter.summary.totals.clone());
    if case.failure.is_some() {
        reporter.save(Finding::new(case.clone(), None), &stem(name.as_ref()));
    }
    with_seeded_faults(name.as_ref(), case, seeds, config, reporter);
    reporter.summary.totals = totals;
}

pub(super) fn shrink(subjects: &[Subject], args: &Shrink) -> Result<Exit, Error> {
    let plan = load_one(&args.file, &args.options, subjects)?;
    let (config, mut reporter) = start(&args.options, subjects, &[&args.file])?;
    let case = config.replay(&plan);
    let Some(failure) = case.failure else {
        case.outcome
            .trouble
            .map_or(Ok(()), |why| Err(Error::new(why)))?;
        warn(format_args!(
            "{} passes, so there is nothing to shrink.",
            args.file.display()
        ));
        reporter.write_files(Kind::Files);
        return reporter.verdict();
    };
    let case = campaign::shrunk(&plan, &failure, &config);
    // Only the Plan goes to stdout, so that it can be redirected to a file.
    reporter.say(case.file_text());
    reporter.save(Finding::new(case, None), &(stem(&args.file) + "-shrunk"));
    for finding in &reporter.summary.failures {
        let (before, after) = (
            counted(plan.step_count() as u64, "step"),
            finding.plan().map_or(0, |it| it.steps),
        );
        warn(format_args!(
            "Shrunk from {before} to {after}: {}",
            finding.file.display()
        ));
    }
    reporter.write_files(Kind::Files);
    reporter.verdict()
}

pub(super) fn sweep(subjects: &[Subject], args: &Sweep) -> Result<Exit, Error> {
    let plans = load(&args.paths, &args.options, subjects)?;
    let inputs = Vec::from_iter(plans.iter().map(|(path, _)| &**path));
    let (config, mut reporter) = start(&args.options, subjects, &inputs)?;
    for (path, plan) in plans.iter().take_while(|_| !is_interrupted()) {
        let case = as_written(path, plan, &args.options, &config, &mut reporter);
        let once = Config {
            check_determinism: false,
            ..config.clone()
        };
        let run = |plan: &Plan, lists| once.run(plan, lists);
        let swept = match case.failure {
            None => sweep::sweep(plan, args.budget, &run, &is_interrupted),
            Some(_) => Swept::default(),
        };
        let tried = swept.single + swept.double;
        conclude(path, case, tried, swept.failure, &config, &mut reporter);
        let left = match swept.skipped {
            0 => String::new(),
            count => format!("; at least {} more were left untried", grouped(count)),
        };
        reporter.say(format_args!(
            "       {} tried: {} at its {}, {} with a second crash in recovery{left}\n",
            counted(tried, "crash state"),
            grouped(swept.single),
            counted(swept.calls, "call"),
            grouped(swept.double),
        ));
    }
    reporter.finish(Kind::Files)
}

/// Makes what runs the Plans and what reports on them. `inputs` are never written over.
fn start<'a>(
    options: &'a PlanOptions,
    subjects: &[Subject],
    inputs: &[&Path],
) -> Result<(Config, Reporter<'a>), Error> {
    let config = options.watch.applied(Config::without_seeds(), subjects);
    let reporter = Reporter::new(&options.output, inputs)?;
    catch_interrupts();
    Ok((config, reporter))
}

fn as_written(
    path: &Path,
    plan: &Plan,
    options: &PlanOptions,
    config: &Config,
    reporter: &mut Reporter<'_>,
) -> Case {
    let case = config.replay(plan);
    reporter
        .summary
        .totals
        .add_run(&plan.profile().name, 0, &case.outcome);
    if case.failure.is_some() {
        let mut flags = match &options.plant {
            Some(bug) => vec!["--plant", bug],
            None => Vec::from_iter(options.no_plant.then_some("--no-plant")),
        };
        if let Some(name) = &options.subject {
            flags.extend(["--subject", name]);
        }
        if let Some(disk) = options.disk {
            flags.extend(["--disk", disk.into()]);
        }
        let mut finding = Finding::new(case.clone(), None);
        // The evidence of the run that the Plan was saved from stays as it is.
        reporter.keep_evidence(&mut finding, &(stem(path) + "-replayed"));
        finding.file = path.to_owned();
        reporter.add(finding, &flags);
    }
    case
}

fn with_seeded_faults(
    path: &Path,
    case: Case,
    seeds: Range<u64>,
    config: &Config,
    reporter: &mut Reporter<'_>,
) {
    let (mut runs, mut failed) = (0, None);
    for seed in seeds.take_while(|_| case.failure.is_none() && !is_interrupted()) {
        let plan = draw::with_seeded_faults(&case.plan, seed);
        let outcome = config.run(&plan, None);
        runs += 1;
        (reporter.summary.totals).add_run(&plan.profile().name, seed, &outcome);
        failed = outcome.failure.map(|failure| (plan, failure));
        if failed.is_some() {
            break;
        }
    }
    conclude(path, case, runs, failed, config, reporter);
}

/// Records a Plan, with what the runs that added faults to it came to.
fn conclude(
    path: &Path,
    case: Case,
    faulted_runs: u64,
    failed: Option<(Plan, Failure)>,
    config: &Config,
    reporter: &mut Reporter<'_>,
) {
    if case.outcome.trouble.is_some() {
        return;
    }
    let replayed = Replayed {
        file: path.display().to_string(),
        title: case.plan.title().map(str::to_owned),
        subject: case.plan.profile().name.clone(),
        steps: case.plan.step_count(),
        faulted_runs,
        passed: case.failure.is_none() && failed.is_none(),
        case: Some(case),
    };
    if reporter.lists_plans || !replayed.passed {
        reporter.say(&replayed);
    }
    reporter.summary.plans.push(replayed);
    if let Some((plan, failure)) = failed {
        let name = stem(path) + "-faulted";
        let unshrunk = campaign::unshrunk(&plan, &failure);
        reporter.announce(&Finding::new(unshrunk, None), &name);
        let shrunk = campaign::shrunk(&plan, &failure, config);
        reporter.save(Finding::new(shrunk, None), &name);
    }
}

/// Reads every file before any runs, so that bad input is refused at once.
fn load(
    paths: &[PathBuf],
    options: &PlanOptions,
    subjects: &[Subject],
) -> Result<Vec<(PathBuf, Plan)>, Error> {
    let mut plans = Vec::new();
    for path in paths {
        let mut files = file::find(path)?;
        if files.is_empty() {
            return Err(Error::new("this folder holds no .toml file").in_file(path));
        }
        // Only `crash` runs commands, so recipes that lie among Plans are passed over.
        if path.is_dir() && !files.iter().all(|file| is_recipe(file)) {
            files.retain(|file| !is_recipe(file));
        }
        for file in files {
            let plan = load_one(&file, options, subjects)?;
            plans.push((file, plan));
        }
    }
    Ok(plans)
}

fn is_recipe(path: &Path) -> bool {
    file::read(path).is_ok_and(|text| Document::parse(&text).is_ok_and(|it| it.is_recipe()))
}

fn load_one(path: &Path, options: &PlanOptions, subjects: &[Subject]) -> Result<Plan, Error> {
    let mut plan = match (&options.subject, &options.driver.driver) {
        (Some(name), _) => Plan::load_for(path, engine::find(subjects, name).map_err(Error::new)?)?,
        (None, Some(_)) => Plan::load_for(path, &subjects[0])?,
        (None, None) => Plan::load(path, subjects)?,
    };
    if let Some(disk) = options.disk {
        plan = plan.on_disk(disk);
    }
    let bug = options.plant.as_ref().map(|bug| plan.profile().bug(bug));
    match bug
        .transpose()
        .map_err(|cause| Error::new(cause).in_file(path))?
    {
        None if !options.no_plant => Ok(plan),
        bug => Ok(plan.planted(bug)),
    }
}

fn stem(path: &Path) -> String {
    path.file_stem()
        .unwrap_or_default()
        .to_string_lossy()
        .into_owned()
}
