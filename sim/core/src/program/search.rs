//! One search, from its setup to its findings.

use std::collections::HashMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use treefall_disk::model::DiskState;
use treefall_disk::{DiskKind, Error, Event, Text, Verb};
use treefall_record::scratch::{Scratch, StateFolder};

use super::causes::{Cause, Causes, Stage};
use super::confirm::Confirmer;
use super::errors::Errors;
use super::examine::{Examiner, budget_for_repairs};
use super::explore::explore;
use super::prepare::{copy_of, describe, run};
use super::recovery::recoveries;
use super::trial::{Trial, trial};
use super::{Search, kept};
use crate::report::{Finding, Flaky, OutputFolder, Reach, Reproduction, Searched};
use crate::search::{History, SearchBudget};

const BUDGET_DEFAULT: u64 = 1000;
/// With a call failing, a run may take this many times as long, besides the time that a check may.
const SLOWDOWN_MAX: u32 = 10;
const CHECKS_CLASH: &str = "The check is flaky beside other copies of itself, as when each wants the same port, \
    so the states were checked again, one at a time.";

/// `progress` is told how many states have been checked, and what part of the search that is.
pub fn search(
    search: &Search,
    output: &mut OutputFolder,
    progress: &(dyn Fn(u64, f64) + Sync),
) -> Result<(Searched, Vec<Finding>), Error> {
    let (recipe, began) = (&search.recipe, Instant::now());
    if recipe.recovery && recipe.check.is_none() {
        return Err(Error::new(
            "--recovery crashes the check, so it needs --check",
        ));
    }
    let origin = fs::canonicalize(&recipe.origin)
        .map_err(|error| Error::io("find", &recipe.origin, error))?;
    let copy = recipe.dir.as_deref().map_or_else(
        || Ok(DiskState::default().tree()),
        |dir| copy_of(dir, &output.earlier_results()),
    )?;
    let scratch = Scratch::new()?;
    let (start, mut recording, run_time) = run(recipe, copy, &scratch, &origin)?;
    let mut searched = describe(recipe, &recording);
    let history = History::of_program(&mut recording, recipe.disk, recipe.atomic_unit, None);
    let Trial {
        mut checker,
        is_pinned,
        mut counts,
        reads_output,
    } = trial(search, &history, (&scratch, origin), &searched)?;
    let is_print = |it: &&Event| it.call == Verb::Print;
    let (events, sound) = (&history.log.events, history.killed(history.end()));
    searched.output_came_last = reads_output
        && (events
            .iter()
            .find(is_print)
            .zip(events.iter().rfind(|it| it.call.is_change())))
        .is_some_and(|(print, change)| print.tick > change.tick);
    searched.notes.extend(is_pinned.then(|| {
        "The program stores its folder's path, so each state was checked there, one at a time."
            .to_owned()
    }));

    let budget = recipe
        .budget
        .unwrap_or(recipe.time.map_or(BUDGET_DEFAULT, |_| u64::MAX));
    let mut parts_left = 1 + u32::from(recipe.errors) + u32::from(recipe.recovery);
    let (planned, checked) = (
        budget as f64 * f64::from(parts_left) / search.shard.count as f64,
        AtomicU64::new(0),
    );
    let tick = || {
        let checked = checked.fetch_add(1, Relaxed) + 1;
        let by_time = recipe
            .time
            .map_or(0.0, |time| began.elapsed().div_duration_f64(time));
        progress(checked, by_time.max(checked as f64 / planned));
    };
    // Each part has the whole budget, and its share of the time that is left.
    let mut allowance = || {
        let share = recipe
            .time
            .map(|time| time.saturating_sub(began.elapsed()) / parts_left);
        parts_left -= 1;
        SearchBudget {
            states: budget,
            deadline: share.map(|share| Instant::now() + share),
            shard: search.shard,
            seed: recipe.seed,
        }
    };
    let (first, first_began) = (allowance(), Instant::now());
    let (explored, mut causes) = loop {
        let late = first.deadline.map(|it| Instant::now() + (it - first_began));
        let budget = SearchBudget {
            deadline: late,
            ..first
        };
        let (began, mut causes) = (Instant::now(), Causes::default());
        let explored = explore(
            &history,
            &checker,
            budget,
            (&HashMap::new(), u64::MAX),
            &tick,
        )?;
        let mut confirmer = Confirmer {
            checker: &checker,
            sound: &sound,
            counts,
        };
        let place = (Stage::Run, DiskKind::Kill);
        let examiner = Examiner::new(
            (&history, &recording.stacks),
            place,
            &mut confirmer,
            &mut causes,
        );
        searched.repaired = examiner.examine(&explored, Some(budget_for_repairs(budget, began)))?;
        let needs_to_be_alone = confirmer.needs_to_be_alone()?;
        counts = confirmer.counts;
        if !needs_to_be_alone {
            break (explored, causes);
        }
        searched.notes.push(CHECKS_CLASH.to_owned());
        checker.work_in([scratch.path().join("alone")]);
        counts = Flaky::default();
    };
    let mut confirmer = Confirmer {
        checker: &checker,
        sound: &sound,
        counts,
    };
    (searched.states, searched.reach) = (explored.checked.len() as u64, explored.reach);
    let mut add = |(states, reach): (u64, Reach)| {
        (searched.states, searched.reach) = (searched.states + states, searched.reach.min(reach));
        states
    };
    let errors = recipe.errors.then(|| {
        let patience = run_time * SLOWDOWN_MAX + recipe.check_timeout;
        let errors = Errors {
            recipe,
            checker: &checker,
            start: &start,
            patience,
            crashes: causes.all.is_empty(),
        };
        errors
            .explore(
                &recording.fallible,
                allowance(),
                (&mut confirmer, &mut causes),
                &tick,
            )
            .map(&mut add)
    });
    let errors = errors.transpose()?;
    let recovery = recipe.recovery.then(|| {
        recoveries(
            (&history, &explored),
            &mut confirmer,
            allowance(),
            &mut causes,
            &tick,
        )
    });
    searched.recovery_states = recovery.transpose()?.map(add);
    searched.error_states = errors;
    searched.exhaustive = searched.reach == Reach::Everything && search.shard.count == 1;
    searched.unexamined = causes.unexamined;
    searched.flaky = confirmer.is_flaky().then_some(confirmer.counts);

    let folder_in = |output: &OutputFolder| {
        let folder = output.path();
        search.kept.map_or(folder.to_owned(), |it| folder.join(it))
    };
    kept::clear(&folder_in(output), output)?;
    causes
        .all
        .sort_by_key(|cause| (cause.signature.stage, cause.diagnosis.disk));
    let finding = |cause: Cause| {
        output.claim()?;
        let (home, scratch) = (
            kept::free_home(&folder_in(output)),
            is_pinned.then_some(scratch.path()),
        );
        let kept = output.write_folder(&home, || {
            kept::keep(&home, &cause.crashed, &checker, scratch)
        })?;
        Ok(finding(cause, &searched.program, &kept))
    };
    let findings = causes
        .all
        .into_iter()
        .map(finding)
        .collect::<Result<_, Error>>()?;
    searched.seconds = began.elapsed().as_secs_f64();
    Ok((searched, findings))
}

fn finding(
    Cause {
        signature,
        diagnosis,
        failure,
        count,
        ..
    }: Cause,
    program: &str,
    kept: &StateFolder,
) -> Finding {
    let story = diagnosis.story.as_deref().unwrap_or_default();
    let cause = match signature.stage {
        Stage::Recovery => format!("in the check, after a first crash: {story}"),
        Stage::Run | Stage::Errors => story.to_owned(),
    };
    Finding {
        subject: program.to_owned(),
        check: failure.check,
        message: format!("{cause}\ncheck: {}", failure.text),
        cause,
        file: kept.home().to_owned(),
        count,
        replay: None,
        shown_by: Reproduction::State {
            output: failure.text,
        },
        diagnosis: Some(diagnosis),
        folder: Some(Text(kept.folder().as_os_str().as_bytes()).to_string()),
    }
}
