//! Diagnoses a run that has failed, by opening other crash states of that run's own history.
//!
//! To open a state is to put it on the disk, take the oracle back to that moment, recover, and run the
//! steps that followed the crash. The steps before the crash never run again.

use std::time::{Duration, Instant};

use treefall_disk::fault::{Effect, Keep};
use treefall_disk::model::{CrashState, DiskState, Operation};
use treefall_disk::{DiskKind, Error, Event, Verb};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::erased::Checkpoint;
use super::runner::{Origin, Runner};
use super::{Diagnosed, Failure, heartbeat};
use crate::diagnose::{Diagnoser, Diagnosis, Likeness, Untried, in_words, repaired};
use crate::engine::plan::{Action, MapOp, Plan, Step};
use crate::engine::shrink::Effort;
use crate::search::{CheckFailure, Crash, History, Judge, Verdict};

/// The most states that are opened for one crash.
const STATES_MAX: usize = 600;
/// On real files a diagnosis takes as long as this many runs, or this long if that is more.
const REAL_RUNS: u32 = 15;
const REAL_TIME_MIN: Duration = Duration::from_secs(15);

/// The moments that a run can go back to, from the start of its disk's log to the crash that ends that.
#[derive(Default)]
pub(super) struct Checkpoints {
    /// Each with the length that the log had.
    all: Vec<(usize, Checkpoint)>,
    /// Of the last: its step, the attempt at recovery that came next, and the disk's capacity.
    step: usize,
    next_attempt: u8,
    capacity: Option<u64>,
}

impl Runner<'_> {
    pub(super) fn on_disk<T: Default>(&self, act: impl FnMut(&mut DiskState) -> T) -> T {
        let disk = self.session.medium().as_disk();
        disk.map(|disk| disk.with(act)).unwrap_or_default()
    }

    /// Makes all that is on the disk durable. A diagnosis looks no further back than this.
    pub(super) fn begin_history(&mut self) {
        match self.task.keeps_history() {
            true => self.on_disk(DiskState::begin_log),
            false => self.on_disk(|disk| disk.apply(&Operation::SyncEverything)),
        }
        (self.checkpoints, self.phase_ends) = Default::default();
        self.checkpoint(0);
    }

    pub(super) fn checkpoint(&mut self, next_attempt: u16) {
        let now = self.on_disk(|disk| Some((disk.open_log()?.operations.len(), disk.capacity)));
        if let Some((length, capacity)) = now.filter(|_| self.task.diagnoses.is_some()) {
            let it = &mut self.checkpoints;
            it.all.push((length, self.session.checkpoint()));
            (it.step, it.capacity) = (self.index, capacity);
            it.next_attempt = next_attempt.try_into().unwrap_or(u8::MAX);
        }
    }

    /// The return of a commit goes into the history, and so does that of any step that has used the disk.
    pub(super) fn note_end_of(&mut self, step: &Step, has_returned: bool) {
        let commits = step.action == Action::Map(MapOp::Commit {});
        self.on_disk(|disk| {
            let last = disk
                .open_log()
                .and_then(|log| Some(log.events.last()?.call));
            if has_returned && last.is_some_and(|last| commits || last != Verb::Return) {
                disk.mark(Verb::Return, &step.op_name());
            }
        });
        self.note_phase_end(None);
        self.checkpoint(0);
    }

    /// `None` if there is no disk, or if the state that the crash left does not fail a second time.
    pub(super) fn diagnose(
        &mut self,
        plan: &Plan,
        target: &Failure,
        effort: Effort,
        cost: Duration,
    ) -> Option<Diagnosed> {
        // Only real files have a deadline, since all else must replay exactly.
        let time = effort.time(REAL_RUNS, cost, REAL_TIME_MIN);
        let deadline = self.profile.access.is_real().then(|| Instant::now() + time);
        let (mut steps, mut keeps, mut found) = (plan.steps.clone(), Vec::new(), None::<Diagnosis>);
        (self.outcome.pins.iter()).for_each(|pin| pin.apply(&mut steps));
        self.task.closes = target.closing;
        // Each turn is for one crash. An earlier crash mostly sets the stage, so the last that has to
        // lose anything is the one that is told of.
        while let Some(mut log) = self.on_disk(DiskState::take_log) {
            let Some(loss) = log.loss.take() else {
                found = found.or(Some(Diagnosis::new(
                    plan.disk.and_milder().collect(),
                    log.events,
                    None,
                )));
                break;
            };
            let history = History::of_run(log, plan.disk, self.on_disk(|it| it.atomic_unit));
            let checkpoints = std::mem::take(&mut self.checkpoints);
            let opener = Opener {
                runner: self,
                history: &history,
                checkpoints: &checkpoints,
                steps: &steps,
                target,
                deadline,
            };
            let mut diagnoser = Diagnoser::new(&history, opener, effort.times(STATES_MAX));
            let crash = Crash {
                point: history.end(),
                disk: plan.disk,
                loss,
            };
            let Some((diagnosis, crash)) = explain(&mut diagnoser, crash) else {
                break;
            };
            let is_kill = crash.disk == DiskKind::Kill;
            if !is_kill {
                let keep = if crash.loss.0.is_empty() {
                    Keep::All
                } else {
                    history.keep_for(&crash)
                };
                keeps.push((checkpoints.step, checkpoints.next_attempt, keep));
            }
            found = Some(match found {
                Some(earlier) => earlier.followed_by(diagnosis),
                None => diagnosis,
            });
            // Opening the state once more leaves the log of all that follows the crash.
            if is_kill || !diagnoser.judge.fails(&crash, true) {
                break;
            }
        }
        found.map(|diagnosis| Diagnosed { diagnosis, keeps })
    }
}

