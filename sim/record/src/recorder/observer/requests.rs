//! Puts each request to the injector, and into the history beside the file calls.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use treefall_disk::bucket::{Bucket, Condition, Key, ObjectReads, Reply, RequestStep};
use treefall_disk::fault::{Call, Fault, FaultKind};
use treefall_disk::model::Tick;
use treefall_disk::{Event, Verb};

use super::{CallInfo, Observer};
use crate::bucket::{Exchange, Outcome, Request, Service};
use crate::recorder::tracer::{Pause, Tracees};

/// A task sleeps once it has sent a request, which the endpoint may take this long to read on a busy machine.
const ARRIVAL_TIME: Duration = Duration::from_millis(250);
/// Of the crashes that strike a request, one in so many lets it land only after the restart.
const LATE_CRASH_ODDS: u32 = 4;

#[derive(Default)]
pub(in crate::recorder) struct Requests {
    /// That of the endpoint, if there is one.
    pub port: Option<u16>,
    /// The tasks whose connections have not been accepted yet.
    pub(super) connecting: VecDeque<u32>,
    /// How many requests wait for their replies, and how many of those are not delayed by a schedule.
    open_count: usize,
    moving_count: usize,
    /// When a change to each key was last sent, since there was no open request.
    last_sent: HashMap<Key, Tick>,
    /// How many requests are answered before those land that the program leaves behind.
    lateness: u32,
}

/// The service of a program that is being recorded.
pub(in crate::recorder) struct RecordedBucket {
    pub observer: Arc<Mutex<Observer>>,
    pub tracees: Arc<Tracees>,
}

struct Open {
    request: Request,
    sent: Vec<Tick>,
    fault: Option<Fault>,
    /// Another change to its key was under way as it arrived.
    has_met_another: bool,
    pause: Pause,
    began: Instant,
    /// If it waits for a conflict, when a task was last seen to be busy.
    last_busy: Option<Instant>,
    note: CallInfo,
}

/// With no request in it, the program has been struck and gets no reply.
struct RecordedExchange(Arc<RecordedBucket>, Option<Open>);

impl RecordedBucket {
    fn observer(&self) -> MutexGuard<'_, Observer> {
        self.observer.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Service for RecordedBucket {
    fn accept(&self) -> Option<u32> {
        self.observer().requests.connecting.pop_front()
    }

    fn look(&self, _: &ObjectReads) -> Bucket {
        self.observer().mirror.state.bucket().clone()
    }

    fn begin(self: Arc<Self>, request: Request) -> Box<dyn Exchange> {
        let mut observer = self.observer();
        let open = observer.begin_request(request, &self.tracees);
        if observer.has_given_up() {
            self.tracees.kill();
        }
        drop(observer);
        Box::new(RecordedExchange(self, open))
    }
}

impl Exchange for RecordedExchange {
    fn poll(&mut self) -> Option<Outcome> {
        let Self(service, open) = self;
        let Open {
            pause,
            began,
            last_busy,
            ..
        } = open.as_mut()?;
        let waited = began.elapsed();
        if waited < pause.least {
            return None;
        }
        if waited < pause.most {
            if service.tracees.are_any_busy() {
                *last_busy = last_busy.map(|_| Instant::now());
                return None;
            }
            if last_busy.is_some_and(|it| it.elapsed() < ARRIVAL_TIME) {
                return None;
            }
        }
        let mut observer = service.observer();
        let yields = !pause.is_sync && observer.requests.moving_count > 0 && waited < pause.most;
        let open = open.take_if(|_| !yields && !observer.is_struck())?;
        Some(observer.answer(open))
    }
}

impl Drop for RecordedExchange {
    fn drop(&mut self) {
        if let Some(open) = self.1.take() {
            let mut observer = self.0.observer();
            observer.requests.close(&open);
            let lateness = observer.requests.lateness;
            for tick in open.sent {
                observer
                    .mirror
                    .state
                    .take_step(RequestStep::Abandon(tick, lateness), Some(Reply::GivenUp));
            }
            observer.end_call(open.note);
        }
    }
}

impl Requests {
    fn close(&mut self, open: &Open) {
        self.open_count -= 1;
        self.moving_count -= usize::from(open.pause.is_sync);
    }
}

fn event_of(request: &Request) -> Event {
    let verb = match (request.changes.first(), request.call) {
        (Some(change), _) => change.verb(),
        (None, Call::ListObjects) => Verb::List,
        (None, _) => Verb::Get,
    };
    Event::new(verb, &request.key)
}

fn is_conditional(request: &Request) -> bool {
    request
        .changes
        .iter()
        .any(|it| it.condition != Condition::None)
}

impl Observer {
    fn begin_request(&mut self, request: Request, tracees: &Tracees) -> Option<Open> {
        if self.is_struck() || self.trouble.is_some() {
            return None;
        }
        self.follow_mappings(tracees);
        self.land_late();
        let (event, is_conditional) = (event_of(&request), is_conditional(&request));
        let overlaps = self.requests.open_count > 0;
        let note = self
            .call_log
            .as_mut()
            .map(|log| log.begin_request(&request, &event, is_conditional, overlaps));
        let mut note = note.unwrap_or_default();
        let state = &mut self.mirror.state;
        let admitted = state.admit(request.call, [0, 0], &[], |_| event.to_string());
        self.faults.is_struck |= admitted.is_err();
        let fault = admitted.ok()?;
        if let Some(crash) = fault.as_ref().filter(|it| it.kind.is_fatal()) {
            let rest = Fault {
                seed: (crash.seed / LATE_CRASH_ODDS).max(1),
                ..crash.clone()
            };
            self.faults.is_struck = true;
            self.requests.lateness = rest.lateness() * u32::from(crash.seed % LATE_CRASH_ODDS == 1);
        }
        let has_met_another = state
            .requests()
            .any(|(_, change, _)| change.key == request.key);
        let (requests, mut sent) = (&mut self.requests, Vec::new());
        if !overlaps {
            requests.last_sent.clear();
        }
        for change in &request.changes {
            sent.push(state.take_step(RequestStep::Send(change.clone()), None));
            requests
                .last_sent
                .insert(change.key.clone(), state.last_tick());
        }
        let awaits_conflict = is_conditional
            && !has_met_another
            && fault
                .as_ref()
                .is_some_and(|it| it.kind == FaultKind::Conflict);
        let pause = self.timing.of_request(request.call, awaits_conflict);
        requests.open_count += 1;
        requests.moving_count += usize::from(pause.is_sync);
        if self.call_log.is_some() && !sent.is_empty() {
            let has_room = self
                .mirror
                .spend(request.changes.iter().map(|it| it.length()).sum());
            self.unless_trouble(has_room);
            let rest = note.part();
            self.end_call(std::mem::replace(&mut note, rest));
        }
        Some(Open {
            request,
            sent,
            fault,
            has_met_another,
            pause,
            began: Instant::now(),
            last_busy: awaits_conflict.then(Instant::now),
            note,
        })
    }

