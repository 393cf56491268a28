//! What an iterator may give next.

use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use crate::engine::map::Map;
use crate::{Bytes, Check, Violation};

pub(super) type Bounds = (Bound<Bytes>, Bound<Bytes>);

pub(super) struct Cursor {
    /// Around the keys that it has yet to give.
    bounds: Bounds,
    /// Each state of its table that it may show, oldest first.
    states: Vec<Arc<Map>>,
}

/// Whether they cross, or meet at a key that both exclude.
pub(super) fn is_inverted(bounds: &Bounds) -> bool {
    match bounds {
        (Unbounded, _) | (_, Unbounded) => false,
        (Excluded(from), Excluded(to)) => from >= to,
        (Included(from) | Excluded(from), Included(to) | Excluded(to)) => from > to,
    }
}

impl Cursor {
    pub(super) fn new(bounds: Bounds, map: &Arc<Map>) -> Self {
        let states = vec![Arc::clone(map)];
        Self { bounds, states }
    }

    pub(super) fn is_older_than(&self, map: &Arc<Map>) -> bool {
        !Arc::ptr_eq(&self.states[0], map)
    }

    /// From now on it may show `map` too.
    pub(super) fn observe(&mut self, map: &Arc<Map>) {
        if self.states.last().is_none_or(|it| !Arc::ptr_eq(it, map)) {
            self.states.push(Arc::clone(map));
        }
    }

    /// Judges what the iterator gave at one end, and moves that end past it. `what` names the iterator.
    pub(super) fn advance(
        &mut self,
        back: bool,
        found: Option<&(Bytes, Bytes)>,
        what: &str,
    ) -> Result<(), Violation> {
        let wrong = |cause, message| Err(Check::Model.fails(&format!("{what} {cause}"), message));
        let due = self.next_lasting_key(back);
        let Some((key, value)) = found else {
            return due.map_or(Ok(()), |due| {
                wrong(
                    "ended early",
                    format!("expected {what} to give key {due}; it ended"),
                )
            });
        };
        if !self.bounds.contains(key) {
            let message = format!("{what} gave key {key}, which is out of its order or its bounds");
            return wrong("left its bounds", message);
        }
        if let Some(due) = due.filter(|&due| if back { due > key } else { due < key }) {
            let message = format!("expected {what} to give key {due}; it skipped to key {key}");
            return wrong("skipped a key", message);
        }
        if self.states.iter().all(|map| map.get(key) != Some(value)) {
            let expected = self.states[0].get(key);
            let expected = expected.map_or("no such key".to_owned(), Bytes::to_string);
            let message = format!("{what} gave key {key} with {value}; expected {expected}");
            return wrong("gave a wrong entry", message);
        }
        match back {
            true => self.bounds.1 = Excluded(key.clone()),
            false => self.bounds.0 = Excluded(key.clone()),
        }
        Ok(())
    }

    /// The nearest key to that end which every state has, and which therefore cannot be passed over.
    fn next_lasting_key(&self, back: bool) -> Option<&Bytes> {
        if is_inverted(&self.bounds) {
            return None;
        }
        let bounds = (self.bounds.0.as_ref(), self.bounds.1.as_ref());
        let mut keys = self.states[0].range::<Bytes, _>(bounds).map(|it| it.0);
        let lasts = |key: &&Bytes| self.states[1..].iter().all(|map| map.contains_key(*key));
        match back {
            true => keys.rfind(lasts),
            false => keys.find(lasts),
        }
    }
}