/// Also returns the crash, at the same point, that has the least loss on the first disk that shows it.
fn explain(
    diagnoser: &mut Diagnoser<'_, Opener<'_, '_>>,
    crash: Crash,
) -> Option<(Diagnosis, Crash)> {
    let (history, kill) = (diagnoser.history, Crash::kill(crash.point));
    let lossless = Crash {
        disk: crash.disk,
        ..kill.clone()
    };
    let mut failing = [&kill, &lossless, &crash]
        .into_iter()
        .find(|it| diagnoser.fails(it))?
        .clone();
    if failing.disk == DiskKind::Posix {
        let mut real = [DiskKind::Ext4, DiskKind::Xfs, DiskKind::Btrfs].into_iter();
        let real = real.find_map(|disk| diagnoser.on_disk(&failing, disk, Likeness::AnyLoss));
        failing = real.unwrap_or(failing);
    }
    let mut lacks_disks =
        std::mem::take(&mut diagnoser.has_run_out) && failing.disk != DiskKind::Ext4;
    let failing = diagnoser.lose_least(failing);
    // With nothing lost the fault is in the recovery, and no call before the crash is to blame.
    let earliest = match failing.loss.0.is_empty() {
        true => failing.clone(),
        false => diagnoser.least(failing.clone()),
    };
    let (events, trigger) = diagnoser.events(&earliest);
    let is_least = !std::mem::take(&mut diagnoser.has_run_out);
    // A shrunk Plan may have no older data for a renaming to put at risk, and a longer one has.
    let lost = events
        .iter()
        .find(|it| it.is_lost() && !it.call.changes_names());
    let is_renaming = |it: &&Event| {
        lost.is_some_and(|lost| {
            (it.call, it.file) == (Verb::Rename, lost.file) && it.tick > lost.tick
        })
    };
    let before = trigger
        .as_ref()
        .map(|it| events.iter().find(is_renaming).unwrap_or(it).tick);
    let sync = before
        .filter(|_| is_least)
        .and_then(|it| diagnoser.sync_for(&earliest, it, &[]));
    // At the Plan's own crash, so that a replay bears the list out.
    let disks = diagnoser.on_each_disk(&failing, failing.point);
    lacks_disks |= diagnoser.has_run_out;
    let disks = disks.iter().map(|it| it.disk).collect();
    let mut diagnosis = Diagnosis::new(
        disks,
        events,
        trigger.filter(|_| !earliest.loss.0.is_empty()),
    );
    diagnosis
        .untried
        .extend(lacks_disks.then_some(Untried::MilderDisks));
    if !is_least {
        // More may be lost than has to be, so these could blame the wrong call.
        (diagnosis.trigger, diagnosis.story, diagnosis.fix) = Default::default();
        diagnosis.untried.push(Untried::SmallerLosses);
    } else if let (Some(sync), None) = (sync, &diagnosis.fix) {
        diagnosis.fix = in_words(history, sync, &repaired(history, &[sync]).1[0], None);
        diagnosis.fix_verified = diagnosis.fix.is_some();
    }
    Some((diagnosis, failing))
}