    fn land_late(&mut self) {
        self.mirror.state.land_late(0);
        self.end_call(CallInfo::default());
    }

    fn answer(&mut self, open: Open) -> Outcome {
        self.requests.close(&open);
        self.land_late();
        let Open {
            request,
            sent,
            mut fault,
            has_met_another,
            note,
            ..
        } = open;
        let is_overlapped =
            has_met_another || self.requests.last_sent.get(&request.key) > sent.last();
        let cannot_conflict = !(is_overlapped && is_conditional(&request));
        if fault
            .take_if(|it| it.kind == FaultKind::Conflict && cannot_conflict)
            .is_some()
        {
            self.call_log.iter_mut().for_each(|log| log.forget_mishap());
        }
        let (state, mut results) = (&mut self.mirror.state, Vec::new());
        let reply = fault.as_ref().map(|it| match it.kind {
            FaultKind::Conflict => Reply::Conflict,
            FaultKind::LostReply => Reply::Lost,
            FaultKind::LateArrival => Reply::GivenUp,
            FaultKind::CutBody => Reply::Cut,
            FaultKind::ShortPage => Reply::Short,
            _ => Reply::Refused,
        });
        fault.iter().for_each(|it| state.effect(it.kind.effect()));
        if sent.is_empty() {
            state.take_step(
                RequestStep::Read(event_of(&request).call, request.key),
                reply,
            );
        }
        for (tick, change) in sent.into_iter().zip(&request.changes) {
            let (step, reply) = match (reply, &fault) {
                (Some(Reply::GivenUp), Some(fault)) => {
                    (RequestStep::Abandon(tick, fault.lateness()), reply)
                }
                (None | Some(Reply::Lost), _) => {
                    let result = state.admit_change(change);
                    results.push(result);
                    (
                        RequestStep::Land(tick),
                        result.map_or(Some(Reply::Rejected), |()| reply),
                    )
                }
                _ => (RequestStep::Refuse(tick), reply),
            };
            state.take_step(step, reply);
        }
        let bucket = state.bucket().clone();
        self.end_call(note);
        Outcome {
            bucket,
            results,
            fault,
        }
    }
}
