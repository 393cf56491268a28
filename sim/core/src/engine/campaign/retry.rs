//! Running a Plan again, for an engine whose threads and clocks may make it pass the next time.

use std::cell::Cell;
use std::time::{Duration, Instant};

use treefall_record::os;

use crate::report::Replays;
use crate::{Failure, Outcome, Plan};

const REPLAYS: u32 = 10;
/// If none of those fails as is known to be possible, the runs go on to this many.
const REPLAYS_MAX: u32 = 30;
/// No replay begins after this long.
const REPLAY_TIME: Duration = Duration::from_secs(10);
/// A candidate is given up after so many passes, once any run has shown that chance has a part.
const TRIES_MIN: u32 = 3;
const TRIES_MAX: u32 = 8;

/// Runs `plan` once, or on real files often enough to say how often it fails as `target` does. With no
/// target, the first failure is it. Returns the first run that did fail so, or else the last.
pub(super) fn replay(
    plan: &Plan,
    target: Option<&Failure>,
    run: impl Fn() -> Outcome,
) -> (Outcome, Option<Replays>) {
    let (start, mut shown) = (Instant::now(), run());
    if !plan.profile().access.is_real() {
        return (shown, None);
    }
    let is_wanted = |it: &Outcome| {
        it.failure
            .as_ref()
            .is_some_and(|it| target.is_none_or(|target| it.is_same_as(target)))
    };
    let mut replays = Replays {
        failed: is_wanted(&shown).into(),
        runs: 1,
    };
    while (replays.runs < REPLAYS
        || replays.failed == 0 && target.is_some() && replays.runs < REPLAYS_MAX)
        && start.elapsed() < REPLAY_TIME
        && shown.trouble.is_none()
        && !os::is_interrupted()
    {
        let outcome = run();
        replays.runs += 1;
        match shown.failure.as_ref().filter(|_| replays.failed > 0) {
            Some(first) => replays.failed += u32::from(fails_as(&outcome, first)),
            None => (replays.failed, shown) = (is_wanted(&outcome).into(), outcome),
        }
    }
    (shown, Some(replays))
}

pub(super) fn fails_as(outcome: &Outcome, target: &Failure) -> bool {
    (outcome.failure.as_ref()).is_some_and(|it| it.is_same_as(target))
}

/// Decides whether a Plan fails.
pub(super) struct Retry {
    /// How many passes in a row count as a pass. `None` if one run tells all.
    tries: Cell<Option<u32>>,
}

impl Retry {
    /// For a Plan that has replayed so.
    pub(super) fn after(replays: Option<Replays>) -> Self {
        let tries = replays.map(|Replays { failed, runs }| match failed == runs {
            true => 1,
            false => (2 * runs / failed.max(1)).clamp(TRIES_MIN, TRIES_MAX),
        });
        Self {
            tries: Cell::new(tries),
        }
    }

    /// The first of a few runs that fails as `target` does.
    pub(super) fn first_failure(
        &self,
        target: &Failure,
        run: impl Fn() -> Outcome,
    ) -> Option<Outcome> {
        let tries = self.tries.get().map_or(1, |tries| 2 * tries.max(TRIES_MIN));
        let tries = (0..tries).take_while(|_| !os::is_interrupted());
        tries.map(|_| run()).find(|it| fails_as(it, target))
    }

    /// A candidate has to fail twice, lest the result be one that hardly ever does.
    pub(super) fn judge(
        &self,
        target: &Failure,
        run: impl Fn() -> Option<Outcome>,
    ) -> Option<Outcome> {
        let Some(tries) = self.tries.get().filter(|_| !target.is_timeout()) else {
            return run();
        };
        let (mut passes, mut has_failed) = (0, false);
        loop {
            let outcome = run()?;
            if !fails_as(&outcome, target) {
                passes += 1;
                let least = if has_failed { TRIES_MIN } else { 0 };
                self.tries.set(Some(tries.max(least)));
                if passes >= tries + u32::from(has_failed) {
                    return Some(outcome);
                }
            } else if std::mem::replace(&mut has_failed, true) {
                return Some(outcome);
            }
        }
    }
}
