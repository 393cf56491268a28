//! Follows every thread of a program from stop to stop, and lets one call at a time change a file.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::os::unix::net::UnixStream;
use std::process::ExitStatus;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::arch::{all_traced, traced};
use super::filter::{Unknown, filter};
use super::observer::{Decision, Observer, Pending};
use super::spawn::{Script, Streams, spawn};
use super::sys::{self, Cores, Resume, Stop, Tid, Waited};
use crate::child::Forker;
use crate::os::{self, Pid};

/// How long the processes that a program leaves behind have to end by themselves.
const GRACE: Duration = Duration::from_secs(1);
/// How often the tracer looks at the time, while it has one to keep.
const POLL_INTERVAL: Duration = Duration::from_micros(200);
/// To wake a thread on another core takes longer than a busy program does to make its next call. So the
/// tracer looks for that call this long before it sleeps.
const SPIN_TIME: Duration = Duration::from_micros(60);

/// Which calls are stopped.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Stops {
    Changes,
    /// Reads, locks and the like too.
    All,
}

impl Stops {
    fn filter(self) -> Vec<libc::sock_filter> {
        match self {
            Self::Changes => filter(traced(), Unknown::Pass),
            Self::All => filter(all_traced(), Unknown::Pass),
        }
    }
}

/// What is to be traced.
pub enum Launch {
    Script(Box<Script>, Streams, Stops),
    /// A process that a [`Forker`] from [`traceable_copies`] has made.
    Copy(Pid),
}

/// A forker whose copies are under the filter already, since compiling that takes longer than most
/// engines do to open. A copy must change no file until it has a request, by when it is traced.
pub fn traceable_copies(stops: Stops, serve: impl Fn(UnixStream) + Send) -> io::Result<Forker> {
    let serve = move |socket| {
        sys::heed_signals();
        os::redirect_stdout(&io::stderr());
        serve(socket);
    };
    let confine = match stops {
        Stops::Changes => || sys::confine(&Stops::Changes.filter()),
        Stops::All => || sys::confine(&Stops::All.filter()),
    };
    Forker::new(confine, serve, drop)
}

impl Launch {
    /// This thread becomes its tracer.
    pub(super) fn start(self, tracees: &Tracees) -> io::Result<Tid> {
        let leader = match self {
            Self::Script(script, streams, stops) => spawn(&script, streams, Some(&stops.filter())),
            Self::Copy(Pid(id)) => sys::adopt(Tid(id)),
        };
        leader
            .inspect(|&leader| tracees.note(leader, true))
            .map_err(explained)
    }
}

/// The threads that are being traced, for another thread to end them by.
#[derive(Default)]
pub(crate) struct Tracees(Mutex<TraceeSet>);

#[derive(Default)]
struct TraceeSet {
    alive: BTreeSet<Tid>,
    are_killed: bool,
    were_several: bool,
    /// Those that have been started, and have not yet stopped for the first time.
    unborn: BTreeSet<Tid>,
    /// Those whose first stop has been heard of before their start.
    unannounced: BTreeSet<Tid>,
    /// If the program is pinned to one core, the cores that it gets back once it has a second thread.
    anywhere: Option<Cores>,
}

impl TraceeSet {
    fn note(&mut self, tid: Tid, is_alive: bool) {
        if !is_alive {
            self.alive.remove(&tid);
        } else if self.alive.insert(tid) && self.are_killed {
            tid.signal(libc::SIGKILL);
        }
        if self.alive.len() > 1 {
            self.were_several = true;
            if let Some(anywhere) = self.anywhere.take() {
                (self.alive.iter().chain([&Tid::CALLER])).for_each(|&tid| anywhere.confine(tid));
            }
        }
    }
}

impl Tracees {
    /// Kills them, and any that they have just started.
    pub(crate) fn kill(&self) {
        let mut set = self.set();
        set.are_killed = true;
        set.alive.iter().for_each(|tid| tid.signal(libc::SIGKILL));
    }

    /// For a program that starts on one core.
    pub(super) fn freed_to(anywhere: Option<Cores>) -> Self {
        Self(Mutex::new(TraceeSet {
            anywhere,
            ..TraceeSet::default()
        }))
    }

    /// Whether there have ever been two at once.
    pub(super) fn were_several(&self) -> bool {
        self.set().were_several
    }

    pub(super) fn alive(&self) -> Vec<Tid> {
        self.set().alive.iter().copied().collect()
    }

