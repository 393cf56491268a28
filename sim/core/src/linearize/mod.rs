//! Finds every linearization of a history, and from those what a scan or a recovery may show.
//!
//! A *moment* is a set of calls that have taken effect, with the values that this leaves. Calls lead
//! from moment to moment in each order that their times and their answers allow. The moments on a
//! path to the end are those that the engine can have been through.
//!
//! That takes a few dozen calls. Where one linearization is enough, [`linearize`] takes thousands.

mod by_keys;
mod history;
mod request;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};

use crate::{Bytes, Check, Model, Violation, summarised};

pub use by_keys::linearize;
pub(crate) use history::Event;
pub use history::{Ending, History};
pub use request::{Answer, Contents, Entry, Kind, Request};
pub use transaction::Transaction;

/// A set of a history's calls, by index.
type Calls = u32;

/// What an engine promises of a recovery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The state at a commit. A transaction that does not roll back ends in one.
    Commits,
    /// The state after any write since the last commit.
    Prefix,
    /// As `Prefix`, and a write is durable when it returns.
    EachWrite,
}

/// It has only the keys that the calls name.
type Moment = (Calls, Contents);

/// The linearizations of a history.
pub struct Judgement<'a> {
    events: &'a [Event],
    before: &'a Contents,
    named: BTreeSet<&'a Bytes>,
    /// Each moment that is on a path to the end, and whether a commit leads to it.
    moments: BTreeMap<Moment, bool>,
}

impl<'a> Judgement<'a> {
    /// `before` and `after` are the contents around the race. After a crash there is no `after`.
    pub fn of(
        history: &'a History,
        before: &'a Contents,
        after: Option<&Contents>,
    ) -> Result<Self, Violation> {
        let events = &history.events[..];
        let mut judgement = Self {
            events,
            before,
            named: events.iter().flat_map(|it| it.request.keys()).collect(),
            moments: BTreeMap::new(),
        };
        let fails = |cause, problem: String| {
            let check = match events.iter().any(|event| event.client > 0) {
                true => Check::Linearizability,
                false => Check::Model,
            };
            Err(check.fails(cause, format!("{problem}{history}")))
        };
        let (layers, ended) = (judgement.explore(), judgement.calls(has_ended));
        let ends = layers
            .iter()
            .flatten()
            .filter(|(done, _)| ended & !done == 0);
        let ends = Vec::from_iter(ends);
        let Some((_, some_end)) = ends.first() else {
            let had = judgement.named.iter().map(|&key| match before.get(key) {
                Some(value) => format!("{key} had {value}"),
                None => format!("{key} was absent"),
            });
            let problem = format!(
                "expected answers that the model gives in some order of the calls, when {}; found:",
                summarised(had.collect())
            );
            return fails("answers", problem);
        };
        let is_after = |end: &&Moment| after.is_none_or(|after| judgement.whole(&end.1) == *after);
        let ends = BTreeSet::from_iter(ends.iter().copied().filter(is_after));
        if let (true, Some(after)) = (ends.is_empty(), after) {
            let problem = format!(
                "no order of the calls leaves what the engine holds. In one that fits the answers, {}:",
                summarised(judgement.whole(some_end).differences(after))
            );
            return fails("contents", problem);
        }
        judgement.keep_paths_to(&ends, &layers);
        for event in events {
            if let Some(problem) = judgement.fault_of_scan(event) {
                return fails(
                    "scan",
                    format!("client {}'s scan {problem}:", event.client + 1),
                );
            }
        }
        Ok(judgement)
    }

    /// The contents at the end, if there is only one way to end.
    pub fn last(&self) -> Contents {
        let last = self.moments.keys().next_back();
        last.map_or_else(|| self.before.clone(), |(_, values)| self.whole(values))
    }

    /// Whether any call was acknowledged as durable, and each state that a recovery may show on
    /// account of this history: the prefixes of a linearization that have all such calls.
    pub fn recoverable(&self, durability: Durability) -> (bool, Vec<Contents>) {
        let acknowledged = self.calls(|event| match &event.ending {
            Ending::Answered(answer) => {
                matches!(event.request, Request::Commit {} | Request::Checkpoint {})
                    || durability == Durability::EachWrite && event.request.wrote(answer)
                    || durability == Durability::Commits && event.request.commits_its_writes()
            }
            _ => false,
        });
        let mut found = BTreeSet::new();
        for (moment, &follows_commit) in &self.moments {
            match durability {
                _ if acknowledged & !moment.0 != 0 => {}
                Durability::Commits => {
                    found.extend(follows_commit.then(|| moment.1.clone()));
                    found.extend(self.with_failed_transaction(moment));
                }
                _ => self.with_failed_writes(moment, 0, &mut found),
            }
        }
        let states = found.iter().map(|values| self.whole(values));
        (acknowledged != 0, states.collect())
    }

    /// A transaction that failed shows in no read, and its commit may yet have reached the disk.
    fn with_failed_transaction(&self, moment: &Moment) -> impl Iterator<Item = Contents> {
        self.next(moment).filter_map(|(event, mut next)| {
            let is_in_doubt = matches!(event.ending, Ending::Failed(_))
                && event.request.commits_its_writes()
                && self.moments.contains_key(&next);
            is_in_doubt.then(|| {
                event.request.apply(&mut next.1);
                next.1
            })
        })
    }

