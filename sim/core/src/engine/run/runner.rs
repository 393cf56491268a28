//! One step after another.

use std::time::Instant;

use strum::IntoEnumIterator;
use treefall_disk::fault::{Effect, Effects, Fault, FaultKind};
use treefall_disk::{Activity, Injector};

use super::aim::{self, EarlierSteps, Pin, StepKind};
use super::diagnose::Checkpoints;
use super::full_disk::Goal;
use super::guard::guarded;
use super::heartbeat::{self, Event};
use super::sweep::PhaseEnd;
use super::trace::Frame;
use super::{Detail, Evidence, Failure, Outcome, Phase, Task, probes};
use crate::{
    Action, Bytes, Cause, Check, Halt, LifeOp, MapOp, MediumKind, Picture, Plan, Profile, Reply,
    Session, Step, Violation,
};

/// Stands for the step, once the last one has ended.
const CLOSING_THE_ENGINE: &str = "closing the engine";
/// Nobody can read a larger picture, and one for each step would fill the memory.
const PICTURE_KEYS_MAX: usize = 500;

pub fn run(plan: &Plan, task: Task) -> Outcome {
    if !task.twice {
        return run_once(plan, task);
    }
    let detail = Detail::Trace;
    let [mut first, second] = [(); 2].map(|()| run_once(plan, Task { detail, ..task }));
    let varied = first.trace.first_difference(&second.trace);
    first.tally.ran(Check::Determinism, ());
    first.failure = varied.or(first.failure);
    if task.detail == Detail::Brief {
        first.trace = Default::default();
    }
    first
}

fn run_once(plan: &Plan, task: Task) -> Outcome {
    let (profile, began) = (plan.profile(), Instant::now());
    // A failure on real files may never happen again, so its first run must tell all.
    let is_traced = task.detail == Detail::Trace || task.wants_evidence && profile.access.is_real();
    let injector = is_traced.then(Injector::logging).unwrap_or_default();
    let injector = injector
        .with_disk(plan.disk)
        .expecting(plan.steps.iter().flat_map(|it| &it.faults));
    injector.on_death(heartbeat::set_dead);
    let mut runner = Runner {
        profile,
        session: plan.subject.adapter.start(plan, &injector),
        injector,
        outcome: Outcome::default(),
        task,
        is_traced,
        index: 0,
        earlier_steps: EarlierSteps::default(),
        effects_before_last: Effects::default(),
        created: false,
        checkpoints: Checkpoints::default(),
        phase_ends: Vec::new(),
    };
    if let Some(process) = runner.session.process() {
        process.set_patience(task.patience);
    }
    let failure = runner.run(&plan.steps).err();
    runner.list_crashes();
    if let Some((failure, effort)) = failure.as_ref().zip(task.diagnoses) {
        let outcome = runner.outcome.clone();
        let diagnosed = runner.diagnose(plan, failure, effort, began.elapsed());
        runner.outcome = Outcome {
            diagnosed,
            ..outcome
        };
    }
    runner.finish(failure)
}

/// The steps that end each run without damage, with faults off.
pub(crate) fn closing_steps(Profile { limits, medium, .. }: &Profile) -> Vec<Step> {
    let [key, value] = [&limits.key, &limits.value]
        .map(|lengths| Bytes::repeated(b"end", 3.clamp(*lengths.start(), *lengths.end())));
    let crash = LifeOp::total_loss();
    let put = MapOp::Put { key, value }.into();
    let (commit, range) = (MapOp::Commit {}.into(), MapOp::range(None, None).into());
    let actions: Vec<Action> = match medium {
        MediumKind::Memory => vec![put, range, commit],
        _ => vec![LifeOp::Reopen {}.into(), put, commit, crash.into(), range],
    };
    actions.into_iter().map(Step::from).collect()
}

pub(super) struct Runner<'a> {
    pub profile: &'a Profile,
    pub session: Box<dyn Session>,
    pub injector: Injector,

    pub outcome: Outcome,
    pub task: Task,
    is_traced: bool,
    /// The step under way.
    pub index: usize,
    earlier_steps: EarlierSteps,
    /// The counts of effects before the last step in which a fault took effect.
    effects_before_last: Effects,
    /// Whether the engine has ever opened.
    pub created: bool,
    pub checkpoints: Checkpoints,
    pub phase_ends: Vec<PhaseEnd>,
}

/// How a step ended, if no check failed.
enum Ending {
    Replied(Reply),
    Excused(String),
    Died,
}

