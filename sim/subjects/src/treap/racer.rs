//! The subject `treap-threads`: a persistent map on a simulated store, with several clients.

use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use treefall_core::engine::plan;
use treefall_core::linearize::{Answer, Durability, Kind, Request};
use treefall_core::{Bytes, Generator};
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::{self, Hooks};
use treefall_engine::treap::{Options, PersistentTreapMap};
use treefall_engine::{Error, Result};

use super::Treap;
use crate::race::{Durable, Racer, Scheduled, Target, point};
use crate::store::SimStore;

type Map = PersistentTreapMap<Vec<u8>, Vec<u8>, Scheduled>;

pub(crate) struct TreapRacer(Settings, SimStore);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// That of the priorities.
    seed: u32,
    /// The memory budget in bytes, if there is one.
    budget: Option<u32>,
}

impl plan::Settings for Settings {}

impl TreapRacer {
    pub(crate) fn subject() -> Durable<Self> {
        let about = "A persistent treap on a simulated object store, with clients that race.";
        Durable::like(Treap::on_store().0, "treap-threads", about)
    }
}

impl Racer for TreapRacer {
    type Settings = Settings;

    const OFFERED: &[(Kind, u32)] = &[
        (Kind::Put, 6),
        (Kind::Get, 5),
        (Kind::Delete, 4),
        (Kind::Append, 2),
        (Kind::Range, 2),
        (Kind::Commit, 4),
        (Kind::Evict, 2),
        (Kind::Transaction, 5),
    ];

    fn draw_settings(generator: &mut Generator) -> Settings {
        Settings {
            seed: generator.dice.seed(),
            budget: generator.dice.pick(&[None, Some(0), Some(600), Some(3000)]),
        }
    }

    fn start(settings: &Settings, injector: &Injector) -> Self {
        Self(*settings, SimStore::with_injector(injector.clone()))
    }

    fn medium(&self) -> &dyn Medium {
        &self.1
    }

    fn durability(&self) -> Durability {
        Durability::Commits
    }

    fn open(&self, hooks: Hooks) -> Result<Arc<dyn Target>> {
        let Self(Settings { seed, budget }, store) = self;
        let options = Options::new()
            .seed((*seed).into())
            .memory_budget(budget.map_or(u64::MAX, u64::from))
            .clock(|| Duration::ZERO);
        let volume = harness::open_volume(store.clone().pausing(point), hooks)?;
        Ok(Arc::new(Map::open_in(&volume, "map", options)?))
    }
}

impl Target for Map {
    fn serve(&self, request: &Request) -> Result<Answer> {
        let old = match request {
            Request::Get { key } => self.get(&key[..])?,
            Request::Put { key, value } => self.insert(key.to_vec(), value.to_vec())?,
            Request::Delete { key } => self.remove(&key[..])?,
            Request::Append { key, value } => {
                self.update(&key[..], |old| [old, &value[..]].concat())?
            }
            Request::Range { from, to, reverse } => {
                let from = from.as_deref().map_or(Bound::Unbounded, Bound::Included);
                let to = to.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
                let pairs = self.range::<[u8], _>((from, to));
                let pairs = pairs.map(|pair| pair.map(|(key, value)| (key.into(), value.into())));
                return Ok(Answer::Pairs(match reverse {
                    true => pairs.rev().collect::<Result<_>>()?,
                    false => pairs.collect::<Result<_>>()?,
                }));
            }
            Request::Transaction(request) => {
                let mut found = None;
                // `None` asks for a rollback.
                let ended = self.transaction(|map| {
                    found = map.get(&request.read[..])?;
                    for (key, value) in request.changes(found.as_deref()) {
                        match value {
                            Some(value) => map.insert(key.to_vec(), value.to_vec())?,
                            None => map.remove(&key[..])?,
                        };
                    }
                    (!request.rollback).then_some(()).ok_or(None::<Error>)
                });
                if let Err(Some(error)) = ended {
                    return Err(error);
                }
                found
            }
            Request::Commit {} => return self.persist().map(|()| Answer::Done),
            Request::Evict {} => return self.evict_all().map(|_| Answer::Done),
            _ => return Err(Error::InvalidInput(format!("it cannot {request}"))),
        };
        Ok(Answer::Value(old.map(Bytes::from)))
    }
}