/// Judges a crash state by whether the run, taken up from there, fails as it did.
struct Opener<'a, 'r> {
    runner: &'a mut Runner<'r>,
    history: &'a History,
    checkpoints: &'a Checkpoints,
    steps: &'a [Step],
    target: &'a Failure,
    deadline: Option<Instant>,
}

impl Opener<'_, '_> {
    /// The index of the last checkpoint before `crash`.
    fn checkpoint_before(&self, crash: &Crash) -> usize {
        let all = &self.checkpoints.all;
        all.partition_point(|(length, _)| *length <= crash.point.0) - 1
    }

    fn fails(&mut self, crash: &Crash, begins_log: bool) -> bool {
        let Checkpoints {
            all,
            step,
            next_attempt,
            capacity,
        } = self.checkpoints;
        let (before, runner) = (self.checkpoint_before(crash), &mut *self.runner);
        let crashed = self.history.disk_after(crash);

        heartbeat::beat(*step);
        runner.injector.end_lasting_faults();
        runner.injector.effect(Effect::Crash);
        runner.abandon_engine();
        runner.session.medium().as_disk().inspect(|disk| {
            disk.reboot(&mut |disk| {
                disk.replace_with(crashed.clone());
                disk.capacity = *capacity;
            });
        });
        runner.session.rewind(
            &all[before].1,
            &all.get(before + 1).unwrap_or(&all[before]).1,
        );
        runner.index = *step;
        if begins_log {
            runner.begin_history();
        }

        let faults = self.steps.get(*step).map_or(&[][..], |it| &it.faults);
        let opened = runner.recover(faults, *next_attempt, None);
        let failure = match opened.and_then(|()| runner.check(Origin::Plan, faults)) {
            Err(violation) => Some(Failure::at(*step, violation)),
            Ok(_) => {
                runner.index += 1;
                (self.steps.get(step + 1..)).and_then(|rest| runner.run(rest).err())
            }
        };
        failure.is_some_and(|it| it.is_same_as(self.target))
    }
}

impl Judge for Opener<'_, '_> {
    fn digest(&self, crash: &Crash, state: &CrashState) -> u128 {
        let circumstances =
            (self.checkpoint_before(crash) as u64) << 1 | u64::from(crash.disk == DiskKind::Kill);
        xxh3_128_with_seed(&state.digest(false).to_le_bytes(), circumstances)
    }

    fn check(&mut self, crash: &Crash, _: &CrashState) -> Result<Verdict, Error> {
        let is_late = self.deadline.is_some_and(|it| Instant::now() >= it);
        let (check, text) = (self.target.violation.check, String::new());
        Ok(match crash {
            _ if is_late || heartbeat::is_interrupted() => Verdict::Interrupted,
            crash if self.fails(crash, false) => Verdict::Failed(CheckFailure { check, text }),
            _ => Verdict::Held,
        })
    }
}