/// Where a step comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    Plan,
    Closing,
    /// A closing step after which nothing is in flight.
    Rest,
    /// A closing step on a full disk, which nothing excuses from failing.
    Escape(Goal),
}

impl Runner<'_> {
    pub(super) fn run(&mut self, steps: &[Step]) -> Result<(), Failure> {
        for step in steps {
            self.outcome.steps += 1;
            self.step(step, Origin::Plan)?;
            self.note_idle_faults(step);
        }
        self.injector.end_lasting_faults();
        if self.session.medium().is_damaged() || !self.task.closes {
            return Ok(());
        }
        // The closing faults are the same in every run, and would flatter the counts.
        let effects = self.outcome.record.effects;
        let crashes = self.outcome.crashes_on_unsynced;
        let result = self.close();
        self.injector.with_record(|record| record.effects = effects);
        self.outcome.crashes_on_unsynced = crashes;
        result
    }

    /// For the step that has just ended.
    fn note_idle_faults(&mut self, step: &Step) {
        let mut struck = self.injector.take_struck();
        for Fault { kind, .. } in step.faults.iter().filter(|it| it.kind != FaultKind::BitRot) {
            match struck.iter().position(|it| it == kind) {
                Some(index) => _ = struck.swap_remove(index),
                None => self.outcome.idle_faults.push((self.index - 1, *kind)),
            }
        }
    }

    fn close(&mut self) -> Result<(), Failure> {
        if self.session.medium().is_limited() {
            self.escape_full_disk()?;
        }
        for step in closing_steps(self.profile) {
            let origin = match step.action {
                Action::Map(MapOp::Commit {}) => Origin::Rest,
                _ => Origin::Closing,
            };
            self.step(&step, origin)?;
        }
        Ok(())
    }

    /// Returns whether the engine did what the step asked, with no error.
    pub(super) fn step(&mut self, step: &Step, origin: Origin) -> Result<bool, Failure> {
        heartbeat::beat(self.index);
        if self.task.detail == Detail::Trace {
            heartbeat::tell(|| Event::Began(self.index, step.to_string()));
        }
        let keys_before = self.session.oracle().key_count();
        let ending = match (self.act(step), origin) {
            (Ok(Ending::Excused(error)), Origin::Escape(goal)) => Err(goal.missed(&error)),
            (ending, _) => ending,
        };
        let accepted = matches!(ending, Ok(Ending::Replied(_)));
        if self.task.keeps_history() {
            self.note_end_of(step, accepted);
        }
        let checked = match &ending {
            Ok(_) => self.check(origin, &step.faults),
            Err(violation) => Err(violation.clone()),
        };
        let digest = &mut self.outcome.digest;
        match &ending {
            Ok(Ending::Replied(reply)) => reply.digest(digest),
            // An error's text may name a platform's own code, so it stays out.
            Ok(Ending::Excused(_)) => digest.number(3),
            Ok(Ending::Died) | Err(_) => digest.number(4),
        }
        let (io, effects) = self
            .injector
            .with_record(|record| (record.digest, record.effects));
        if self.profile.digests_io {
            digest.combine(io);
        }
        let earlier = std::mem::replace(&mut self.outcome.record.effects, effects);
        let keys = self.session.oracle().key_count();
        self.outcome.keys_max = self.outcome.keys_max.max(keys);
        if keys == 0 && keys_before > 0 && self.outcome.keys_max >= 8 {
            self.injector.probe(probes::EVERYTHING_DELETED);
        }
        let closing = origin != Origin::Plan;
        if self.is_traced {
            self.draw(step, closing, ending.ok(), &checked);
        }
        let (index, mut since) = (self.index, earlier);
        self.index += 1;
        if self.profile.access.is_real() {
            // Shrinking is slow on real files, so the previous fault also helps to tell failures apart.
            since = self.effects_before_last;
            if effects != earlier {
                self.effects_before_last = earlier;
            }
        }
        checked.map(|_| accepted).map_err(|violation| Failure {
            action: step.to_string(),
            closing,
            history: self.outcome.trace.history(),
            effects: Effect::iter()
                .filter(|&effect| effects[effect] > since[effect])
                .collect(),
            ..Failure::at(index, violation)
        })
    }

    fn act(&mut self, Step { action, faults }: &Step) -> Result<Ending, Violation> {
        if !self.created {
            let opens = matches!(action, Action::Life(LifeOp::Open {}));
            self.create(if opens { faults } else { &[] })?;
            if opens {
                return Ok(Ending::Replied(Reply::Done));
            }
            self.check(Origin::Plan, &[])?;
        }
        for rot in faults.iter().filter(|it| it.kind == FaultKind::BitRot) {
            self.session.medium().rot(rot.seed);
        }
        let was_damaged = self.session.medium().is_damaged();
        self.arm(faults, 0, &aim::kind_of(action));
        let result = guarded(|| match action {
            Action::Life(op) => self.life_op(op),
            Action::Map(op) => self.session.map_op(op),
            Action::Own(op) => self.session.own_op(op),
        });
        let activity = self.end_phase(0, aim::kind_of(action));
        self.session
            .oracle()
            .end_operation(activity.fatal.is_none());
        // Whatever a process does after it has died, a panic included, never happened.
        if let Some(fatal) = activity.fatal {
            self.recover(faults, 1, Some(fatal))?;
            return Ok(Ending::Died);
        }
        let mut reopen = matches!(action, Action::Life(LifeOp::Reopen {}));
        let ending = match self.outcome.tally.ran(Check::Errors, result?) {
            Ok(reply) => {
                if let Action::Map(op) = action {
                    expectation(op, &reply)?;
                }
                Ending::Replied(reply)
            }
            Err(Halt::Error(cause, text)) if self.excuses(cause, &activity, was_damaged) => {
                reopen = reopen || !self.carry_on()?;
                Ending::Excused(text)
            }
            Err(halt) => return Err(halt.unexcused()),
        };
        if reopen {
            self.recover(faults, 1, None)?;
        }
        Ok(ending)
    }

    fn life_op(&mut self, op: &LifeOp) -> Result<Reply, Halt> {
        match op {
            LifeOp::Open {} => {}
            LifeOp::Reopen {} => self.session.close()?,
            LifeOp::Crash { keep, tear, seed } => self.injector.strike_now(Fault {
                keep: keep.clone(),
                tear: *tear,
                seed: *seed,
                ..Fault::new(FaultKind::Crash)
            }),
            LifeOp::Kill {} => self.injector.strike_now(Fault::new(FaultKind::Kill)),
            LifeOp::WriteBack { pick } => self.session.medium().write_back(*pick),
            LifeOp::DropCache {} => self.session.medium().drop_cache(),
            LifeOp::Heal {} => self.session.medium().heal(),
            LifeOp::LimitDisk { free } => self.session.medium().limit(Some((*free).into())),
            LifeOp::UnlimitDisk {} => self.session.medium().limit(None),
        }
        Ok(Reply::Done)
    }

    fn excuses(&self, cause: Cause, activity: &Activity, was_damaged: bool) -> bool {
        activity.call_failed
            || activity.met_capacity
            || match cause {
                Cause::Damage => was_damaged || self.session.medium().is_damaged(),
                Cause::Poison => true,
                Cause::Other => false,
            }
    }

    /// Arms the faults of the operation, or of an attempt at recovery, each at the call that it aims for.
    pub(super) fn arm(&mut self, faults: &[Fault], recovery: u8, kind: &StepKind) {
        let mut faults = faults.to_vec();
        for (index, fault) in faults.iter_mut().enumerate() {
            if let Some(aim) = fault.aim.filter(|_| fault.recovery == recovery) {
                fault.at = self.earlier_steps.at(kind, fault, aim);
                let pin = Pin {
                    step: self.index,
                    fault: index,
                    at: fault.at,
                };
                heartbeat::tell(|| Event::Pinned(pin));
                self.outcome.pins.push(pin);
            }
        }
        self.injector.arm(&faults, recovery);
    }

    /// Disarms the injector, and notes which calls were made.
    pub(super) fn end_phase(&mut self, recovery: u8, kind: StepKind) -> Activity {
        let activity = self.injector.disarm();
        self.note_phase_end(Some(recovery));
        if !activity.calls.is_empty() && self.index < self.outcome.steps {
            self.outcome.phases.push(Phase {
                step: self.index,
                recovery,
                calls: activity.calls.len() as u32,
            });
            if !activity.call_failed {
                self.earlier_steps.learn(kind, &activity.calls);
            }
        }
        activity
    }

    /// After an error: learns what state the engine is in, and whether its handle is of any more use.
    fn carry_on(&mut self) -> Result<bool, Violation> {
        let injector = self.injector.clone();
        injector.shield(|| guarded(|| self.session.carry_on()))?
    }

    /// Runs the checks. Another's engine can be checked only by calling it, which may fail although
    /// it meets no fault. That is handled as a step's error is, and the error is returned.
    pub(super) fn check(
        &mut self,
        origin: Origin,
        faults: &[Fault],
    ) -> Result<Option<String>, Violation> {
        let (was_damaged, injector) = (self.session.medium().is_damaged(), self.injector.clone());
        let checks = || {
            self.session.check(&mut self.outcome.tally)?;
            match origin {
                Origin::Rest => self.session.check_at_rest(&mut self.outcome.tally),
                _ => Ok(()),
            }
        };
        let result = injector.shield(|| guarded(checks));
        self.session.oracle().end_operation(true);
        let activity = self.injector.disarm();
        match result? {
            Ok(()) => Ok(None),
            Err(Halt::Error(cause, text)) if self.excuses(cause, &activity, was_damaged) => {
                if !self.carry_on()? {
                    self.recover(faults, 1, None)?;
                }
                Ok(Some(text))
            }
            Err(halt) => Err(halt.unexcused()),
        }
    }

    fn draw(
        &mut self,
        step: &Step,
        closing: bool,
        ending: Option<Ending>,
        checked: &Result<Option<String>, Violation>,
    ) {
        let mut result = match ending {
            Some(Ending::Replied(reply)) => reply.to_string(),
            Some(Ending::Excused(error)) => format!("error: {error}"),
            Some(Ending::Died) => "recovered".to_owned(),
            None => "failed".to_owned(),
        };
        if let Ok(Some(error)) = checked {
            result += &format!("; then a check called the engine, and got an error: {error}");
        }
        let violation = checked.as_ref().err();
        let frame = Frame {
            step: step.to_string(),
            closing,
            result,
            io: self.injector.take_log(),
            digest: self.outcome.digest,
            picture: match self.session.oracle().key_count() {
                _ if self.task.detail == Detail::Brief => None,
                ..=PICTURE_KEYS_MAX => guarded(|| self.session.picture()).ok(),
                _ => Some(Picture::default()),
            },
            violation: violation.map(|found| format!("{}: {}", found.check, found.message)),
        };
        if self.task.detail == Detail::Trace {
            heartbeat::tell(|| Event::Ended(frame.clone()));
        }
        self.outcome.trace.push(frame);
    }

    fn finish(mut self, mut failure: Option<Failure>) -> Outcome {
        self.injector.end_lasting_faults();
        self.outcome.record = self.injector.with_record(|record| record.clone());
        let probes = self.session.probes().into_iter().map(Into::into);
        self.outcome.record.probes.extend(probes);
        heartbeat::beat(self.index);
        if self.task.detail == Detail::Trace {
            heartbeat::tell(|| Event::Began(self.index, CLOSING_THE_ENGINE.to_owned()));
        }
        let mut session = self.session;
        // On real files the closing steps have tried that, and some engines take long over it.
        let closes = !self.profile.access.is_real();
        let closed = guarded(|| drop(closes.then(|| session.close())));
        let process = session.process().filter(|_| failure.is_some());
        let (stderr, errors) = process.map(|it| it.take_stderr()).unwrap_or_default();
        let folder = process
            .filter(|_| self.task.wants_evidence)
            .map(|it| it.packed_folder());
        let dropped = closed.and(guarded(|| drop(session)));
        if let (Err(violation), None) = (dropped, &failure) {
            failure = Some(Failure {
                action: CLOSING_THE_ENGINE.to_owned(),
                closing: true,
                ..Failure::at(self.index, violation)
            });
        }
        self.outcome.record.unseen = self.injector.with_record(|record| record.unseen.clone());
        if let Some(failure) = &mut failure {
            let message = &mut failure.violation.message;
            let unsaid = Vec::from_iter(errors.iter().filter(|line| !message.contains(*line)));
            message.extend(unsaid.iter().map(|line| format!("\n  its stderr: {line}")));
            let evidence = |folder| Evidence {
                folder,
                calls: self.outcome.trace.to_string(),
                stderr,
            };
            failure.evidence = folder.map(evidence).map(Into::into);
        }
        if self.task.detail == Detail::Brief {
            self.outcome.trace = Default::default();
        }
        self.outcome.failure = failure;
        self.outcome
    }
}

fn expectation(op: &MapOp, reply: &Reply) -> Result<(), Violation> {
    let expected = match op {
        MapOp::Get { absent: true, .. } => Reply::Value(None),
        MapOp::Get {
            expect: Some(value),
            ..
        } => Reply::Value(Some(value.clone())),
        MapOp::Range {
            expect: Some(keys), ..
        } => Reply::Keys(keys.clone()),
        _ => return Ok(()),
    };
    if expected == *reply {
        return Ok(());
    }
    let message = format!("the Plan expects {expected}, and the engine and the model say {reply}");
    Err(Check::Expectation.fails("result", message))
}
