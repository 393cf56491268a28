//! Several clients at once, and what a recovery may show of a race that was cut off.

use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use super::KvSession;
use super::contents::Touched;
use crate::engine::map::coverage::probes;
use crate::engine::map::{Atomicity, Occasion, Request, Table, Tables};
use crate::linearize::{self, Answer, Ending, Event, History, linearize};
use crate::{Bytes, Halt, Reply};

/// The last race, until a commit changes anything.
pub(super) struct LastRace {
    before: Tables,
    /// What its acknowledged writes leave, in one of their orders.
    after: Tables,
    /// Each that is not acknowledged has no end.
    writes: Vec<Event>,
    /// An error or a crash has ended it, so it is not known which writes have happened, or in which order.
    is_cut_off: bool,
}

fn without_end(event: &Event) -> Event {
    Event {
        ended: u32::MAX,
        ending: Ending::Never,
        ..event.clone()
    }
}

impl LastRace {
    /// Whether a recovery may show `found`, if `durable` is the last state that is known to be durable.
    fn allows(&self, durable: &Tables, found: &Tables) -> bool {
        let writes = match durable {
            _ if self.is_cut_off && *durable == self.after => self.writes.clone(),
            // A diagnosis has gone back to a moment within the race.
            _ if *durable == self.before && self.before != self.after => {
                self.writes.iter().map(without_end).collect()
            }
            _ => return false,
        };
        let (main, mut others) = (found.table(&Table::MAIN), self.before.clone());
        others.set_table(Table::MAIN, Arc::clone(main));
        others == *found && linearize(&writes, self.before.table(&Table::MAIN), Some(main)).is_ok()
    }
}

impl KvSession {
    pub(super) fn is_left_by_race(&self, found: &Tables) -> bool {
        self.race
            .as_ref()
            .is_some_and(|it| it.allows(self.oracle.durable(), found))
    }

    pub(super) fn race(&mut self, clients: &[Vec<linearize::Request>]) -> Result<Reply, Halt> {
        let is_settled =
            (self.oracle.candidates().chain(&self.committed)).all(|it| *it == self.oracle.live);
        if self.progress.is_pending || !is_settled {
            return Ok(Reply::Skipped);
        }
        self.close_live_iterators()?;
        self.select(&Table::MAIN)?;
        (self.occasion, self.touched) = (Occasion::Commit, Touched::Everything);
        let (engine, mut history) = (self.engine.as_deref_mut(), History::default());
        let raced = engine
            .expect("the runner opens an engine before it uses one")
            .race(clients, &mut history);
        let replies = history.replies();
        self.last_calls = history.picture();
        let ended = raced
            .map_err(|error| self.halt(&error))
            .and_then(|()| self.read_back(&mut history, clients.len()));
        let judged = self.judge(&history, ended.is_err());
        // The runner hears nothing from a step that dies.
        if let (Err(Halt::Violation(violation)), true) = (&judged, self.injector.is_dead()) {
            self.unreported = Some(violation.clone());
        }
        judged.and(ended).map(|()| Reply::Many(replies))
    }

    /// Has one more client get each key, which shows the order that the writes had.
    fn read_back(&mut self, history: &mut History, client: usize) -> Result<(), Halt> {
        let writes = history
            .events
            .iter()
            .filter(|it| matches!(it.request, linearize::Request::Write { .. }));
        for key in BTreeSet::from_iter(writes.flat_map(|it| it.request.keys()).cloned()) {
            let value: Option<Bytes> = self.call(Request::Get { key: (&key).into() })?;
            let index = history.begin(client, linearize::Request::Get { key });
            history.end(index, Ending::Answered(Answer::Value(value)));
        }
        Ok(())
    }

    /// The calls as the judge is to take them. A write that has failed may have happened, or may show for a
    /// while and then be rolled back. So no get counts that ended after such a write began.
    fn as_judged(&self, history: &History) -> Vec<Event> {
        let has_failed = |it: &&Event| matches!(it.ending, Ending::Failed(_));
        let first_failure = history
            .events
            .iter()
            .find(has_failed)
            .map_or(u32::MAX, |it| it.began);
        let mut events = Vec::new();
        for event in &history.events {
            let event = if has_failed(&event) {
                without_end(event)
            } else {
                event.clone()
            };
            match &event.request {
                linearize::Request::Write { entries }
                    if self.promises.atomicity != Atomicity::Batches =>
                {
                    let alone = entries.iter().map(|it| linearize::Request::Write {
                        entries: vec![it.clone()],
                    });
                    events.extend(alone.map(|request| Event {
                        request,
                        ..event.clone()
                    }));
                }
                linearize::Request::Get { .. } if event.ended >= first_failure => {}
                _ => events.push(event),
            }
        }
        events
    }

    fn judge(&mut self, history: &History, is_cut_off: bool) -> Result<(), Halt> {
        let (mut events, before) = (self.as_judged(history), self.oracle.live.clone());
        let mut end = linearize(&events, before.table(&Table::MAIN), None)?;
        events.retain(|it| matches!(it.request, linearize::Request::Write { .. }));
        if is_cut_off {
            // What a get has seen need not be durable.
            let acknowledged =
                Vec::from_iter(events.iter().filter(|it| it.ended != u32::MAX).cloned());
            end = linearize(&acknowledged, before.table(&Table::MAIN), None)?;
            if !acknowledged.is_empty() {
                self.injector.probe(probes::RACE_CUT_OFF);
            }
        }
        self.oracle.live.set_table(Table::MAIN, end.into());
        let after = self.oracle.live.clone();
        self.oracle.acknowledge_one_of(vec![after.clone()]);
        self.committed = vec![after.clone()];
        self.progress.resumed_from.clear();
        self.progress.is_race_cut_off = is_cut_off;
        self.race = Some(Rc::new(LastRace {
            before,
            after,
            writes: events,
            is_cut_off,
        }));
        Ok(())
    }
}
