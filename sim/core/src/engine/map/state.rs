//! The model of a user's engine: its tables, and the changes that they take.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use crate::{Bytes, Model};

pub(super) type Map = BTreeMap<Bytes, Bytes>;

/// A table's name. The main one has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Table(pub Option<String>);

impl Table {
    pub(super) const MAIN: Self = Self(None);

    pub(super) fn named(name: &str) -> Self {
        Self(Some(name.to_owned()))
    }
}

/// What goes before a key of this table in a message.
impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.iter()).try_for_each(|name| write!(f, "in table `{name}`, "))
    }
}

/// The keys from `from`, inclusive, to `to`, exclusive.
#[derive(Clone, Default)]
pub(super) struct Span {
    pub from: Bytes,
    pub to: Option<Bytes>,
}

impl Span {
    pub(super) fn new(from: &Option<Bytes>, to: &Option<Bytes>) -> Self {
        let (from, to) = (from.clone().unwrap_or_default(), to.clone());
        Self { from, to }
    }

    pub(super) fn is_inverted(&self) -> bool {
        self.to.as_ref().is_some_and(|to| self.from > *to)
    }

    pub(super) fn of<'a>(
        &self,
        map: &'a Map,
    ) -> impl Iterator<Item = (&'a Bytes, &'a Bytes)> + Clone + use<'a> {
        let to = (self.to.as_ref()).map_or(Unbounded, |to| Excluded(to.max(&self.from)));
        map.range::<Bytes, _>((Included(&self.from), to))
    }
}

/// One write.
#[derive(Clone)]
pub(super) enum Change {
    Put(Bytes, Bytes),
    Delete(Bytes),
    DeleteRange(Span),
    Create,
    Clear,
    Drop,
    Restore(Tables),
}

/// Copies share each table until it changes, so that the oracle can keep many.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Tables {
    /// The tables that have any keys.
    entries: BTreeMap<Table, Arc<Map>>,
    /// The tables that have been created. Those that always exist are not here.
    pub created: BTreeSet<Table>,
}

impl Tables {
    pub(super) fn table(&self, table: &Table) -> &Arc<Map> {
        static EMPTY: LazyLock<Arc<Map>> = LazyLock::new(Arc::default);
        self.entries.get(table).unwrap_or(&EMPTY)
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = (&Table, &Arc<Map>)> {
        self.entries.iter()
    }

    pub(super) fn set_table(&mut self, table: Table, map: Arc<Map>) {
        match map.is_empty() {
            true => self.entries.remove(&table),
            false => self.entries.insert(table, map),
        };
    }

    pub(super) fn apply(&mut self, table: &Table, change: &Change) {
        let mut edit = |edit: &dyn Fn(&mut Map)| {
            let map = self.entries.entry(table.clone()).or_default();
            edit(Arc::make_mut(map));
            if map.is_empty() {
                self.entries.remove(table);
            }
        };
        match change {
            Change::Put(key, value) => edit(&|map| drop(map.insert(key.clone(), value.clone()))),
            Change::Delete(key) => edit(&|map| drop(map.remove(key))),
            Change::DeleteRange(span) => edit(&|map| {
                let keys = Vec::from_iter(span.of(map).map(|(key, _)| key.clone()));
                keys.iter().for_each(|key| drop(map.remove(key)));
            }),
            Change::Create => drop(self.created.insert(table.clone())),
            Change::Clear => drop(self.entries.remove(table)),
            Change::Drop => drop((self.entries.remove(table), self.created.remove(table))),
            Change::Restore(state) => *self = state.clone(),
        }
    }

    pub(super) fn after<'a>(
        &self,
        table: &Table,
        changes: impl IntoIterator<Item = &'a Change>,
    ) -> Self {
        let mut state = self.clone();
        (changes.into_iter()).for_each(|change| state.apply(table, change));
        state
    }

    /// Whether it is `before` with the first few of `changes`, which are each of another key.
    pub(super) fn is_partway(&self, before: &Self, table: &Table, changes: &[Change]) -> bool {
        let map = self.table(table);
        let shows = |change: &&Change| match change {
            Change::Put(key, value) => map.get(key) == Some(value),
            Change::Delete(key) => !map.contains_key(key),
            _ => false,
        };
        *self == before.after(table, changes.iter().take_while(shows))
    }

    /// Whether each key, and each table's existence, is as it is in one of `states` or another.
    pub(super) fn is_mix_of(&self, states: &[&Self]) -> bool {
        // A key that neither `self` nor the first state has is absent from both, and so fits.
        [self, states[0]].into_iter().all(|source| {
            let keys_fit = source.entries.iter().all(|(table, map)| {
                let (here, others) = (self.table(table), states.iter().map(|it| it.table(table)));
                let fits = |key| others.clone().any(|it| it.get(key) == here.get(key));
                map.keys().all(fits)
            });
            let table_fits = |table| {
                let exists = self.created.contains(table);
                states.iter().any(|it| it.created.contains(table) == exists)
            };
            keys_fit && source.created.iter().all(table_fits)
        })
    }
}

impl Model for Tables {
    fn key_count(&self) -> usize {
        self.entries.values().map(|map| map.len()).sum()
    }

    fn differences(&self, found: &Self) -> Vec<String> {
        let one_sided = |this: &Self, other: &Self, how| {
            let names = this.created.difference(&other.created).flat_map(|it| &it.0);
            Vec::from_iter(names.map(|name| format!("table `{name}` is {how}")))
        };
        let mut all = [
            one_sided(self, found, "lost"),
            one_sided(found, self, "extra"),
        ]
        .concat();
        for table in BTreeSet::from_iter(self.entries.keys().chain(found.entries.keys())) {
            let keys = self.table(table).differences(found.table(table));
            all.extend(keys.iter().map(|it| format!("{table}{it}")));
        }
        all
    }
}
