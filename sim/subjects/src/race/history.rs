//! Runs a race, and writes down when each call began and ended, and how.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use treefall_core::engine::run::{Reply, guarded};
use treefall_core::oracle::Violation;
use treefall_disk::Injector;
use treefall_engine::Error;

use super::request::{Answer, Call, Clients, Request};
use super::turns;

/// An engine, as its clients see it.
pub(crate) trait Target: Send + Sync + 'static {
    fn serve(&self, request: &Request) -> Result<Answer, Error>;
}

#[derive(Debug)]
pub(super) enum Ending {
    Answered(Answer),
    Failed(Error),
    /// The process died first.
    Never,
}

#[derive(Debug)]
pub(super) struct Event {
    pub client: usize,
    pub request: Request,
    /// The times count each beginning and each end.
    pub began: u32,
    pub ended: u32,
    pub ending: Ending,
}

impl Event {
    pub(super) fn precedes(&self, other: &Self) -> bool {
        self.ended < other.began
    }
}

/// The calls of a race, in the order in which they began.
#[derive(Debug, Default)]
pub(crate) struct History {
    pub(super) events: Vec<Event>,
    clock: u32,
    /// The first panic or hang.
    violation: Option<Violation>,
}

impl History {
    /// A client stops at its first error, and all stop when the process dies.
    pub(crate) fn of<T: Target + ?Sized>(
        clients: &Clients,
        target: &Arc<T>,
        injector: &Injector,
    ) -> Result<Self, Violation> {
        let history = Arc::new(Mutex::new(Self::default()));
        let track = SharedRace {
            history: Arc::clone(&history),
            target: Arc::clone(target),
            injector: injector.clone(),
            clients: clients.clone(),
        };
        match clients.0.len() {
            0 => {}
            1 => track.run(0),
            count => turns::run(count, injector, move |number| track.run(number)),
        }
        let mut history = history.lock().unwrap_or_else(PoisonError::into_inner);
        let violation = history.violation.take();
        violation.map_or_else(|| Ok(std::mem::take(&mut *history)), Err)
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = &Error> {
        self.events.iter().filter_map(|event| match &event.ending {
            Ending::Failed(error) => Some(error),
            _ => None,
        })
    }

    /// The answers, in the order in which the calls began.
    pub(crate) fn replies(&self) -> Vec<Reply> {
        let reply = |event: &Event| match &event.ending {
            Ending::Answered(answer) => answer.clone().into(),
            _ => Reply::Skipped,
        };
        self.events.iter().map(reply).collect()
    }
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for event in &self.events {
            let (client, Event { request, began, .. }) = (event.client + 1, event);
            write!(f, "\n    client {client}, from time {began}")?;
            if event.ended != u32::MAX {
                write!(f, " to {}", event.ended)?;
            }
            write!(f, ": {request} => {}", event.ending)?;
        }
        Ok(())
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Answered(answer) => Reply::from(answer.clone()).fmt(f),
            Self::Failed(error) => write!(f, "error: {error}"),
            Self::Never => f.write_str("cut off"),
        }
    }
}

/// What the clients share.
struct SharedRace<T: ?Sized> {
    history: Arc<Mutex<History>>,
    target: Arc<T>,
    injector: Injector,
    clients: Clients,
}

impl<T: Target + ?Sized> SharedRace<T> {
    fn run(&self, client: usize) {
        for Call { request, yields } in &self.clients.0[client] {
            if self.injector.is_dead() || self.note(|history| history.violation.is_some()) {
                return;
            }
            let index = self.note(|history| {
                history.clock += 1;
                history.events.push(Event {
                    client,
                    request: request.clone(),
                    began: history.clock,
                    ended: u32::MAX,
                    ending: Ending::Never,
                });
                history.events.len() - 1
            });
            self.tell(client, || format!("calls {request}"));
            turns::begin_call(yields);
            let result = guarded(|| self.target.serve(request));
            turns::begin_call(&[]);
            let ending = match result {
                _ if self.injector.is_dead() => return,
                Ok(result) => result.map_or_else(Ending::Failed, Ending::Answered),
                Err(violation) => {
                    return self.note(|history| _ = history.violation.get_or_insert(violation));
                }
            };
            self.tell(client, || format!("gets {ending}"));
            let has_failed = matches!(ending, Ending::Failed(_));
            self.note(|history| {
                history.clock += 1;
                (history.events[index].ended, history.events[index].ending) =
                    (history.clock, ending);
            });
            if has_failed {
                return;
            }
        }
    }

    fn note<R>(&self, write: impl FnOnce(&mut History) -> R) -> R {
        write(&mut self.history.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn tell(&self, client: usize, what: impl FnOnce() -> String) {
        if self.clients.requests().nth(1).is_some() {
            (self.injector).note(|| format!("client {} {}", client + 1, what()));
        }
    }
}
