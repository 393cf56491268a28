//! Checking crash states, on every core.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use treefall_disk::Error;
use treefall_disk::model::CrashState;
use treefall_record::os;
use treefall_record::scratch::StateFolder;
use treefall_record::shell::{Finish, Shell};

use crate::oracle::Check;
use crate::program::WholeFiles;
use crate::search::{CheckFailure, Crash, Judge, Verdict};
use crate::side_by_side::side_by_side;

/// Once a check has hung, the others get this many times as long as a sound one took.
const HURRY_FACTOR: u32 = 20;
const HASTY_PATIENCE_MIN: Duration = Duration::from_millis(250);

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
    /// How long the check takes on a sound state.
    pub usual: Duration,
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
            usual: patience,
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

    pub(super) fn check_on(&self, worker: Worker, crashed: &CrashState) -> Result<Verdict, Error> {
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
        let patience = match self.has_hung.load(SeqCst) {
            true => self
                .patience
                .min((self.usual * HURRY_FACTOR).max(HASTY_PATIENCE_MIN)),
            false => self.patience,
        };
        let run =
            |shell: Shell<'_>| shell.run(shell.check(script, &crashed.run_output), Some(patience));
        Ok(match self.in_state(worker, crashed, run)? {
            (Finish::Exited(0), _) => Verdict::Held,
            (Finish::Interrupted, _) => Verdict::Interrupted,
            (Finish::Exited(status), tail) => failed(
                Check::Program,
                format!("exited with {status}{}", tail.shown("")),
            ),
            (Finish::TimedOut, tail) => {
                self.has_hung.store(true, SeqCst);
                let patience =
                    humantime::format_duration(Duration::from_millis(patience.as_millis() as u64));
                failed(
                    Check::Hang,
                    format!(
                        "hung: it was still running after {patience}{}",
                        tail.shown("")
                    ),
                )
            }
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

impl Judge for &Checker {
    fn digest(&self, _: &Crash, state: &CrashState) -> u128 {
        self.digest_of(state)
    }

    fn check(&mut self, _: &Crash, state: &CrashState) -> Result<Verdict, Error> {
        self.check_on(Worker::default(), state)
    }
}
