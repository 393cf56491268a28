//! Finds one linearization of a long history.
//!
//! Calls that share no key, even by way of other calls, are judged apart. Within a group the search goes
//! depth first, and never twice through the same calls to the same values.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::hash::Hash;

use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::{Answer, Contents, Ending, Event, Request, has_ended};
use crate::{Bytes, Check, Violation, summarised};

/// A failure shows this many calls, up to the first that no order gets past.
const CALLS_SHOWN_MAX: usize = 30;

/// The contents at the end of some linearization of `events`, which are in the order in which they began.
/// If there is an `after`, those are the contents. It judges no scan.
pub fn linearize(
    events: &[Event],
    before: &Contents,
    after: Option<&Contents>,
) -> Result<Contents, Violation> {
    let mut end = before.clone();
    let mut searches = Vec::from_iter(
        groups(events)
            .into_iter()
            .map(|it| Search::new(it, before, after)),
    );
    // The groups take turns, so that one which is hard to judge holds up no failure of another.
    while !searches.is_empty() {
        let mut unfinished = Vec::new();
        for mut search in searches {
            match search.advance() {
                None => unfinished.push(search),
                Some(None) => return Err(search.violation(before)),
                Some(Some(values)) => {
                    search.keys.iter().for_each(|&key| _ = end.remove(key));
                    end.extend(values);
                }
            }
        }
        searches = unfinished;
    }
    match after.filter(|after| **after != end) {
        Some(_) => Err(Check::Linearizability.fails(
            "contents",
            "a key that no call has named has changed".to_owned(),
        )),
        None => Ok(end),
    }
}

fn groups(events: &[Event]) -> Vec<Vec<&Event>> {
    // Each key leads to another of its group, and the least of them to none.
    let mut lesser = BTreeMap::<&Bytes, &Bytes>::new();
    fn least<'a>(lesser: &BTreeMap<&'a Bytes, &'a Bytes>, key: &'a Bytes) -> &'a Bytes {
        std::iter::successors(Some(key), |key| lesser.get(key).copied())
            .last()
            .unwrap_or(key)
    }
    for event in events {
        let mut roots = BTreeSet::from_iter(
            event
                .request
                .keys()
                .into_iter()
                .map(|key| least(&lesser, key)),
        )
        .into_iter();
        let first = roots.next();
        lesser.extend(roots.filter_map(|root| Some((root, first?))));
    }
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for event in events
        .iter()
        .filter(|it| !matches!(it.ending, Ending::Failed(_)))
    {
        if let Some(key) = event.request.keys().first() {
            groups.entry(least(&lesser, key)).or_default().push(event);
        }
    }
    groups.into_values().collect()
}

/// Some calls have taken effect.
#[derive(Clone)]
struct Moment {
    /// The calls that can come next, those that end first first, and how many of those have been tried.
    due: Vec<usize>,
    tried: usize,
    /// No call from this one on has begun before each of `due` ends.
    later: usize,
    /// A hash of the calls that have taken effect.
    done: u128,
    values: Contents,
}

struct Search<'a> {
    events: Vec<&'a Event>,
    keys: BTreeSet<&'a Bytes>,
    after: Option<Contents>,
    /// Each value that is ever seen, unless the answers of writes show values too.
    seen_values: Option<BTreeSet<&'a Bytes>>,
    path: Vec<Moment>,
    visited: HashSet<u128>,
    furthest: usize,
}

impl<'a> Search<'a> {
    const STEPS_PER_TURN: usize = 2000;

    fn new(events: Vec<&'a Event>, before: &Contents, after: Option<&'a Contents>) -> Self {
        let keys = BTreeSet::from_iter(events.iter().flat_map(|it| it.request.keys()));
        let own = |all: &Contents| {
            Contents::from_iter(
                keys.iter()
                    .filter_map(|&key| Some((key.clone(), all.get(key)?.clone()))),
            )
        };
        let seen = events
            .iter()
            .map(|event| match (&event.request, &event.ending) {
                (Request::Get { .. }, Ending::Answered(Answer::Value(value))) => {
                    Some(value.as_ref())
                }
                (Request::Rename { .. } | Request::Transaction(_), _)
                | (_, Ending::Answered(Answer::Value(_))) => None,
                _ => Some(None),
            });
        let last = keys
            .iter()
            .map(|&key| Some(after.and_then(|it| it.get(key))));
        let seen_values = seen
            .chain(last)
            .collect::<Option<Vec<_>>>()
            .map(|it| it.into_iter().flatten().collect());
        let start = Moment {
            due: Vec::new(),
            tried: 0,
            later: 0,
            done: 0,
            values: own(before),
        };
        let (after, visited) = (after.map(own), HashSet::new());
        let mut search = Self {
            events,
            keys,
            after,
            seen_values,
            path: Vec::new(),
            visited,
            furthest: 0,
        };
        search.enter(start);
        search
    }