    /// Whether one has been started that is not yet among those alive. On a busy machine that can take long.
    pub(super) fn has_unborn(&self) -> bool {
        !self.set().unborn.is_empty()
    }

    pub(super) fn are_any_busy(&self) -> bool {
        self.has_unborn() || self.alive().into_iter().any(Tid::is_busy)
    }

    /// Keeps track of the threads, and lets one go on unless it is in a call or has ended.
    pub(super) fn pass_on(&self, tid: Tid, stop: &Stop) {
        let mut set = self.set();
        if !set.alive.contains(&tid) && !set.unborn.remove(&tid) {
            set.unannounced.insert(tid);
        }
        if let Stop::Spawned(child) = *stop
            && child != tid
            && !set.unannounced.remove(&child)
        {
            set.unborn.insert(child);
        }
        set.note(tid, !matches!(stop, Stop::Ended(_)));
        drop(set);
        match *stop {
            Stop::Entering | Stop::Leaving | Stop::Ended(_) => {}
            Stop::Executed(former) => {
                self.note(former, former == tid);
                tid.resume(Resume::Freely);
            }
            Stop::Spawned(_) => {
                self.set().were_several = true;
                tid.resume(Resume::Freely);
            }
            Stop::Signalled(signal) => {
                // Only under a tracer does a signal that is ignored wake its thread.
                if let Some(mut registers) = tid.registers()
                    && registers.restart_interrupted_call()
                    && tid.ignores(signal)
                {
                    tid.set_registers(&registers);
                }
                tid.resume(Resume::WithSignal(signal));
            }
            Stop::Suspended => tid.resume(Resume::OnceContinued),
            Stop::Other => tid.resume(Resume::Freely),
        }
    }

    pub(super) fn note(&self, tid: Tid, is_alive: bool) {
        self.set().note(tid, is_alive);
    }

    fn set(&self) -> MutexGuard<'_, TraceeSet> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A thread waits for at least one time, and then while others are busy, up to another.
pub(super) struct Pause {
    pub least: Duration,
    pub most: Duration,
    /// To a thread that is only delayed, one that is in a sync counts as busy. Likewise among requests.
    pub is_sync: bool,
}

struct Tracer<'a> {
    tracees: &'a Tracees,
    /// The calls that are in the kernel, and whose results are wanted.
    pending: HashMap<Tid, Pending>,
    /// The thread whose call the others wait for.
    turn: Option<Tid>,
    waiting: VecDeque<Tid>,
    paused: Vec<(Tid, Pause, Instant)>,
}

/// Follows a program until none of its processes is left, and returns how the first one ended.
pub(super) fn trace(
    leader: Tid,
    tracees: &Tracees,
    observer: &Mutex<Observer>,
) -> io::Result<ExitStatus> {
    let mut tracer = Tracer {
        tracees,
        pending: HashMap::new(),
        turn: None,
        waiting: VecDeque::new(),
        paused: Vec::new(),
    };
    let observer = || observer.lock().unwrap_or_else(PoisonError::into_inner);
    let spins = observer().call_log.is_some();
    let (mut status, mut grace_ends, mut spin_ends) = (None, None, None);
    loop {
        spin_ends.take_if(|end| Instant::now() >= *end);
        if tracer.end_a_pause() {
            tracer.admit(&mut observer());
        }
        match sys::wait(grace_ends.is_none() && spin_ends.is_none() && tracer.paused.is_empty()) {
            Waited::NobodyLeft => {
                return status.ok_or_else(|| io::Error::other("its end was not reported"));
            }
            Waited::NothingYet if spin_ends.is_some() => std::thread::yield_now(),
            Waited::NothingYet => std::thread::sleep(POLL_INTERVAL),
            Waited::Stop(tid, stop) => {
                if let (Stop::Ended(ended), true) = (&stop, tid == leader && status.is_none()) {
                    (status, grace_ends) = (Some(*ended), Some(Instant::now() + GRACE));
                }
                let mut observer = observer();
                tracer.attend(tid, stop, &mut observer);
                if observer.has_given_up() {
                    tracees.kill();
                }
                spin_ends = spins.then(|| Instant::now() + SPIN_TIME);
            }
        }
        if grace_ends.take_if(|end| Instant::now() >= *end).is_some() {
            observer().unseen.had_stragglers = true;
            tracees.kill();
        }
    }
}

