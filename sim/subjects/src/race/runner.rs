//! Runs a race, and writes down when each call began and ended, and how.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use treefall_core::linearize::{Answer, Ending, History, Request};
use treefall_core::{Violation, guarded};
use treefall_disk::Injector;
use treefall_engine::Error;

use super::clients::{Call, Clients};
use super::turns;

/// An engine, as its clients see it.
pub(crate) trait Target: Send + Sync + 'static {
    fn serve(&self, request: &Request) -> Result<Answer, Error>;
}

/// A race that has been run.
#[derive(Debug, Default)]
pub(crate) struct Race {
    pub history: History,
    /// What each call that failed returned, by its index in the history.
    errors: BTreeMap<usize, Error>,
    /// The first panic or hang.
    violation: Option<Violation>,
}

impl Race {
    /// A client stops at its first error, and all stop when the process dies.
    pub(crate) fn of<T: Target + ?Sized>(
        clients: &Clients,
        target: &Arc<T>,
        injector: &Injector,
    ) -> Result<Self, Violation> {
        let race = Arc::new(Mutex::new(Self::default()));
        let track = SharedRace {
            race: Arc::clone(&race),
            target: Arc::clone(target),
            injector: injector.clone(),
            clients: clients.clone(),
        };
        match clients.0.len() {
            0 => {}
            1 => track.run(0),
            count => turns::run(count, injector, move |number| track.run(number)),
        }
        let mut race = race.lock().unwrap_or_else(PoisonError::into_inner);
        let violation = race.violation.take();
        violation.map_or_else(|| Ok(std::mem::take(&mut *race)), Err)
    }

    pub(crate) fn errors(&self) -> impl Iterator<Item = &Error> {
        self.errors.values()
    }
}

/// What the clients share.
struct SharedRace<T: ?Sized> {
    race: Arc<Mutex<Race>>,
    target: Arc<T>,
    injector: Injector,
    clients: Clients,
}

impl<T: Target + ?Sized> SharedRace<T> {
    fn run(&self, client: usize) {
        for Call { request, yields } in &self.clients.0[client] {
            if self.injector.is_dead() || self.note(|race| race.violation.is_some()) {
                return;
            }
            let index = self.note(|race| race.history.begin(client, request.clone()));
            self.tell(client, || format!("calls {request}"));
            turns::begin_call(yields);
            let result = guarded(|| self.target.serve(request));
            turns::begin_call(&[]);
            let ending = match result {
                _ if self.injector.is_dead() => return,
                Ok(Ok(answer)) => Ending::Answered(answer),
                Ok(Err(error)) => {
                    let ending = Ending::Failed(error.to_string());
                    self.note(|race| race.errors.insert(index, error));
                    ending
                }
                Err(violation) => {
                    return self.note(|race| _ = race.violation.get_or_insert(violation));
                }
            };
            self.tell(client, || format!("gets {ending}"));
            let has_failed = matches!(ending, Ending::Failed(_));
            self.note(|race| race.history.end(index, ending));
            if has_failed {
                return;
            }
        }
    }

    fn note<R>(&self, write: impl FnOnce(&mut Race) -> R) -> R {
        write(&mut self.race.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn tell(&self, client: usize, what: impl FnOnce() -> String) {
        if self.clients.requests().nth(1).is_some() {
            (self.injector).note(|| format!("client {} {}", client + 1, what()));
        }
    }
}
