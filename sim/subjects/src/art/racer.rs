//! The subject `art-threads`: a radix tree on either medium, with several clients.

use std::sync::Arc;

use treefall_core::linearize::{Answer, Durability, Kind, Request};
use treefall_core::{Bytes, Generator};
use treefall_disk::{Injector, Medium};
use treefall_engine::art::{Art, Swap};
use treefall_engine::harness::Hooks;
use treefall_engine::{Error, Result};

use super::ops;

use super::{Backing, RadixTree, Settings};
use crate::race::{Durable, Racer, Scheduled, Target};

pub(crate) struct ArtRacer(Settings, Backing);

impl ArtRacer {
    pub(crate) fn subject() -> Durable<Self> {
        let about = "The adaptive radix tree, on either medium, with clients that race.";
        Durable::like(RadixTree::new().0, "art-threads", about)
    }
}

impl Racer for ArtRacer {
    type Settings = Settings;

    const OFFERED: &[(Kind, u32)] = &[
        (Kind::Put, 12),
        (Kind::Get, 12),
        (Kind::Delete, 8),
        (Kind::PutIfAbsent, 2),
        (Kind::Append, 2),
        (Kind::Rename, 4),
        (Kind::Transaction, 5),
        (Kind::Range, 3),
        (Kind::Commit, 3),
        (Kind::Checkpoint, 2),
        (Kind::Compact, 3),
    ];

    fn draw_settings(generator: &mut Generator) -> Settings {
        Settings::swarm(&mut generator.dice)
    }

    fn start(settings: &Settings, injector: &Injector) -> Self {
        Self(settings.clone(), Backing::new(settings, injector))
    }

    fn medium(&self) -> &dyn Medium {
        self.1.medium()
    }

    fn durability(&self) -> Durability {
        match self.0.logging() {
            Some(ops::Durability::Synced) => Durability::EachWrite,
            _ => Durability::Prefix,
        }
    }

    fn open(&self, hooks: Hooks) -> Result<Arc<dyn Target>> {
        Ok(Arc::new(self.1.open::<Scheduled>(&self.0, hooks)?))
    }
}

impl Target for Art<Scheduled> {
    fn serve(&self, request: &Request) -> Result<Answer> {
        let old = match request {
            Request::Get { key } => self.get(&**key)?,
            Request::Put { key, value } => self.put(&**key, &**value)?,
            Request::Delete { key } => self.delete(&**key)?,
            Request::PutIfAbsent { key, value } => self.put_if_absent(&**key, &**value)?,
            Request::Append { key, value } => {
                let mut current = self.get(&**key)?;
                while let Some(old) = &current
                    && let new = [old, &value[..]].concat()
                    && let Swap::Refused(newer) =
                        self.compare_and_swap(&**key, Some(old), Some(&new))?
                {
                    current = newer;
                }
                current
            }
            Request::Rename { from, to } => match self.rename(&**from, &**to, true) {
                Err(Error::NotFound) => None,
                renamed => return renamed.map(|()| Answer::Done),
            },
            Request::Range { from, reverse, .. } => {
                let mut pairs = Vec::new();
                for entry in self.range().start_at(from.as_deref().unwrap_or_default()) {
                    let entry = entry?;
                    if !request.covers(entry.name()) {
                        break;
                    }
                    let value = entry.value().unwrap_or_default();
                    pairs.push((entry.name().into(), value.into()));
                }
                // It lists in one direction only.
                if *reverse {
                    pairs.reverse();
                }
                return Ok(Answer::Pairs(pairs));
            }
            Request::Write { .. } => unreachable!("it is not offered"),
            Request::Commit {} => return self.sync().map(|()| Answer::Done),
            Request::Checkpoint {} => return self.checkpoint().map(|()| Answer::Done),
            Request::Compact {} => return self.compact().map(|()| Answer::Done),
            Request::Transaction(request) => {
                let mut found = None;
                // `None` asks for a rollback.
                let ended = self.transaction(|txn| {
                    found = txn.get(&*request.read)?;
                    for (key, value) in request.changes(found.as_deref()) {
                        match value {
                            Some(value) => txn.put(&**key, &*value)?,
                            None => txn.delete(&**key)?,
                        };
                    }
                    (!request.rollback).then_some(()).ok_or(None::<Error>)
                });
                if let Err(Some(error)) = ended {
                    return Err(error);
                }
                found
            }
            Request::Evict {} => {
                return Err(Error::InvalidInput(format!("it cannot {request}")));
            }
        };
        Ok(Answer::Value(old.map(Bytes::from)))
    }
}
