//! Makes sure that a check fails because of the state, and not by chance or for want of time.

use std::time::Instant;

use treefall_disk::Error;
use treefall_disk::model::CrashState;

use super::checker::{Checker, Worker};
use crate::oracle::Check;
use crate::report::Flaky;
use crate::search::{CheckFailure, Verdict};

/// A state is reported once it has failed so many times more, and a sound one has passed after every
/// second time. With a check that has been seen to be flaky it takes the larger number.
const CHECKS: usize = 4;
const CHECKS_IF_FLAKY: usize = 12;
/// Checks are taken to be in each other's way if a sound state fails in two of so many rounds side by side.
const ROUNDS_SIDE_BY_SIDE: usize = 4;

pub(super) struct Confirmer<'a> {
    pub checker: &'a Checker,
    /// The folder after an undisturbed run.
    pub sound: &'a CrashState,
    pub counts: Flaky,
    /// For want of time, a hang was reported that had not been seen alone.
    pub has_hurried: bool,
}

impl Confirmer<'_> {
    pub(super) fn is_flaky(&self) -> bool {
        self.counts.is_flaky()
    }

    /// Checks `state` again, alone and with the whole timeout. Returns its failure, if it keeps failing.
    pub(super) fn confirm(
        &mut self,
        state: &CrashState,
        mut failure: CheckFailure,
    ) -> Result<Option<CheckFailure>, Error> {
        let checks = match failure.check {
            Check::WholeFiles => 0,
            Check::Hang => 1,
            _ if self.is_flaky() => CHECKS_IF_FLAKY,
            _ => CHECKS,
        };
        if failure.check == Check::Hang
            && self
                .checker
                .deadline
                .is_some_and(|it| Instant::now() + self.checker.patience / 2 >= it)
        {
            // There is no time to wait again. Some check has hung for the whole timeout, and the machine has
            // not stalled if a sound state passes in haste.
            self.has_hurried = true;
            let is_quick = self
                .checker
                .check_on(Worker::default(), self.sound)?
                .holds();
            return Ok(Some(failure).filter(|_| is_quick));
        }
        // A check that was only slow beside the others, or that was given less time, is not flaky.
        let counts = u64::from(failure.check != Check::Hang);
        self.counts.states_checked_again += counts;
        for turn in 1..=checks {
            match self.checker.check_alone(state)? {
                Verdict::Failed(again) => failure = again,
                Verdict::Interrupted => {
                    return Ok(Some(failure).filter(|it| it.check != Check::Hang));
                }
                Verdict::Held => {
                    self.counts.states_that_passed += counts;
                    self.counts.output = failure.text;
                    return Ok(None);
                }
            }
            if turn % 2 == 1 && turn < checks {
                continue;
            }
            self.counts.sound_checks += 1;
            if let Verdict::Failed(failure) = self.checker.check_alone(self.sound)? {
                self.counts.sound_failures += 1;
                self.counts.output = failure.text;
                return Ok(None);
            }
        }
        Ok(Some(failure))
    }

    /// Whether the check has failed only because others ran beside it, as when each wants the same port.
    pub(super) fn needs_to_be_alone(&self) -> Result<bool, Error> {
        let (checker, mut failed_rounds) = (self.checker, 0);
        if !self.is_flaky() || self.counts.sound_failures > 0 || checker.worker_count() == 1 {
            return Ok(false);
        }
        for _ in 0..ROUNDS_SIDE_BY_SIDE {
            let jobs = 0..2 * checker.worker_count();
            let verdicts =
                checker.on_every_core(jobs, |worker, _| checker.check_on(worker, self.sound))?;
            failed_rounds +=
                usize::from(verdicts.iter().any(|it| matches!(it, Verdict::Failed(_))));
        }
        Ok(failed_rounds >= 2)
    }
}
