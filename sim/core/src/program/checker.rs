//! Checking crash states, on every core.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use treefall_disk::Error;
use treefall_disk::model::CrashState;
use treefall_record::os;
use treefall_record::scratch::StateFolder;
use treefall_record::shell::{Finish, Shell};

use crate::oracle::Check;
use crate::program::WholeFiles;
use crate::search::{CheckFailure, Crash, Judge, Verdict};
use crate::side_by_side::side_by_side;

/// Once a check has hung, the others get this many times as long as the slowest sound one took. A state
/// that fails for that is reported only if it fails with the whole timeout too.
const HURRY_FACTOR: u32 = 20;
const HASTY_PATIENCE_MIN: Duration = Duration::from_millis(250);

/// With less room than this, a check that fails may have failed for want of it. One that says so is
/// believed up to the larger amount.
const FREE_BYTES_MIN: u64 = 256 << 10;
const FREE_BYTES_AMPLE: u64 = 256 << 20;
const WORDS_FOR_FULL: [&str; 4] = ["no space left", "enospc", "is full", "quota exceeded"];

pub(super) enum Rule {
    Command(OsString),
    WholeFiles(WholeFiles),
}

/// One of the threads that check, with a folder of its own.
#[derive(Clone, Copy, Default)]
pub(super) struct Worker(usize);

pub(super) struct Checker {
    pub rule: Rule,
    pub origin: PathBuf,
    pub patience: Duration,
    /// The longest that the check has taken on a sound state.
    usual: Mutex<Duration>,
    state_folders: Vec<Mutex<StateFolder>>,
    has_hung: AtomicBool,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Checker {
    pub(super) fn new(rule: Rule, origin: PathBuf, patience: Duration) -> Self {
        Self {
            rule,
            origin,
            patience,
            usual: Mutex::default(),
            state_folders: Vec::new(),
            has_hung: AtomicBool::new(false),
        }
    }

    /// From now on there is a worker for each of these.
    pub(super) fn work_in(&mut self, homes: impl IntoIterator<Item = PathBuf>) {
        self.state_folders = homes
            .into_iter()
            .map(|it| Mutex::new(StateFolder::new(it)))
            .collect();
        self.has_hung.store(false, SeqCst);
    }

    pub(super) fn digest_of(&self, crashed: &CrashState) -> u128 {
        crashed.digest(matches!(self.rule, Rule::Command(_)))
    }

    /// Runs `work` with `crashed` in the worker's folder.
    pub(super) fn in_state<T>(
        &self,
        Worker(worker): Worker,
        crashed: &CrashState,
        work: impl FnOnce(Shell<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut state_folder = lock(&self.state_folders[worker]);
        state_folder.hold(crashed)?;
        work(Shell {
            state_folder: &state_folder,
            origin: &self.origin,
        })
    }

    pub(super) fn worker_count(&self) -> usize {
        self.state_folders.len()
    }

    pub(super) fn check_on(&self, worker: Worker, crashed: &CrashState) -> Result<Verdict, Error> {
        let hasty = (*lock(&self.usual) * HURRY_FACTOR).max(HASTY_PATIENCE_MIN);
        match self.has_hung.load(SeqCst) {
            true => self.check_within(hasty.min(self.patience), worker, crashed),
            false => self.check_within(self.patience, worker, crashed),
        }
    }

    /// With the whole timeout. The caller sees to it that no other check is under way.
    pub(super) fn check_alone(&self, crashed: &CrashState) -> Result<Verdict, Error> {
        self.check_within(self.patience, Worker::default(), crashed)
    }

    /// As [`check_alone`](Self::check_alone), and also whether the check has opened the run's output.
    pub(super) fn check_watching_output(
        &self,
        crashed: &CrashState,
    ) -> Result<(Verdict, bool), Error> {
        if matches!(self.rule, Rule::WholeFiles(_)) {
            return Ok((self.check_alone(crashed)?, false));
        }
        let has_opened = self.in_state(Worker::default(), crashed, |it| {
            Ok(it.state_folder.watch_output())
        })?;
        Ok((self.check_alone(crashed)?, has_opened()))
    }

    fn check_within(
        &self,
        patience: Duration,
        worker: Worker,
        crashed: &CrashState,
    ) -> Result<Verdict, Error> {
        let failed = |check, text| Verdict::Failed(CheckFailure { check, text });
        let script = match &self.rule {
            _ if os::is_interrupted() => return Ok(Verdict::Interrupted),
            Rule::Command(script) => script,
            Rule::WholeFiles(rule) => {
                return Ok(rule
                    .failure(crashed)
                    .map_or(Verdict::Held, |text| failed(Check::WholeFiles, text)));
            }
        };
        self.in_state(worker, crashed, |shell| {
            let began = Instant::now();
            let (finish, tail) =
                shell.run(shell.check(script, &crashed.run_output), Some(patience))?;
            let (check, text) = match finish {
                Finish::Exited(0) => {
                    let mut usual = lock(&self.usual);
                    *usual = began.elapsed().max(*usual);
                    return Ok(Verdict::Held);
                }
                Finish::Interrupted => return Ok(Verdict::Interrupted),
                Finish::Exited(status) => (Check::Program, format!("exited with {status}")),
                Finish::TimedOut => {
                    self.has_hung.store(true, SeqCst);
                    let patience = Duration::from_millis(patience.as_millis() as u64);
                    let patience = humantime::format_duration(patience);
                    (
                        Check::Hang,
                        format!("hung: it was still running after {patience}"),
                    )
                }
            };
            let text = text + &tail.shown("");
            require_room(shell.state_folder, &text)?;
            Ok(failed(check, text))
        })
    }

    /// Gives each of `jobs` to a worker, and returns the results in the order of the jobs.
    pub(super) fn on_every_core<J, R: Send>(
        &self,
        jobs: impl Iterator<Item = J> + Send,
        work: impl Fn(Worker, J) -> Result<R, Error> + Sync,
    ) -> Result<Vec<R>, Error> {
        side_by_side(self.state_folders.len(), jobs, |index, job| {
            work(Worker(index), job)
        })
    }
}

/// Fails if the check that has just said `text` may have failed only for want of room.
fn require_room(state_folder: &StateFolder, text: &str) -> Result<(), Error> {
    let complains = WORDS_FOR_FULL
        .iter()
        .any(|it| text.to_lowercase().contains(it));
    match os::free_bytes(state_folder.home()) {
        Some(free) if free < FREE_BYTES_MIN || complains && free < FREE_BYTES_AMPLE => {
            Err(Error::new(format!(
                "the disk that holds the scratch folder has only {} KiB free, so a failure of the check tells \
             nothing: set TMPDIR to another. The check {text}",
                free >> 10
            )))
        }
        _ => Ok(()),
    }
}

impl Judge for (&Checker, Worker) {
    fn digest(&self, _: &Crash, state: &CrashState) -> u128 {
        self.0.digest_of(state)
    }

    fn check(&mut self, _: &Crash, state: &CrashState) -> Result<Verdict, Error> {
        self.0.check_on(self.1, state)
    }
}
