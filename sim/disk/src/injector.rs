//! Decides which of a subject's calls go wrong, and keeps the record of what happened.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde::{Deserialize, Serialize};

use crate::DiskKind;
use crate::digest::Digest;
use crate::fault::{Call, Effect, Effects, Fate, Fault, FaultKind};

/// A step that calls its medium more often than this is taken never to end.
pub const CALLS_PER_STEP_MAX: u32 = 2_000_000;

/// Begins each line of a log that tells of a fault.
const EVENT: &str = "* ";

/// The payload of the panic that stops a step at [`CALLS_PER_STEP_MAX`].
pub struct Runaway;

/// What a medium must do with a call.
#[derive(Debug)]
pub enum Ruling {
    Proceed,
    /// The process is already dead: change nothing, and return an error.
    Dead,
    /// Go wrong as the fault's kind says, and report the [`Effect`]. For a crash or a kill, only
    /// return an error: the runner settles the medium and counts the effect.
    Strike(Fault),
}

/// What happened during one operation, or one attempt at recovery.
#[derive(Debug, Default)]
pub struct Activity {
    /// The calls that a fault could have struck.
    pub calls: Vec<Call>,
    /// How many calls there were, including those that checks made.
    call_count: u32,
    /// A fault made a call return an error.
    pub call_failed: bool,
    /// A write failed because the disk was at its capacity.
    pub met_capacity: bool,
    /// The crash or kill that struck.
    pub fatal: Option<Fault>,
}

/// What has happened over a whole run.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Record {
    pub digest: Digest,
    pub effects: Effects,
    pub probes: BTreeSet<Cow<'static, str>>,
    /// How many unsynced changes crashes and failed syncs have settled.
    pub settled: u64,
    /// How many bytes the subject has passed to its medium.
    pub bytes_written: u64,
    /// How many calls a fault has made return an error.
    pub failed_calls: u64,
    /// How many calls have changed or synced anything.
    pub changing_calls: u64,
    pub aim: AimCounts,
    /// What a real process did that the model does not show.
    pub unseen: BTreeSet<String>,
}

/// How many faults met the call that they waited for, and where.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AimCounts {
    pub aimed: u64,
    /// By the kind of call.
    pub landed: BTreeMap<Call, u64>,
    /// The furthest into its step, or into an attempt at recovery, that one landed.
    pub deepest_call: u32,
    /// The most calls that one step, or one attempt at recovery, made.
    pub longest_step: u32,
}

impl AimCounts {
    pub fn add(&mut self, other: &Self) {
        self.aimed = self.aimed.saturating_add(other.aimed);
        for (&call, &count) in &other.landed {
            let total = self.landed.entry(call).or_default();
            *total = total.saturating_add(count);
        }
        self.deepest_call = self.deepest_call.max(other.deepest_call);
        self.longest_step = self.longest_step.max(other.longest_step);
    }
}

/// The handle that a medium and the runner share. The default one is armed with nothing.
#[derive(Clone, Debug, Default)]
pub struct Injector(Arc<Mutex<InjectorState>>);

#[derive(Debug, Default)]
struct InjectorState {
    disk: DiskKind,
    /// Some step of the run has a `read-error`.
    fails_reads: bool,
    /// The faults still to strike, each with the number of calls that it will let pass first.
    armed: Vec<(Fault, u32)>,
    /// Faults that have struck and go on striking, for as many calls as `repeat` has left.
    lasting: Vec<Fault>,
    /// The kind of each armed fault that has struck, until the runner asks.
    struck: Vec<FaultKind>,
    /// A check is looking, so calls are neither struck nor recorded.
    suspended: bool,
    /// A check is calling the engine, so calls are recorded, and none is struck or counts for a fault.
    shielded: bool,
    /// Called with `true` when the process dies, and with `false` when the next one starts.
    on_death: Option<fn(bool)>,
    activity: Activity,
    record: Record,
    /// A line for each call and event, if anyone is going to read them.
    log: Option<Vec<String>>,
}

impl InjectorState {
    fn log(&mut self, line: impl FnOnce() -> String) {
        if let Some(log) = &mut self.log {
            log.push(line());
        }
    }

    fn set_fatal(&mut self, fatal: Option<Fault>) -> Option<Fault> {
        if let Some(tell) = self
            .on_death
            .filter(|_| fatal.is_some() != self.activity.fatal.is_some())
        {
            tell(fatal.is_some());
        }
        std::mem::replace(&mut self.activity.fatal, fatal)
    }

