//! Runs a Plan in another process, and makes a failure of that process's death.

use std::io::{self, BufRead, BufReader, ErrorKind};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;
use std::time::Duration;

use treefall_record::os::{self, Pid, Shared, Tail};

use super::child::{self, Panic, Reply, Request, SharedStatus, Source};
use super::{STACK_BYTES, Stderr, Work};
use crate::engine::Subject;
use crate::engine::run::heartbeat::{Event, Watch};
use crate::engine::run::trace::Frame;
use crate::engine::run::{Failure, Outcome, Task, guarded};
use crate::oracle::{Check, Violation};

/// How many panics of one step are told of. After two the process ends.
const PANICS_MAX: usize = 2;

pub struct Processes {
    subjects: Vec<Subject>,
    idle: Mutex<Vec<Connection>>,
    returned: Condvar,
}

/// This end of the socket to one supervisor and its worker.
struct Connection {
    socket: BufReader<UnixStream>,
    board: Arc<Shared<SharedStatus>>,
    supervisor: Pid,
}

impl Processes {
    pub(super) fn start(subjects: &[Subject], count: usize) -> Option<Self> {
        // This installs the panic hook, which takes a lock that a copy might find held.
        let _ = guarded(|| ());
        let start = || Vec::from_iter((0..count).map_while(|_| Connection::start(subjects).ok()));
        // A worker goes on with the stack of the thread that it was copied from.
        let on_large_stack = || {
            let builder = thread::Builder::new()
                .name("subject".to_owned())
                .stack_size(STACK_BYTES);
            thread::scope(|scope| builder.spawn_scoped(scope, start).ok()?.join().ok())
        };
        let lines = os::on_bare_thread(on_large_stack)??;
        (!lines.is_empty()).then(|| Self {
            subjects: subjects.to_vec(),
            idle: Mutex::new(lines),
            returned: Condvar::new(),
        })
    }

    /// `None` if the other process is out of reach.
    pub(super) fn run(
        &self,
        work: &Work,
        task: Task,
        patience: Duration,
        stderr: Stderr,
    ) -> Option<Outcome> {
        let (name, source) = match work {
            Work::Seed(subject, seeded) => (subject.name(), Source::Seed(seeded.clone())),
            Work::Plan(plan) => (&*plan.profile().name, Source::Packed(plan.pack())),
        };
        let subject = self.subjects.iter().position(|it| it.name() == name)?;
        let idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let idle = self.returned.wait_while(idle, |idle| idle.is_empty());
        let mut line = idle.unwrap_or_else(PoisonError::into_inner).pop()?;
        line.board
            .hides_stderr
            .store(stderr == Stderr::Hidden, Relaxed);
        let outcome = line.run(
            &Request {
                subject,
                source,
                task,
            },
            patience,
        );
        self.idle
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push(line);
        self.returned.notify_one();
        outcome.ok()
    }
}

impl Connection {
    fn start(subjects: &[Subject]) -> io::Result<Self> {
        let ((socket, far_end), board) = (
            UnixStream::pair()?,
            Arc::new(Shared::new(SharedStatus::default())?),
        );
        let supervisor = os::fork(|| _ = child::supervise(&far_end, &board, subjects))?;
        let socket = BufReader::new(socket);
        Ok(Self {
            socket,
            board,
            supervisor,
        })
    }

    fn run(&mut self, request: &Request, patience: Duration) -> io::Result<Outcome> {
        let (board, mut watch) = (Arc::clone(&self.board), Watch::new(patience));
        let beats_before = board.heartbeat.beats();
        board.request.fetch_add(1, Relaxed);
        self.socket
            .get_ref()
            .set_read_timeout(Some(watch.interval))?;
        child::send(self.socket.get_ref(), request)?;
        let (mut partial, mut has_hung, mut line) = (PartialOutcome::default(), false, Vec::new());
        loop {
            match self.socket.read_until(b'\n', &mut line) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(_) => {}
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) =>
                {
                    if watch.has_hung(&board.heartbeat) && !std::mem::replace(&mut has_hung, true) {
                        Pid(board.worker.load(Relaxed)).kill();
                    }
                    continue;
                }
                Err(error) => return Err(error),
            }
            let reply = (line.len() > 1).then(|| serde_json::from_slice(&line).ok());
            line.clear();
            let step = board.heartbeat.step();
            match reply.flatten() {
                Some(Reply::Event(event)) => partial.note(event),
                Some(Reply::Panic(panic)) => partial.note_panic(panic),
                Some(Reply::Done(outcome)) if !has_hung => return Ok(*outcome),
                // It died before it took the request, which the next worker will.
                Some(Reply::Died { .. }) if board.heartbeat.beats() == beats_before => {
                    (has_hung, watch) = (false, Watch::new(patience));
                }
                Some(Reply::Died { status, words }) => {
                    let failure = match has_hung {
                        true => Failure::hang(step, patience),
                        false => Failure::at(
                            step,
                            partial.death(step, ExitStatus::from_raw(status), &words),
                        ),
                    };
                    return Ok(partial.outcome(failure, board.heartbeat.is_dead()));
                }
                Some(Reply::Done(_)) | None => {}
            }
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let _ = self.socket.get_ref().shutdown(Shutdown::Both);
        let _ = self.supervisor.wait();
    }
}

/// What a run has told of itself so far.
#[derive(Default)]
struct PartialOutcome {
    outcome: Outcome,
    /// The step under way.
    action: Option<String>,
    /// Those of the latest step that had any.
    panics: Vec<Panic>,
}

impl PartialOutcome {
    fn note(&mut self, event: Event) {
        match event {
            Event::Began(index, action) => {
                self.outcome.trace.frames.truncate(index);
                self.action = Some(action);
            }
            Event::Ended(frame) => self.outcome.trace.push(frame),
            Event::Pinned(pin) => self.outcome.pins.push(pin),
        }
    }

    fn note_panic(&mut self, panic: Panic) {
        self.panics.retain(|earlier| earlier.step == panic.step);
        if self.panics.len() < PANICS_MAX {
            self.panics.push(panic);
        }
    }

    fn death(&self, step: usize, status: ExitStatus, words: &str) -> Violation {
        let mut tail = Tail::default();
        tail.push(words.as_bytes());
        let how = os::how_it_ended(status, &tail);
        let mut message = format!("expected the engine to return; found {how}");
        let mut panics = self
            .panics
            .iter()
            .filter(|panic| panic.step == step)
            .peekable();
        let cause = match panics.peek() {
            Some(first) => format!("{how} after a panic at {}", first.place),
            None => how,
        };
        for Panic { place, text, .. } in panics {
            message += &format!("\n  it had panicked at {place}: {text}");
        }
        Check::Abort.fails(&cause, message + &tail.shown("  its last words: "))
    }

    /// `is_dead` is whether a simulated crash had ended the process already.
    fn outcome(self, mut failure: Failure, is_dead: bool) -> Outcome {
        let mut outcome = self.outcome;
        (outcome.steps, outcome.is_cut_short) = (failure.step + 1, is_dead);
        if is_dead {
            return outcome;
        }
        if let Some(action) = self.action {
            failure.history = outcome.trace.history();
            outcome
                .trace
                .push(Frame::failed(&action, &failure.violation));
            failure.action = action;
        }
        outcome.failure = Some(failure);
        outcome
    }
}
