//! Runs a Plan in another process, and makes a failure of that process's death.

use std::io;
use std::process::ExitStatus;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use treefall_record::child::{Connection, Forker, Received};
use treefall_record::os::{self, Pid, Shared, Tail};
#[cfg(recorder)]
use treefall_record::scratch::Scratch;

use super::child::{self, Panic, Reply, Request, Source};
use super::{Stderr, Work};
use crate::engine::run::heartbeat::{Event, Heartbeat, Watch};
use crate::engine::run::trace::Frame;
use crate::{Check, Failure, Outcome, Subject, Task, Violation, guarded};

/// How many panics of one step are told of. After two the process ends.
const PANICS_MAX: usize = 2;

pub struct Processes {
    subjects: Vec<Subject>,
    idle: Mutex<Vec<Worker>>,
    returned: Condvar,
}

/// A place for one worker, which is replaced whenever it dies.
struct Worker {
    connection: Option<Connection>,
    forker: Forker,
    heartbeat: Arc<Shared<Heartbeat>>,
}

impl Processes {
    pub(super) fn start(subjects: &[Subject], count: usize) -> Option<Self> {
        // This installs the panic hook, which takes a lock that a copy might find held.
        let _ = guarded(|| ());
        #[cfg(recorder)]
        Scratch::mark_those_of_copies();
        let workers = Vec::from_iter((0..count).map_while(|_| Worker::new(subjects.to_vec()).ok()));
        (!workers.is_empty()).then(|| Self {
            subjects: subjects.to_vec(),
            idle: Mutex::new(workers),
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
        let lock = || self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let idle = self.returned.wait_while(lock(), |idle| idle.is_empty());
        let mut worker = idle.unwrap_or_else(PoisonError::into_inner).pop()?;
        let request = serde_json::to_vec(&Request {
            subject,
            source,
            task,
        })
        .expect("it is plain data");
        let mut attempts = (0..2).map(|_| worker.run(&request, patience, stderr));
        let outcome = attempts.find_map(|attempt| attempt.transpose());
        lock().push(worker);
        self.returned.notify_one();
        outcome?.ok()
    }
}

impl Worker {
    fn new(subjects: Vec<Subject>) -> io::Result<Self> {
        let heartbeat = Arc::new(Shared::new(Heartbeat::default())?);
        let theirs = Arc::clone(&heartbeat);
        let work = move |socket| _ = child::work(&socket, &theirs, &subjects);
        let clean_up = |_worker: Pid| {
            #[cfg(recorder)]
            Scratch::remove_those_of(_worker.0 as u32);
        };
        let forker = Forker::new(|| Ok(()), work, clean_up)?;
        Ok(Self {
            connection: None,
            forker,
            heartbeat,
        })
    }

    /// `None` if the worker died before it had taken the request.
    fn run(
        &mut self,
        request: &[u8],
        patience: Duration,
        stderr: Stderr,
    ) -> io::Result<Option<Outcome>> {
        let mut connection = match self.connection.take() {
            Some(connection) => connection,
            None => self.forker.fork()?.1,
        };
        (connection.echoes, connection.words) = (stderr == Stderr::Shown, Tail::default());
        let (beats_before, mut watch) = (self.heartbeat.beats(), Watch::new(patience));
        connection.send(request);
        let (mut partial, mut last_look) = (PartialOutcome::default(), Instant::now());
        let has_hung = loop {
            let reply = connection.message().map(|it| serde_json::from_slice(&it));
            match reply.transpose()? {
                Some(Reply::Event(event)) => partial.note(event),
                Some(Reply::Panic(panic)) => partial.note_panic(panic),
                Some(Reply::Done(outcome)) => {
                    connection.last_words();
                    self.connection = Some(connection);
                    return Ok(Some(*outcome));
                }
                None if connection.wait(watch.interval) == Received::End => break false,
                None if last_look.elapsed() < watch.interval => {}
                None if watch.has_hung(&self.heartbeat) => break true,
                None => last_look = Instant::now(),
            }
        };
        let (status, step) = (self.forker.end()?, self.heartbeat.step());
        let failure = match has_hung {
            true => Failure::hang(step, patience),
            false => Failure::at(step, partial.death(step, status, &connection.last_words())),
        };
        let has_begun = self.heartbeat.beats() != beats_before;
        Ok(has_begun.then(|| partial.outcome(failure, self.heartbeat.is_dead())))
    }
}

/// What a run has told of itself so far.
#[derive(Default)]
struct PartialOutcome {
    outcome: Outcome,
    /// The step under way.
    action: Option<String>,
    /// The panics of the latest step that had any.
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

    fn death(&self, step: usize, status: ExitStatus, words: &Tail) -> Violation {
        let how = os::how_it_ended(status, words);
        let mut message = format!("expected the engine to return; found {how}");
        let panics = Vec::from_iter(self.panics.iter().filter(|panic| panic.step == step));
        let cause = match panics.first() {
            Some(first) => format!("{how} after a panic at {}", first.place),
            None => how,
        };
        for Panic { place, text, .. } in panics {
            message += &format!("\n  it had panicked at {place}: {text}");
        }
        Check::Abort.fails(&cause, message + &words.shown("  its last words: "))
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
