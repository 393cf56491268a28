//! From the end of one process to an engine that is open again.

use treefall_disk::fault::{Effect, Fault, FaultKind, Keep, Survival};

use super::aim::StepKind;
use super::full_disk::Goal;
use super::guard::guarded;
use super::runner::Runner;
use crate::oracle::{Recovered, Rollback};
use crate::{Cause, Check, Halt, Violation};

/// After this many attempts at one recovery, errors that last come to an end.
const ATTEMPTS_UNDER_FAULTS_MAX: u16 = 8;

pub mod probes {
    use crate::engine::run::{MediumKind, Profile};

    pub(crate) const EVERYTHING_DELETED: &str = "everything-deleted";
    pub(crate) const CRASH_DURING_CREATION: &str = "crash-during-creation";
    pub(crate) const CRASH_DURING_RECOVERY: &str = "crash-during-recovery";
    pub(crate) const ATTEMPT_SURVIVED: &str = "unacknowledged-commit-survived";
    pub(crate) const ATTEMPT_VANISHED: &str = "unacknowledged-commit-vanished";
    pub(crate) const DISK_FILLED: &str = "engine-filled-the-disk";
    pub(crate) const SOME_DELETED_WHEN_FULL: &str = "some-keys-deleted-on-a-full-disk";
    /// Only a store that cannot tell rot from a tear reaches this, so its subject must list it.
    pub const ROLLED_BACK: &str = "rot-rolled-back-a-commit";

    /// Every probe that a campaign on this subject ought to reach.
    pub fn of(profile: &Profile) -> impl Iterator<Item = &'static str> {
        let recoveries = [CRASH_DURING_RECOVERY, ATTEMPT_SURVIVED, ATTEMPT_VANISHED];
        let recoveries = (profile.medium != MediumKind::Memory).then_some(recoveries);
        let creation = profile.creation_is_safe.then_some(CRASH_DURING_CREATION);
        let escapes = (profile.escapes_full_disk).then_some([DISK_FILLED, SOME_DELETED_WHEN_FULL]);
        [EVERYTHING_DELETED]
            .into_iter()
            .chain(recoveries.into_iter().flatten())
            .chain(creation)
            .chain(escapes.into_iter().flatten())
            .chain(profile.probes.iter().copied())
    }
}

impl Runner<'_> {
    /// Opens the engine for the first time.
    pub(super) fn create(&mut self, faults: &[Fault]) -> Result<(), Violation> {
        self.begin_history();
        if self.profile.creation_is_safe {
            return self.recover(faults, 0, None);
        }
        // An engine that promises nothing here is created in peace, and all that it wrote is flushed.
        self.recover(&[], 0, None)?;
        guarded(|| self.session.close())?.map_err(Halt::unexcused)?;
        self.session.medium().lose_power(&Survival {
            keep: Keep::All,
            ..Survival::default()
        });
        self.injector.take_log();
        self.begin_history();
        self.recover(&[], 0, None)
    }

    /// Opens the engine, as often as faults make that necessary. The attempts count from `first`.
    pub(super) fn recover(
        &mut self,
        faults: &[Fault],
        first: u8,
        mut fatal: Option<Fault>,
    ) -> Result<(), Violation> {
        let mut rollback = Rollback::Never;

        for attempt in u16::from(first).. {
            self.end_process(fatal.take(), attempt)?;
            if attempt >= ATTEMPTS_UNDER_FAULTS_MAX {
                self.injector.end_lasting_faults();
            }
            let was_damaged = self.session.medium().is_damaged();
            rollback = match rollback {
                Rollback::Never if was_damaged => Rollback::IfReported,
                Rollback::Never => Rollback::Never,
                _ => Rollback::EvenUnreported,
            };
            let recovery = u8::try_from(attempt).ok();
            let armed = recovery.map_or(&[][..], |_| faults);
            self.arm(armed, recovery.unwrap_or(0), &StepKind::Recovery);
            let is_durable = self.profile.recovery_is_durable;
            self.session.oracle().expect_recovery(rollback, is_durable);
            let opened = guarded(|| self.session.open());
            let activity = self.end_phase(recovery.unwrap_or(u8::MAX), StepKind::Recovery);
            fatal = activity.fatal;
            if fatal.is_some() {
                self.injector.probe(match self.created {
                    true => probes::CRASH_DURING_RECOVERY,
                    false => probes::CRASH_DURING_CREATION,
                });
                continue;
            }
            let is_damaged = was_damaged || self.session.medium().is_damaged();
            match self.outcome.tally.ran(Check::Durability, opened?) {
                Ok(()) => break,
                Err(Halt::Violation(violation)) => return Err(violation),
                Err(Halt::Error(_, text)) if activity.call_failed => {
                    self.injector.note(|| format!("open failed: {text}"));
                }
                Err(Halt::Error(Cause::Damage, text)) if is_damaged => {
                    self.injector
                        .note(|| format!("open failed, so the damage is healed: {text}"));
                    self.session.medium().heal();
                }
                Err(Halt::Error(_, text)) if activity.met_capacity => {
                    return Err(Goal::Open.missed(&text));
                }
                Err(Halt::Error(_, text)) => {
                    let message = format!("expected the engine to open; found: {text}");
                    return Err(Check::Durability.fails_like(&text, message));
                }
            }
        }
        self.created = true;
        match self.session.oracle().take_recovery() {
            Some(Recovered::AttemptSurvived) => self.injector.probe(probes::ATTEMPT_SURVIVED),
            Some(Recovered::AttemptVanished) => self.injector.probe(probes::ATTEMPT_VANISHED),
            Some(Recovered::RolledBack) => self.injector.probe(probes::ROLLED_BACK),
            Some(Recovered::Acknowledged) | None => {}
        }
        Ok(())
    }

    /// Drops the engine as if its process had died: none of its calls has any effect.
    pub(super) fn abandon_engine(&mut self) {
        self.injector.strike_now(Fault::new(FaultKind::Kill));
        let _never_happened = guarded(|| self.session.close());
        self.injector.disarm();
    }

    /// Gets rid of the engine's handle: by the crash or kill `fatal`, or else by closing it.
    fn end_process(&mut self, fatal: Option<Fault>, next_attempt: u16) -> Result<(), Violation> {
        let Some(fatal) = fatal else {
            // The engine is still open only after an error, and that excuses an error in closing.
            return guarded(|| drop(self.session.close()));
        };
        self.abandon_engine();
        self.checkpoint(next_attempt);
        if fatal.kind == FaultKind::Kill {
            self.injector.effect(Effect::Kill);
            self.injector.event(|| "the process is killed".to_owned());
            self.session.medium().kill_process();
            return Ok(());
        }
        self.injector.effect(Effect::Crash);
        self.injector.event(|| "the power fails".to_owned());
        let settled = || self.injector.with_record(|record| record.settled);
        let before = settled();
        self.session.medium().lose_power(&fatal.survival());
        self.outcome.crashes_on_unsynced += u64::from(settled() > before);
        if self.task.lists.is_some() && self.on_disk(|disk| disk.open_log().is_none()) {
            self.list_crashes();
            self.begin_history();
        }
        Ok(())
    }
}
