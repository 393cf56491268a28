//! The main job, `run` and `plan`: the commands that start from seeds.

use std::io::Read;
use std::time::{Duration, Instant};

use treefall_core::engine::campaign::{self, Config, Notice};
use treefall_core::engine::plan::limits::FILE_BYTES_MAX;
use treefall_core::report::{Finding, ShardOf, counted};
use treefall_core::{Plan, PlantedBug, Subject, engine};
use treefall_disk::error::unknown;
use treefall_disk::{DiskKind, Error};
use treefall_record::os::{catch_interrupts, is_interrupted};

use super::args::{Output, PrintPlan, Run};
use super::output::{Kind, Reporter};
use super::{Exit, command_line, files, progress_bar, say, warn};

/// The main job gives each subject its default seeds, or as many as fit in this time.
const MAIN_JOB_TIME: Duration = Duration::from_secs(4);
const MAIN_JOB_FAULT_SEEDS: u64 = 50;

pub(super) fn main_job(
    subjects: &[Subject],
    disk: Option<DiskKind>,
    output: &Output,
) -> Result<Exit, Error> {
    let mut reporter = Reporter::new(output, &[])?;
    reporter.lists_plans = output.verbose;
    catch_interrupts();
    let config = Config {
        time: Some(MAIN_JOB_TIME),
        disk: disk.unwrap_or_default(),
        ..Config::default()
    }
    .isolated(subjects);
    reporter.summary.shards.push(shard_of(&config, None));
    let scenarios = crate::scenarios::scenarios(subjects);
    for (name, plan) in &scenarios {
        let (plan, seeds) = (plan.on_disk(config.disk), 0..MAIN_JOB_FAULT_SEEDS);
        files::replay_built_in(name, &plan, seeds, &config, &mut reporter);
    }
    if !scenarios.is_empty() {
        let plans = &reporter.summary.plans;
        let passed = plans.iter().filter(|it| it.passed).count();
        let runs = plans.iter().map(|it| it.faulted_runs).sum();
        reporter.say(format_args!(
            "scenarios: {passed} of {} passed, as written and in {} with faults added\n",
            plans.len(),
            counted(runs, "run")
        ));
    }
    subjects
        .iter()
        .for_each(|subject| campaign(subject, &config, &mut reporter));
    reporter.finish(Kind::Campaign)
}

pub(super) fn run(subjects: &[Subject], args: &Run) -> Result<Exit, Error> {
    let chosen = choose(subjects, args)?;
    let defaults = Config::default();
    let endless = args.time.map(|_| 0..u64::MAX);
    let one = args.seed.map(|seed| seed..seed + 1);
    let seeds = one.or(args.seeds.clone()).or(endless);
    let config = Config {
        seeds: seeds.unwrap_or(defaults.seeds),
        shard: args.shard.unwrap_or_default(),
        steps: args.steps,
        time: args.time.map(|time| time / chosen.len() as u32),
        jobs: args.jobs.unwrap_or(defaults.jobs),
        keep_going: args.keep_going,
        disk: args.disk.disk.unwrap_or_default(),
        ..Config::default()
    };
    catch_interrupts();
    let mut reporter = Reporter::new(&args.output, &[])?;
    let mut config = args.watch.applied(config, subjects);
    let shard = shard_of(&config, args.plant.clone());
    reporter.summary.shards.push(shard);
    if config.seed_count() == 0 {
        warn(format_args!(
            "warning: shard {} has none of the seeds",
            config.shard
        ));
    }
    for (subject, plant) in chosen {
        if args.keep_going || reporter.summary.failures.is_empty() {
            config.plant = plant;
            campaign(subject, &config, &mut reporter);
        }
    }
    reporter.finish(Kind::Campaign)
}

fn shard_of(config: &Config, plant: Option<String>) -> ShardOf {
    ShardOf {
        shard: config.shard,
        seeds: config.seeds.clone(),
        steps: config.steps,
        plant,
        disk: config.disk,
    }
}

