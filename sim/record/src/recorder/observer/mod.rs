//! Keeps the model in step with the calls that the tracer stops, and lets each go ahead or not.

mod call_log;
mod effect;
mod faults;
mod intent;
mod mishaps;
mod requests;
mod timing;

use std::collections::HashMap;
use std::fs::File;

use call_log::CallInfo;
use faults::Faults;
use intent::Intent;
use libc::c_int;
use mishaps::Conditions;
use requests::Requests;
use timing::Timing;
use treefall_disk::fault::Survival;
use treefall_disk::model::{DiskState, FileId, Loss, Operation, Tick};
use treefall_disk::{Error, Verb};

use super::arch::Registers;
use super::mappings::Mappings;
use super::mirror::Mirror;
use super::sockets::{Peer, peer_at};
use super::sys::Tid;
use super::syscall::{Source, Syscall};
use super::tracer::{Pause, Tracees};
use super::{Ending, HELD_BYTES_MAX, Leftovers, Recording, Reserved, Unseen};
use crate::os;

pub use faults::ModelOptions;
pub use mishaps::{Aimed, Mishap};
pub use timing::Schedule;

pub(super) use call_log::CallLog;
pub(super) use requests::RecordedBucket;

pub(super) enum Decision {
    Ignore,
    /// The kernel is not to make the call, which returns this.
    Answer(i64),
    Watch(Box<Pending>),
    /// The thread waits, and then enters the same call again.
    Pause(Pause),
    /// The thread is to go no further.
    Halt,
}

/// A call that is in the kernel.
pub(super) struct Pending {
    intent: Intent,
    note: CallInfo,
    frees_room: bool,
    /// The count that the kernel is given, and the larger one that the program gave.
    pub shortened: Option<(u64, u64)>,
}

impl Pending {
    /// Whether it may wait for another thread, which must then not be kept waiting for it.
    pub(super) fn may_block(&self) -> bool {
        match &self.intent {
            Intent::Write(_, write, _) | Intent::Print(write) => {
                matches!(write.source, Source::Pipe)
            }
            _ => false,
        }
    }
}

/// What is to become of a call on the folder.
enum Ruling {
    Proceed,
    /// It writes only so many of its bytes, or of its buffers.
    Shorten(u64),
    Fail(c_int),
    FailSync(Survival),
    Halt,
}

pub(super) struct Observer {
    pub unseen: Unseen,
    pub mirror: Mirror,
    /// The calls are kept here if they are to be crashed afterwards, as a program's are.
    pub call_log: Option<CallLog>,
    faults: Faults,
    pub requests: Requests,
    pub trouble: Option<Error>,
    /// How many calls are in the kernel.
    pub pending_count: usize,
    mappings: Mappings,
    leftovers: Leftovers,
    conditions: Conditions,
    timing: Timing,
    holds_syncs: bool,
    /// The syncs that have begun, each with the last tick before it.
    open_syncs: HashMap<Tid, (Vec<Operation>, Tick, CallInfo)>,
    /// The program would hear of a file that the recorder opens and closes.
    is_watching_files: bool,
    /// The file that the recorder last wrote in the program's place. It stays open while only writes and
    /// syncs follow.
    last_written: Option<(FileId, File)>,
}

impl Observer {
    pub(super) fn new(mirror: Mirror, options: ModelOptions, call_log: Option<CallLog>) -> Self {
        Self {
            unseen: Unseen::default(),
            mirror,
            call_log,
            faults: Faults::new(options),
            requests: Requests::default(),
            trouble: None,
            pending_count: 0,
            mappings: Mappings::default(),
            leftovers: Leftovers::default(),
            conditions: Conditions::default(),
            timing: Timing::default(),
            holds_syncs: false,
            open_syncs: HashMap::new(),
            is_watching_files: false,
            last_written: None,
        }
    }

    /// For a program whose calls `schedule` delays, and whose `reserved` files have no holes.
    pub(super) fn of_program(
        mirror: Mirror,
        call_log: CallLog,
        schedule: Schedule,
        reserved: Reserved,
    ) -> Self {
        let mut observer = Self::new(mirror, ModelOptions::default(), Some(call_log));
        (observer.timing, observer.conditions.reserved) = (Timing::new(schedule), reserved);
        observer.holds_syncs = true;
        observer
    }

    pub(super) fn hold_syncs(&mut self, holds: bool) {
        (self.holds_syncs, self.timing) = (holds, Timing::default());
    }

    pub(super) fn signal_for(&self, tid: Tid, signal: c_int) -> c_int {
        self.conditions.signal_for(tid, signal)
    }