    /// A write that failed shows in no read, and may yet be the last thing in a log.
    fn with_failed_writes(&self, moment: &Moment, used: Calls, found: &mut BTreeSet<Contents>) {
        found.insert(moment.1.clone());
        for (index, event) in self.events.iter().enumerate() {
            if matches!(event.ending, Ending::Failed(_))
                && used >> index & 1 == 0
                && self.is_due(event, moment.0)
            {
                let mut next = (moment.0 | 1 << index, moment.1.clone());
                event.request.apply(&mut next.1);
                self.with_failed_writes(&next, used | 1 << index, found);
            }
        }
    }

    /// The moments that can be reached, by how many calls have taken effect.
    fn explore(&self) -> Vec<BTreeSet<Moment>> {
        let value = |&key: &&Bytes| Some((key.clone(), self.before.get(key)?.clone()));
        let start = (0, self.named.iter().filter_map(value).collect());
        let mut layers = vec![BTreeSet::from([start])];
        for _ in self.events {
            let moments = layers.last().into_iter().flatten();
            let next = moments.flat_map(|moment| self.next(moment));
            layers.push(next.map(|(_, moment)| moment).collect());
        }
        layers
    }

    /// Each call that can take effect next, and where that leads.
    fn next(&self, (done, values): &Moment) -> impl Iterator<Item = (&Event, Moment)> {
        let calls = self.events.iter().enumerate();
        calls.filter_map(move |(index, event)| {
            if done >> index & 1 == 1 || !self.is_due(event, *done) {
                return None;
            }
            let mut values = values.clone();
            let fits = match &event.ending {
                // A scan does not happen at one instant, and is judged by itself.
                Ending::Answered(Answer::Pairs(_)) | Ending::Failed(_) => true,
                Ending::Answered(answer) => event.request.fits(&mut values, answer),
                Ending::Never => {
                    event.request.apply(&mut values);
                    true
                }
            };
            fits.then_some((event, (done | 1 << index, values)))
        })
    }

    fn keep_paths_to(&mut self, ends: &BTreeSet<&Moment>, layers: &[BTreeSet<Moment>]) {
        let mut kept = BTreeMap::new();
        for moment in layers.iter().rev().flatten() {
            let mut is_on_a_path = ends.contains(moment);
            for (event, next) in self.next(moment) {
                if let Some(follows_commit) = kept.get_mut(&next) {
                    *follows_commit |= ends_in_a_commit(event);
                    is_on_a_path = true;
                }
            }
            if is_on_a_path {
                kept.insert(moment.clone(), false);
            }
        }
        self.moments = kept;
    }

    /// What is wrong with `scan`, if it is one: its order, or a key that it shows as it never was.
    fn fault_of_scan(&self, scan: &Event) -> Option<String> {
        let (Request::Range { reverse, .. }, Ending::Answered(Answer::Pairs(pairs))) =
            (&scan.request, &scan.ending)
        else {
            return None;
        };
        let is_out_of_order = |two: &&[(Bytes, _)]| match reverse {
            false => two[0].0 >= two[1].0,
            true => two[0].0 <= two[1].0,
        };
        if let Some(two) = pairs.windows(2).find(is_out_of_order) {
            return Some(format!("gave {} after {}", two[1].0, two[0].0));
        }
        let later = self.calls(|event| scan.precedes(event));
        let moments = self.moments.keys();
        let moments = moments.filter(|(done, _)| self.is_due(scan, *done) && done & later == 0);
        let moments = Vec::from_iter(moments);
        let shown = BTreeMap::from_iter(pairs.iter().map(|(key, value)| (key, value)));
        let keys = self.before.keys().chain(self.named.iter().copied());
        let keys = keys.filter(|key| scan.request.covers(key));
        keys.chain(shown.keys().copied()).find_map(|key| {
            let shown = shown.get(key).copied();
            let was_so = match self.named.contains(key) {
                true => moments.iter().any(|(_, values)| values.get(key) == shown),
                false => self.before.get(key) == shown,
            };
            match shown {
                _ if !scan.request.covers(key) => {
                    Some(format!("gave {key}, which is out of range"))
                }
                _ if was_so => None,
                Some(value) => Some(format!("gave {key} with {value}, which it had at no time")),
                None => Some(format!("missed {key}, which was there throughout")),
            }
        })
    }

    /// Whether `done` has each call that ended before `event` began.
    fn is_due(&self, event: &Event, done: Calls) -> bool {
        self.calls(|earlier| earlier.precedes(event)) & !done == 0
    }

    fn calls(&self, mut is_in: impl FnMut(&Event) -> bool) -> Calls {
        let bit = |(index, event)| Calls::from(is_in(event)) << index;
        self.events.iter().enumerate().map(bit).sum()
    }

    fn whole(&self, values: &Contents) -> Contents {
        let mut whole = self.before.clone();
        self.named.iter().for_each(|&key| _ = whole.remove(key));
        whole.extend(values.clone());
        whole
    }
}

/// Whether the values that `event` leaves in memory may also be those on the disk.
fn ends_in_a_commit(event: &Event) -> bool {
    Kind::from(&event.request) == Kind::Commit
        || event.request.commits_its_writes() && !matches!(event.ending, Ending::Failed(_))
}

fn has_ended(event: &Event) -> bool {
    !matches!(event.ending, Ending::Never)
}

#[cfg(test)]
mod tests;