    /// The fault that strikes this call. If several are due, a fatal one wins, else the first.
    fn due(&mut self, call: Call) -> Option<Fault> {
        if self.shielded {
            return None;
        }
        self.activity.calls.push(call);
        let (aim, depth) = (&mut self.record.aim, self.activity.calls.len() as u32);
        aim.longest_step = aim.longest_step.max(depth);
        let mut due: Option<Fault> = None;
        self.armed.retain_mut(|(fault, passes)| {
            if !fault.counts(call) {
                return true;
            }
            if *passes > 0 {
                *passes -= 1;
                return true;
            }
            if due
                .as_ref()
                .is_none_or(|due| fault.kind.is_fatal() && !due.kind.is_fatal())
            {
                due = Some(fault.clone());
            }
            false
        });
        if let Some(fault) = &due {
            self.struck.push(fault.kind);
            *self.record.aim.landed.entry(call).or_default() += 1;
            self.record.aim.deepest_call = self.record.aim.deepest_call.max(depth);
        }
        let fault = due.or_else(|| {
            let index = self.lasting.iter().position(|fault| fault.counts(call))?;
            Some(self.lasting.remove(index))
        })?;
        if fault.repeat > 0 && !fault.kind.is_fatal() {
            self.lasting.push(Fault {
                repeat: fault.repeat - 1,
                ..fault.clone()
            });
        }
        Some(fault)
    }
}

/// The medium's side.
impl Injector {
    /// Rules on a call. `place` (an id or offset, a length) and `data` go into the digest, and
    /// `describe` gives the call's line in a trace.
    ///
    /// # Panics
    /// With [`Runaway`], once a step has made too many calls.
    pub fn intercept(
        &self,
        call: Call,
        place: [u64; 2],
        data: &[u8],
        describe: impl FnOnce() -> String,
    ) -> Ruling {
        let mut state = self.state();
        state.activity.call_count += u32::from(!state.suspended);
        if state.activity.call_count > CALLS_PER_STEP_MAX && !std::thread::panicking() {
            drop(state);
            std::panic::panic_any(Runaway);
        }
        if state.suspended {
            return Ruling::Proceed;
        }
        if state.activity.fatal.is_some() {
            return Ruling::Dead;
        }
        let words = [call as u64, place[0], place[1]].map(u64::to_le_bytes);
        state.record.digest.bytes(words.as_flattened());
        if !data.is_empty() {
            state.record.digest.bytes(data);
            state.record.bytes_written += data.len() as u64;
        }
        state.record.changing_calls += u64::from(!matches!(
            call,
            Call::Open
                | Call::Read
                | Call::List
                | Call::Fetch
                | Call::GetObject
                | Call::HeadObject
                | Call::ListObjects
        ));
        let Some(fault) = state.due(call) else {
            state.log(describe);
            return Ruling::Proceed;
        };
        state.log(|| format!("{EVENT}{}  <- {}", describe(), fault.kind));
        state.activity.call_failed |= fault.kind.fails_the_call();
        state.record.failed_calls += u64::from(fault.kind.fails_the_call());
        if fault.kind.is_fatal() {
            state.set_fatal(Some(fault.clone()));
        }
        Ruling::Strike(fault)
    }

    /// Records that the last call has failed because the disk is at its capacity.
    pub fn refuse_for_room(&self) {
        let mut state = self.state();
        state.activity.met_capacity = true;
        state.record.failed_calls += 1;
        state.record.effects.add(Effect::DiskFull, 1);
        if let Some(line) = state.log.as_mut().and_then(|log| log.last_mut()) {
            *line = format!("{EVENT}{}  <- disk-full", line.trim_start_matches(EVENT));
        }
    }

    /// Counts a fault that took effect.
    pub fn effect(&self, effect: Effect) {
        self.state().record.effects.add(effect, 1);
    }

    /// Records the fate of one unsynced change. `lost` is the effect that losing it counts as.
    pub fn settled(&self, fate: Fate, lost: Effect, describe: impl FnOnce() -> String) {
        let mut state = self.state();
        state.record.settled += 1;
        state.record.digest.number(fate as u64);
        let (effect, word) = match fate {
            Fate::Lost => (Some(lost), "vanished"),
            Fate::Kept => (None, "survived"),
            Fate::Torn => (Some(Effect::TornWrite), "tore"),
        };
        if let Some(effect) = effect {
            state.record.effects.add(effect, 1);
        }
        state.log(|| format!("{EVENT}unsynced {} {word}", describe()));
    }

    pub fn disk(&self) -> DiskKind {
        self.state().disk
    }

    /// Whether any read may be made to fail. If not, real ones need not be stopped.
    pub fn fails_reads(&self) -> bool {
        self.state().fails_reads
    }

    /// Puts a line in the trace for something that is not a call.
    pub fn note(&self, describe: impl FnOnce() -> String) {
        self.state().log(describe);
    }

    /// As [`note`](Self::note), for something that a failure's message should tell of too.
    pub fn event(&self, describe: impl FnOnce() -> String) {
        self.state().log(|| format!("{EVENT}{}", describe()));
    }