    /// `tid` has ended, or runs another program.
    pub(super) fn forget(&mut self, tid: Tid) {
        self.open_syncs.remove(&tid);
        if let Some(call_log) = &mut self.call_log {
            call_log.stacks.forget(tid);
        }
    }

    /// Ends the sync that `tid` has begun, if there is one.
    fn end_sync(&mut self, tid: Tid, tracees: &Tracees) -> Option<Decision> {
        let (syncs, began, note) = self.open_syncs.remove(&tid)?;
        if self.is_struck() {
            return Some(Decision::Halt);
        }
        self.follow_mappings(tracees);
        let since = self
            .mirror
            .state
            .open_log()
            .and_then(|log| log.events.get(began.0..));
        let is_overlapped = since.is_none_or(|it| it.iter().any(|it| it.call.is_change()));
        for sync in syncs {
            self.mirror.apply(if is_overlapped {
                Operation::Overlapped(sync.into(), began)
            } else {
                sync
            });
        }
        self.end_call(note);
        Some(Decision::Answer(0))
    }

    /// Whether the program is to be killed now.
    pub(super) fn has_given_up(&self) -> bool {
        self.trouble.is_some() || self.is_struck() && self.pending_count == 0
    }

    /// Whether a crash or a kill has struck it.
    pub(super) fn is_struck(&self) -> bool {
        self.faults.is_struck
    }

    pub(super) fn enter(&mut self, tid: Tid, registers: &Registers, tracees: &Tracees) -> Decision {
        if let Some(decision) = self.end_sync(tid, tracees) {
            return decision;
        }
        let call = Syscall::of(tid, registers);
        if !matches!(call, Some(Syscall::Write(_) | Syscall::Sync(..))) {
            self.last_written = None;
        }
        let intent = match call {
            _ if self.trouble.is_some() || self.is_struck() => return Decision::Halt,
            Some(Syscall::Invisible(kind)) => {
                self.unseen.refused.insert(kind);
                return Decision::Answer(-i64::from(libc::ENOSYS));
            }
            Some(Syscall::Connect(address, length)) => {
                match peer_at(tid, (address, length), &tracees.alive(), self.requests.port) {
                    Some(Peer::Bucket) => (self.requests.connecting)
                        .extend(self.call_log.as_mut().map(|log| log.task_of(tid, tracees))),
                    Some(Peer::Stranger(address)) => _ = self.unseen.sockets.insert(address),
                    None => {}
                }
                None
            }
            Some(Syscall::Share(kind, key)) => {
                self.leftovers.note_key(tid, kind, key);
                None
            }
            Some(Syscall::Watch) => {
                self.is_watching_files = true;
                None
            }
            call => call.and_then(|call| self.intent(tid, call)),
        };
        let Some(intent) = intent else {
            return Decision::Ignore;
        };
        let is_on_folder = intent.file().is_some() || matches!(intent, Intent::Lock);
        if is_on_folder
            && let Some(log) = &self.call_log
            && let Some(delay) = self.timing.delay(tid, &intent, (&log.tasks, tracees))
        {
            return Decision::Pause(delay);
        }
        if let Some(path) = intent.new_name_outside() {
            self.mirror.note_new_name_outside(path);
            self.leftovers.note_name(path);
        }
        self.follow_mappings(tracees);
        let state = &mut self.mirror.state;
        let begun = (self.call_log.as_mut()).map(|log| {
            log.begin_call(
                state,
                (tid, registers, tracees),
                (&intent, &self.conditions),
            )
        });
        let (note, mishap) = begun.unwrap_or_default();
        let ruling = mishap.and_then(|it| self.conditions.begin(&it, &intent));
        let ruling = ruling.or_else(|| self.conditions.rule(state, tid, &intent));
        let (ruling, frees_room) = (
            ruling.unwrap_or_else(|| self.faults.rule(state, tid, &intent)),
            self.conditions.frees_room(state, &intent),
        );
        if let (Ruling::Proceed, Intent::Sync(syncs), true) = (&ruling, &intent, self.holds_syncs)
            && let Some(pause) = self.timing.of_sync(tid, note.stack, tracees)
        {
            let began = self.mirror.state.last_tick();
            self.open_syncs.insert(tid, (syncs.clone(), began, note));
            return Decision::Pause(pause);
        }
        let count = match (ruling, &intent) {
            (Ruling::Halt, _) => return Decision::Halt,
            // A lock can wait for another thread, which must then not be kept waiting for it.
            (Ruling::Proceed, Intent::Find(_) | Intent::Read(..) | Intent::Lock) => {
                self.end_call(note);
                return Decision::Ignore;
            }
            (ruling, Intent::Sync(syncs)) => {
                let result = self.sync(syncs, ruling, |_| ());
                self.end_call(note);
                return Decision::Answer(result);
            }
            (Ruling::Fail(code), _) => return Decision::Answer(-i64::from(code)),
            (Ruling::Shorten(count), _) => Some(count),
            (Ruling::Proceed | Ruling::FailSync(_), _) => None,
        };
        match self.write_in_its_place(tid, &intent, count, &note) {
            Some(result) => {
                self.end_call(note);
                Decision::Answer(result)
            }
            None => {
                self.pending_count += 1;
                Decision::Watch(Box::new(Pending {
                    intent,
                    note,
                    frees_room,
                    shortened: count.map(|count| (count, *registers.clone().count())),
                }))
            }
        }
    }

