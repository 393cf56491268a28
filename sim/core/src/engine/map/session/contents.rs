//! Reading the engine, and comparing what it shows with the model.

use std::sync::Arc;

use super::KvSession;
use crate::engine::map::coverage::probes;
use crate::engine::map::{Entry, Map, Occasion, Request, Span, Table, Tables};
use crate::{Bytes, Check, Halt, Model, Reply, Tally, Violation, summarised};

/// A state with more keys than this is large, if the engine promises such states.
const SMALL_KEYS_MAX: usize = 500;
/// How many entries one run may read to compare large states whole, beside those of its recoveries.
pub(super) const ENTRIES_BUDGET: usize = 1_000_000;

/// What a step has written to, in the selected table.
#[derive(Default)]
pub(super) enum Touched {
    #[default]
    Nothing,
    Key(Bytes),
    Span(Span),
    /// Any table.
    Everything,
}

impl KvSession {
    pub(super) fn get(&mut self, key: &Bytes) -> Result<Reply, Halt> {
        let table = self.table.clone();
        if !self.exists(&table) {
            return Ok(Reply::Value(None));
        }
        self.select(&table)?;
        let found: Option<Bytes> = self.call(Request::Get { key: key.into() })?;
        Check::Model.same(
            "the value",
            self.oracle.live.table(&table).get(key),
            found.as_ref(),
        )?;
        Ok(Reply::Value(found))
    }

    pub(super) fn range(&mut self, span: &Span) -> Result<Reply, Halt> {
        let table = self.table.clone();
        if self.spares(span) || !self.exists(&table) {
            return Ok(Reply::Keys(Vec::new()));
        }
        let found = self.read(&table, span)?;
        Ok(same_range(
            "the range",
            span,
            self.oracle.live.table(&table),
            found,
        )?)
    }

    fn read(&mut self, table: &Table, Span { from, to }: &Span) -> Result<Vec<Entry>, Halt> {
        self.select(table)?;
        let (from, to) = (from.into(), to.as_ref().map(Into::into));
        self.call(Request::Range { from, to })
    }

    /// The harness's own look at everything, which is no step and so meets no fault. A table that is
    /// as in one of the `likely` states is shared with that, and not copied.
    pub(super) fn contents(&mut self, likely: Vec<Tables>) -> Result<Tables, Halt> {
        self.injector.clone().shield(|| {
            let mut state = Tables::default();
            let others = match self.promises.table_changes {
                true => self.call(Request::ListTables {})?,
                false => self.promises.tables.clone(),
            };
            let others = others.into_iter().map(|name| Table(Some(name)));
            if self.promises.table_changes {
                state.created.extend(others.clone());
            }
            for table in [Table::MAIN].into_iter().chain(others) {
                let found = self.read(&table, &Span::default())?;
                let mut known = likely.iter().map(|state| state.table(&table));
                let is_it = |map: &&Arc<Map>| map.len() == found.len() && same(map.iter(), &found);
                let map = match known.find(is_it) {
                    Some(map) => Arc::clone(map),
                    None => ascending(found)?.into(),
                };
                state.set_table(table, map);
            }
            Ok(state)
        })
    }

    /// A large state is compared whole only at a commit, and while the budget lasts.
    pub(super) fn compare_after_step(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        let occasion = std::mem::take(&mut self.occasion);
        let touched = std::mem::take(&mut self.touched);
        let (keys, promised) = (self.oracle.live.key_count(), self.promises.large_states);
        if promised.is_some_and(|promised| keys >= promised as usize / 2) {
            self.injector.probe(probes::LARGE_STATE);
        }
        if occasion < self.compare_after {
            return Ok(());
        }
        if promised.is_some() && keys > SMALL_KEYS_MAX {
            let is_due = occasion > Occasion::Step || matches!(touched, Touched::Everything);
            match (self.entries_budget.checked_sub(keys), touched) {
                (Some(left), _) if is_due => self.entries_budget = left,
                (_, Touched::Key(key)) => {
                    return tally.ran(Check::Model, self.get(&key)).map(drop);
                }
                (_, Touched::Span(span)) => {
                    return tally.ran(Check::Model, self.range(&span)).map(drop);
                }
                _ => return Ok(()),
            }
        }
        let found = self.contents(vec![self.oracle.live.clone()])?;
        let compared = same_contents("the whole contents", &self.oracle.live, &found);
        Ok(tally.ran(Check::Model, compared)?)
    }
}

fn same<'a>(expected: impl Iterator<Item = (&'a Bytes, &'a Bytes)>, found: &[Entry]) -> bool {
    let found = found.iter().map(|(key, value)| (&key[..], &value[..]));
    found.eq(expected.map(|(key, value)| (&key[..], &value[..])))
}

/// The keys of `span` in `map`, if `found` is just those entries.
pub(super) fn same_range(
    what: &str,
    span: &Span,
    map: &Map,
    found: Vec<Entry>,
) -> Result<Reply, Violation> {
    if !same(span.of(map), &found) {
        let expected = span
            .of(map)
            .map(|(key, value)| (key.clone(), value.clone()));
        same_contents(what, &expected.collect(), &ascending(found)?)?;
    }
    Ok(Reply::Keys(span.of(map).map(|it| it.0.clone()).collect()))
}

fn same_contents<M: Model>(what: &str, expected: &M, found: &M) -> Result<(), Violation> {
    if expected == found {
        return Ok(());
    }
    let message = format!("in {what}, {}", summarised(expected.differences(found)));
    Err(Check::Model.fails(what, message))
}

fn ascending(entries: Vec<Entry>) -> Result<Map, Violation> {
    if let Some(pair) = entries.windows(2).find(|pair| *pair[0].0 >= *pair[1].0) {
        let [first, second] = [0, 1].map(|at| Bytes::from(&pair[at].0[..]));
        let message = format!("expected a range to ascend; found key {first} before key {second}");
        return Err(Check::Order.fails("out of order", message));
    }
    let shared = |(key, value): Entry| (key.0.into(), value.0.into());
    Ok(entries.into_iter().map(shared).collect())
}

/// For a state that is none of several, of which `likeliest` is one.
pub(super) fn unexpected(likeliest: &Tables, found: &Tables, event: &str) -> Violation {
    let differences = summarised(likeliest.differences(found));
    let message = format!("after {event} the contents are no state that is allowed: {differences}");
    Check::Model.fails(event, message)
}
