//! The two processes at the far end of a socket.
//!
//! A *worker* runs one Plan after another. Its parent, the *supervisor*, runs none, and so is still
//! sound when the worker dies. It then reports how, and forks the next.

use std::cell::Cell;
use std::io::{self, BufRead, BufReader, PipeReader, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{ExitStatusExt, parent_id};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use treefall_record::os::{self, Pid, Shared, Tail};

use super::Seeded;
use crate::engine::run::heartbeat::{self, Event, Heartbeat, Listener};
use crate::engine::run::{Outcome, Task, run};
use crate::engine::{Plan, Subject};

/// How soon a supervisor notices that the campaign has been killed.
const ORPHAN_CHECK: Duration = Duration::from_millis(100);

/// What the three processes share.
#[derive(Default)]
pub(super) struct SharedStatus {
    pub heartbeat: Heartbeat,
    pub worker: AtomicI32,
    pub hides_stderr: AtomicBool,
    /// Changes with each request.
    pub request: AtomicI32,
}

/// Each is a line of JSON, as each reply is.
#[derive(Serialize, Deserialize)]
pub(super) struct Request {
    pub subject: usize,
    pub source: Source,
    pub task: Task,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Source {
    Seed(Seeded),
    Packed(serde_json::Value),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    Event(Event),
    Panic(Panic),
    Done(Box<Outcome>),
    Died { status: i32, words: String },
}

#[derive(Serialize, Deserialize)]
pub(super) struct Panic {
    pub step: usize,
    pub place: String,
    pub text: String,
}

/// The line starts with a line break too, which ends whatever a worker was writing as it died.
pub(super) fn send(mut socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    socket.write_all(format!("\n{}\n", serde_json::to_string(message)?).as_bytes())
}

/// Keeps a worker going until the other end of `socket` is closed.
pub(super) fn supervise(
    socket: &UnixStream,
    board: &Arc<Shared<SharedStatus>>,
    subjects: &[Subject],
) -> io::Result<()> {
    let campaign = parent_id();
    // They may be on the stack of a thread that the copy lacks, which its next new thread would be given.
    let subjects = &subjects.to_vec();
    // Without `/dev/fd` they stay open, which can only hold others up.
    let _ = os::release_files(socket);
    #[cfg(recorder)]
    treefall_record::scratch::Scratch::mark_those_of_copies();
    loop {
        let (stderr, stderr_writer) = io::pipe()?;
        let worker = os::fork(|| {
            os::redirect_stderr(&stderr_writer);
            let _ = work(socket, board, subjects);
        })?;
        drop(stderr_writer);
        board.worker.store(worker.0, Relaxed);
        let words = relay(stderr, board, || {
            (parent_id() != campaign).then(|| worker.kill())
        });
        board.worker.store(0, Relaxed);
        let status = Pid::wait(worker)?.into_raw();
        #[cfg(recorder)]
        if status != 0 {
            treefall_record::scratch::Scratch::remove_those_of(worker.0 as u32);
        }
        send(socket, &Reply::Died { status, words })?;
    }
}

/// Passes a worker's stderr on until it ends, and returns the last that its last run wrote.
fn relay<T>(mut stderr: PipeReader, board: &SharedStatus, meanwhile: impl Fn() -> T) -> String {
    let (mut words, mut request, mut buffer) = (Tail::default(), 0, [0; 4096]);
    loop {
        meanwhile();
        if os::first_readable(&[stderr.as_fd()], ORPHAN_CHECK).is_none() {
            continue;
        }
        let count = stderr.read(&mut buffer).unwrap_or(0);
        let current = board.request.load(Relaxed);
        if std::mem::replace(&mut request, current) != current {
            words = Tail::default();
        }
        if count == 0 {
            return String::from_utf8_lossy(words.bytes()).into_owned();
        }
        if !board.hides_stderr.load(Relaxed) {
            os::write_stderr(&buffer[..count]);
        }
        words.push(&buffer[..count]);
    }
}

struct EventSender {
    socket: UnixStream,
    board: Arc<Shared<SharedStatus>>,
    /// A seed's events would only slow the campaign down: if it fails, it is run again as a Plan.
    wants_events: Cell<bool>,
}

impl Listener for EventSender {
    fn heartbeat(&self) -> &Heartbeat {
        &self.board.heartbeat
    }

    fn wants_events(&self) -> bool {
        self.wants_events.get()
    }

    fn hear(&self, event: Event) {
        let _ = send(&self.socket, &Reply::Event(event));
    }

    fn hear_panic(&self, place: &str, text: &str) {
        let (step, place, text) = (self.heartbeat().step(), place.to_owned(), text.to_owned());
        let _ = send(&self.socket, &Reply::Panic(Panic { step, place, text }));
    }
}

fn work(
    socket: &UnixStream,
    board: &Arc<Shared<SharedStatus>>,
    subjects: &[Subject],
) -> io::Result<()> {
    let reporter = Rc::new(EventSender {
        socket: socket.try_clone()?,
        board: Arc::clone(board),
        wants_events: Cell::new(false),
    });
    heartbeat::listen(reporter.clone());
    for line in BufReader::new(socket).lines() {
        let Ok(Request {
            subject,
            source,
            task,
        }) = serde_json::from_str(&line?)
        else {
            continue;
        };
        board.heartbeat.beat(0);
        reporter
            .wants_events
            .set(matches!(source, Source::Packed(_)));
        let plan = match &source {
            Source::Seed(seeded) => seeded.plan(&subjects[subject]),
            Source::Packed(plan) => {
                Plan::unpack(&subjects[subject], plan).expect("a Plan unpacks as it was packed")
            }
        };
        let mut outcome = run(&plan, task);
        if let Source::Seed(_) = source {
            (outcome.phases, outcome.pins) = Default::default();
        }
        send(socket, &Reply::Done(Box::new(outcome)))?;
    }
    Ok(())
}
