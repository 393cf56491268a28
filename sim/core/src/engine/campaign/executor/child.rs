//! A worker: a copy of this process that runs one Plan after another.

use std::cell::Cell;
use std::io::{self, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use treefall_record::child::{framed, read_message};
use treefall_record::os::Shared;

use super::Seeded;
use crate::engine::run::heartbeat::{self, Event, Heartbeat, Listener};
use crate::engine::run::run;
use crate::{Outcome, Plan, Subject, Task};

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
}

#[derive(Serialize, Deserialize)]
pub(super) struct Panic {
    pub step: usize,
    pub place: String,
    pub text: String,
}

fn send(mut socket: &UnixStream, reply: &Reply) -> io::Result<()> {
    socket.write_all(&framed(&serde_json::to_vec(reply)?))
}

struct EventSender {
    socket: UnixStream,
    heartbeat: Arc<Shared<Heartbeat>>,
    /// A seed's events would only slow the campaign down: if it fails, it is run again as a Plan.
    wants_events: Cell<bool>,
}

impl Listener for EventSender {
    fn heartbeat(&self) -> &Heartbeat {
        &self.heartbeat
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

/// Answers until the other end of `socket` is closed.
pub(super) fn work(
    socket: &UnixStream,
    heartbeat: &Arc<Shared<Heartbeat>>,
    subjects: &[Subject],
) -> io::Result<()> {
    let reporter = Rc::new(EventSender {
        socket: socket.try_clone()?,
        heartbeat: Arc::clone(heartbeat),
        wants_events: Cell::new(false),
    });
    heartbeat::listen(reporter.clone());
    let mut requests = BufReader::new(socket);
    loop {
        let request: Request = serde_json::from_slice(&read_message(&mut requests)?)?;
        let (subject, source) = (&subjects[request.subject], request.source);
        heartbeat.beat(0);
        reporter
            .wants_events
            .set(matches!(source, Source::Packed(_)));
        let plan = match &source {
            Source::Seed(seeded) => seeded.plan(subject),
            Source::Packed(plan) => {
                Plan::unpack(subject, plan).expect("a Plan unpacks as it was packed")
            }
        };
        let mut outcome = run(&plan, request.task);
        if let Source::Seed(_) = source {
            (outcome.phases, outcome.pins) = Default::default();
        }
        send(socket, &Reply::Done(Box::new(outcome)))?;
    }
}