/// Adds what may be the cause, if the system has refused to trace.
pub fn explained(error: io::Error) -> io::Error {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::ENOSYS | libc::EINVAL) => io::Error::other(format!(
            "{error}. It takes ptrace and seccomp, which a debugger above this process, a \
             container's profile or kernel.yama.ptrace_scope above 1 can rule out"
        )),
        _ => error,
    }
}

impl Tracer<'_> {
    fn attend(&mut self, tid: Tid, mut stop: Stop, observer: &mut Observer) {
        if let Stop::Signalled(signal) = &mut stop {
            *signal = observer.signal_for(tid, *signal);
        }
        self.tracees.pass_on(tid, &stop);
        match stop {
            Stop::Entering => self.waiting.push_back(tid),
            Stop::Leaving => self.leave(tid, observer),
            Stop::Ended(_) => self.forget(tid, observer),
            Stop::Executed(former) => [former, tid]
                .into_iter()
                .for_each(|tid| self.forget(tid, observer)),
            _ => {}
        }
        self.admit(observer);
    }

    /// Lets the thread whose pause is over, if there is one, wait for its turn.
    fn end_a_pause(&mut self) -> bool {
        let is_paused = |tid: &Tid| self.paused.iter().any(|(other, ..)| other == tid);
        let are_others_busy = LazyCell::new(|| {
            self.tracees.has_unborn()
                || self
                    .tracees
                    .alive()
                    .iter()
                    .any(|it| !is_paused(it) && it.is_busy())
        });
        let has_open_sync = self.paused.iter().any(|(_, pause, _)| pause.is_sync);
        // Of those that are delayed the last goes first, so that one process and its children can run alone.
        let last_delayed = self
            .paused
            .iter()
            .rfind(|(_, pause, _)| !pause.is_sync)
            .map(|(tid, ..)| tid);
        let over = self
            .paused
            .iter()
            .position(|(tid, pause, began)| match began.elapsed() {
                waited if waited < pause.least => false,
                waited => {
                    waited >= pause.most
                        || (pause.is_sync || !has_open_sync && last_delayed == Some(tid))
                            && !*are_others_busy
                }
            });
        self.waiting
            .extend(over.map(|index| self.paused.remove(index).0));
        over.is_some()
    }

    fn admit(&mut self, observer: &mut Observer) {
        while self.turn.is_none()
            && let Some(next) = self.waiting.pop_front()
        {
            self.enter(next, observer);
        }
    }

    fn enter(&mut self, tid: Tid, observer: &mut Observer) {
        let Some(mut registers) = tid.registers() else {
            return;
        };
        match observer.enter(tid, &registers, self.tracees) {
            Decision::Ignore => tid.resume(Resume::Freely),
            Decision::Halt => {}
            Decision::Pause(pause) => self.paused.push((tid, pause, Instant::now())),
            Decision::Answer(_) if observer.is_struck() => {}
            Decision::Answer(result) => {
                registers.is_skipped = true;
                *registers.result() = result as u64;
                tid.set_registers(&registers);
                tid.resume(Resume::Freely);
            }
            Decision::Watch(pending) => {
                if let Some((count, _)) = pending.shortened {
                    *registers.count() = count;
                    tid.set_registers(&registers);
                }
                self.turn = Some(tid).filter(|_| !pending.may_block());
                self.pending.insert(tid, *pending);
                tid.resume(Resume::UntilLeaving);
            }
        }
    }

    fn leave(&mut self, tid: Tid, observer: &mut Observer) {
        if let Some(pending) = self.pending.remove(&tid) {
            self.turn.take_if(|turn| *turn == tid);
            let (registers, shortened) = (tid.registers(), pending.shortened);
            let made = registers.map(|mut registers| *registers.result() as i64);
            let result = observer.leave(tid, pending, made);
            if let Some((mut registers, result)) = registers.zip(result)
                && (shortened.is_some() || made != Some(result))
            {
                shortened.inspect(|(_, given)| *registers.count() = *given);
                *registers.result() = result as u64;
                tid.set_registers(&registers);
            }
        }
        if !observer.is_struck() {
            tid.resume(Resume::Freely);
        }
    }

    /// A thread that is killed in a call may have made it all the same.
    fn forget(&mut self, tid: Tid, observer: &mut Observer) {
        if let Some(pending) = self.pending.remove(&tid) {
            observer.leave(tid, pending, None);
        }
        self.turn.take_if(|turn| *turn == tid);
        self.waiting.retain(|other| *other != tid);
        self.paused.retain(|(other, ..)| *other != tid);
        observer.forget(tid);
    }
}