    /// `result` is `None` if the thread died in the call. Returns what the call is to return.
    pub(super) fn leave(&mut self, tid: Tid, call: Pending, result: Option<i64>) -> Option<i64> {
        self.pending_count -= 1;
        let recorded = match result {
            // The program would be blamed for an error that no fault explains.
            Some(error @ ..0) if self.is_really_full(-error as c_int) => Err(Error::new(
                "the disk that holds the scratch folder is really full: set TMPDIR to another",
            )),
            Some(..0) => return result,
            Some(result) => {
                let recorded = self.record(tid, &call, result as u64);
                (self.conditions).note(
                    &self.mirror.state,
                    tid,
                    (&call.intent, call.frees_room),
                    result as u64,
                );
                recorded.map(Some)
            }
            None => self.record_the_unknown(&call.intent).map(|()| None),
        };
        self.end_call(call.note);
        self.unless_trouble(recorded).unwrap_or(result)
    }

    /// A program may also ask for more than any disk has, to see what it gets.
    fn is_really_full(&self, error: c_int) -> bool {
        let is_short =
            || os::free_bytes(&self.mirror.folder).is_some_and(|free| free < HELD_BYTES_MAX);
        error == libc::EDQUOT || error == libc::ENOSPC && (self.call_log.is_none() || is_short())
    }

    /// Returns the result of the call. If it fails, `spare` may take changes out of what it drops.
    fn sync(&mut self, syncs: &[Operation], ruling: Ruling, spare: impl Fn(&mut Loss)) -> i64 {
        for sync in syncs {
            match (sync, &ruling) {
                (sync, Ruling::Proceed) => self.mirror.apply(sync.clone()),
                (Operation::Sync(id, _), Ruling::FailSync(survival)) => {
                    let mut loss = self.mirror.state.loss_in_sync(*id, survival);
                    spare(&mut loss);
                    self.mirror.apply(Operation::FailSync(*id, loss));
                    // A store of the same bytes to a map could not be seen, and it writes them again. So the
                    // cache forgets them at once, as it may.
                    if self.call_log.is_some() && self.mappings.is_watched(*id) {
                        let dropped = self.mirror.alter(DiskState::drop_cache);
                        self.unless_trouble(dropped);
                    }
                }
                _ => {}
            }
        }
        match ruling {
            Ruling::Proceed => 0,
            _ => -i64::from(libc::EIO),
        }
    }

    pub(super) fn follow_mappings(&mut self, tracees: &Tracees) {
        let followed = self.mappings.follow(&mut self.mirror, tracees);
        self.unless_trouble(followed);
        self.end_call(CallInfo::default());
    }

    /// No process of the program is left.
    pub(super) fn end_program(&mut self) {
        self.follow_mappings(&Tracees::default());
        (self.mappings, self.last_written) = Default::default();
        self.faults = Faults::new(self.faults.options);
        self.requests = Requests::default();
    }

    /// Marks a point at which a crash can come.
    fn end_call(&mut self, note: CallInfo) {
        if let Some(call_log) = &mut self.call_log {
            call_log.end_call(&mut self.mirror.state, note);
            let has_room = self.mirror.spend(0);
            self.unless_trouble(has_room);
        }
    }

    fn unless_trouble<T>(&mut self, result: Result<T, Error>) -> Option<T> {
        (result.map_err(|error| _ = self.trouble.get_or_insert(error))).ok()
    }

    pub(super) fn into_recording(mut self, ending: Ending) -> Result<Recording, Error> {
        self.end_program();
        self.mirror.state.mark(Verb::Exit, "");
        self.end_call(CallInfo::default());
        let call_log = self.call_log.expect("only a program is recorded");
        (self.trouble).map_or_else(
            || Ok(call_log.finish(self.mirror.state, ending, (self.unseen, self.leftovers))),
            Err,
        )
    }
}