fn choose<'a>(
    subjects: &'a [Subject],
    args: &Run,
) -> Result<Vec<(&'a Subject, Option<PlantedBug>)>, Error> {
    let mut chosen: Vec<&Subject> = Vec::new();
    for name in &args.subject {
        let subject = engine::find(subjects, name).map_err(Error::new)?;
        if chosen.iter().all(|known| known.name() != subject.name()) {
            chosen.push(subject);
        }
    }
    match &args.plant {
        _ if !chosen.is_empty() => {}
        Some(bug) => {
            let bugs = super::list::bugs(subjects);
            let owner = bugs.iter().find(|(_, known)| known.name == bug);
            let names = bugs.iter().map(|(_, bug)| bug.name);
            let (owner, _) = owner.ok_or_else(|| Error::new(unknown("bug", bug, names)))?;
            chosen.push(owner);
        }
        None => chosen.extend(subjects),
    }
    let with_bug = |subject: &'a Subject| {
        let bug = args.plant.as_ref().map(|bug| subject.profile().bug(bug));
        Ok((subject, bug.transpose().map_err(Error::new)?))
    };
    chosen.into_iter().map(with_bug).collect()
}

fn campaign(subject: &Subject, config: &Config, reporter: &mut Reporter<'_>) {
    if is_interrupted() {
        return;
    }
    let mut flags = String::new();
    flags.extend(config.steps.map(|steps| format!(" --steps {steps}")));
    flags.extend(config.plant.map(|bug| format!(" --plant {}", bug.name)));
    flags.extend((config.disk != DiskKind::default()).then(|| format!(" --disk {}", config.disk)));
    flags.extend(config.check_determinism.then_some(" --check-determinism"));
    let mut words = subject.profile().access.flags();
    if words.is_empty() {
        words = vec!["--subject".as_ref(), subject.name().as_ref()];
    }
    words.insert(0, "run".as_ref());
    let command = [command_line(words) + " --seed ", flags];
    let bar = progress_bar(subject.name());
    let start = Instant::now();
    let name = |finding: &Finding| finding.seed().unwrap_or_default().to_string();
    let notify = |notice: Notice<'_>| match notice {
        Notice::Failed(finding) => bar.suspend(|| reporter.announce(finding, &name(finding))),
        Notice::Shrunk(finding) => reporter.write_plan(&mut finding.clone(), &name(finding)),
        Notice::Progress(_) if bar.is_hidden() => {}
        Notice::Progress(totals) => {
            let by_time = config
                .time
                .map_or(0.0, |time| start.elapsed().div_duration_f64(time));
            let done = by_time.max(totals.seeds as f64 / config.seed_count() as f64);
            bar.set_position((done * 1000.0) as u64);
            bar.set_message(format!(
                "{}, {}",
                counted(totals.seeds, "seed"),
                counted(totals.steps, "step")
            ));
        }
    };
    let (summary, findings) = campaign::run(subject, config, &command, notify);
    bar.finish_and_clear();
    reporter.say_subject(&summary);
    reporter.summary.add_subject(summary);
    for finding in findings {
        let name = name(&finding);
        reporter.save(finding, &name);
    }
}

pub(super) fn print_plan(subjects: &[Subject], args: &PrintPlan) -> Result<Exit, Error> {
    let disk = args.disk.disk.unwrap_or_default();
    if let Some(path) = &args.from_fuzz {
        let mut input = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut input))
            .map_err(|error| Error::io("read", path, error))?;
        let empty = || Error::new("an empty input stands for no Plan").in_file(path);
        say(Plan::from_fuzz(&input, subjects)
            .ok_or_else(empty)?
            .on_disk(disk));
        return Ok(Exit::Held);
    }
    let name = args.subject.as_deref().unwrap_or(subjects[0].name());
    let config = Config {
        steps: args.steps,
        disk,
        ..Config::default()
    };
    let subject = engine::find(subjects, name).map_err(Error::new)?;
    say(config.plan(subject, args.seed.unwrap_or_default()));
    Ok(Exit::Held)
}