    /// Two values that are not even the beginning of any that is seen make no difference to any answer.
    fn digest(&self, moment: &Moment) -> u128 {
        let mut digest = Xxh3Default::new();
        moment.done.hash(&mut digest);
        for (key, value) in &moment.values {
            let is_seen = |all: &BTreeSet<&Bytes>| {
                all.range::<&Bytes, _>(value..)
                    .next()
                    .is_some_and(|it| it.starts_with(value))
            };
            (
                &key[..],
                self.seen_values
                    .as_ref()
                    .is_none_or(is_seen)
                    .then_some(&value[..]),
            )
                .hash(&mut digest);
        }
        digest.digest128()
    }

    fn enter(&mut self, mut moment: Moment) {
        if !self.visited.insert(self.digest(&moment)) {
            return;
        }
        let events = &self.events;
        while let Some(next) = events.get(moment.later)
            && moment
                .due
                .first()
                .is_none_or(|&first| !events[first].precedes(next))
        {
            let at = moment
                .due
                .partition_point(|&it| events[it].ended <= next.ended);
            moment.due.insert(at, moment.later);
            moment.later += 1;
        }
        self.furthest = self.furthest.max(moment.later);
        self.path.push(moment);
    }

    /// `None` if it needs another turn. Otherwise the values at the end, if there is a linearization.
    fn advance(&mut self) -> Option<Option<Contents>> {
        for _ in 0..Self::STEPS_PER_TURN {
            let Some(moment) = self.path.last_mut() else {
                return Some(None);
            };
            let is_end = moment.later == self.events.len()
                && moment
                    .due
                    .first()
                    .is_none_or(|&it| !has_ended(self.events[it]));
            if is_end
                && self
                    .after
                    .as_ref()
                    .is_none_or(|after| *after == moment.values)
            {
                return Some(Some(std::mem::take(&mut moment.values)));
            }
            // A read that fits now loses nothing by coming now.
            let is_free =
                |&index: &usize| match (&self.events[index].request, &self.events[index].ending) {
                    (Request::Get { key }, Ending::Answered(Answer::Value(value))) => {
                        moment.values.get(key) == value.as_ref()
                    }
                    (request, _) => matches!(request, Request::Get { .. }),
                };
            let free = moment
                .due
                .iter()
                .position(is_free)
                .filter(|_| moment.tried == 0);
            let at = free.unwrap_or(moment.tried);
            moment.tried = if free.is_some() {
                moment.due.len()
            } else {
                at + 1
            };
            let Some(&index) = moment.due.get(at) else {
                self.path.pop();
                continue;
            };
            let (
                Event {
                    request, ending, ..
                },
                mut next,
            ) = (
                self.events[index],
                Moment {
                    tried: 0,
                    ..moment.clone()
                },
            );
            let fits = match ending {
                Ending::Answered(answer) => request.fits(&mut next.values, answer),
                _ => {
                    request.apply(&mut next.values);
                    true
                }
            };
            if fits {
                next.due.remove(at);
                next.done ^= xxh3_128(&index.to_le_bytes());
                self.enter(next);
            }
        }
        None
    }

    fn violation(&self, before: &Contents) -> Violation {
        let had = self.keys.iter().map(|&key| match before.get(key) {
            Some(value) => format!("{key} had {value}"),
            None => format!("{key} was absent"),
        });
        let first = self.furthest.saturating_sub(CALLS_SHOWN_MAX);
        let mut message = format!(
            "expected answers that the model gives in some order of the calls, when {}; found:",
            summarised(had.collect())
        );
        message.extend((first > 0).then(|| format!("\n    {first} earlier calls")));
        message.extend(
            self.events[first..self.furthest]
                .iter()
                .map(|event| format!("\n    {event}")),
        );
        Check::Linearizability.fails("answers", message)
    }
}