    /// Records that the run has reached a rare state.
    pub fn probe(&self, name: &'static str) {
        self.state().record.probes.insert(name.into());
    }

    /// Whether a check is looking. A medium then keeps no account of the calls that it gets.
    pub(crate) fn is_suspended(&self) -> bool {
        self.state().suspended
    }

    fn state(&self) -> MutexGuard<'_, InjectorState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The runner's side.
impl Injector {
    /// An injector that also keeps a line for each call and event.
    pub fn logging() -> Self {
        let injector = Self::default();
        injector.state().log = Some(Vec::new());
        injector
    }

    /// Sets the kind of every disk that is given this injector.
    pub fn with_disk(self, disk: DiskKind) -> Self {
        self.state().disk = disk;
        self
    }

    /// Tells it of all the faults with which it will be armed.
    pub fn expecting<'a>(self, mut faults: impl Iterator<Item = &'a Fault>) -> Self {
        self.state().fails_reads = faults.any(|it| it.kind == FaultKind::ReadError);
        self
    }

    /// Begins an operation (`recovery` is 0) or an attempt at recovery, under its share of `faults`.
    pub fn arm(&self, faults: &[Fault], recovery: u8) {
        let mut state = self.state();
        state.set_fatal(None);
        state.activity = Activity::default();
        state.armed.clear();
        let share = faults.iter().filter(|fault| fault.recovery == recovery);
        state
            .armed
            .extend(share.map(|fault| (fault.clone(), fault.at.get() - 1)));
        state
            .armed
            .retain(|(fault, _)| fault.kind != FaultKind::BitRot);
        state.record.aim.aimed += state.armed.len() as u64;
    }

    /// Ends what [`arm`](Self::arm) began, and lets calls through again if the process had died.
    pub fn disarm(&self) -> Activity {
        let mut state = self.state();
        state.armed.clear();
        let fatal = state.set_fatal(None);
        Activity {
            fatal,
            ..std::mem::take(&mut state.activity)
        }
    }

    /// The kind of each armed fault that has struck since the last call of this.
    pub fn take_struck(&self) -> Vec<FaultKind> {
        std::mem::take(&mut self.state().struck)
    }

    /// Kills the process between calls.
    pub fn strike_now(&self, fatal: Fault) {
        self.state().set_fatal(Some(fatal));
    }

    /// Whether a crash or a kill has struck since [`arm`](Self::arm).
    pub fn is_dead(&self) -> bool {
        self.state().activity.fatal.is_some()
    }

    /// Whether what has struck is a power failure, and not only the end of a process.
    pub fn is_losing_power(&self) -> bool {
        let state = self.state();
        let fatal = state.activity.fatal.as_ref();
        state.disk != DiskKind::Kill && fatal.is_some_and(|it| it.kind == FaultKind::Crash)
    }

    /// Lets the step make [`CALLS_PER_STEP_MAX`] calls from here.
    pub fn forget_call_count(&self) {
        self.state().activity.call_count = 0;
    }

    /// How many calls a fault could have struck since [`arm`](Self::arm).
    pub(crate) fn call_count(&self) -> u32 {
        self.state().activity.calls.len() as u32
    }

    /// Stops the faults that `repeat` keeps striking.
    pub fn end_lasting_faults(&self) {
        self.state().lasting.clear();
    }

    /// Runs `look` with no fault struck and no call recorded.
    pub fn suspend<T>(&self, look: impl FnOnce() -> T) -> T {
        let before = std::mem::replace(&mut self.state().suspended, true);
        let seen = look();
        self.state().suspended = before;
        seen
    }

    /// Runs `check`, whose calls no fault strikes or counts. They do show in the trace.
    pub fn shield<T>(&self, check: impl FnOnce() -> T) -> T {
        /// Lowers the shield after a panic too.
        struct Shield<'a>(&'a Injector, bool);

        impl Drop for Shield<'_> {
            fn drop(&mut self) {
                self.0.state().shielded = self.1;
            }
        }

        let _shield = Shield(self, std::mem::replace(&mut self.state().shielded, true));
        check()
    }

    /// Has `tell` called with `true` when a fault ends the process, and with `false` when that is over.
    pub fn on_death(&self, tell: fn(bool)) {
        self.state().on_death = Some(tell);
    }

    pub fn with_record<T>(&self, read: impl FnOnce(&mut Record) -> T) -> T {
        read(&mut self.state().record)
    }

    /// What a line of the log says, if it tells of a fault.
    pub fn fault_in(line: &str) -> Option<&str> {
        line.strip_prefix(EVENT)
    }

    /// The lines logged since the last call of this.
    pub fn take_log(&self) -> Vec<String> {
        self.state()
            .log
            .as_mut()
            .map(std::mem::take)
            .unwrap_or_default()
    }
}
