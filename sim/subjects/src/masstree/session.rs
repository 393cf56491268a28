//! One run of a MassTree.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use treefall_core::linearize::{Answer, Contents, Judgement, Request};
use treefall_core::{
    AnyOracle, Cause, Check, Halt, MapOp, Oracle, OwnOp, Picture, Reply, Session, Tally, bound,
};
use treefall_disk::fault::Survival;
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::Hooks;

use super::{Ends, Ledger, Map, MassOp, RACED, Settings, Span, Values, checks, map, picture};
use crate::profile;
use crate::race::{Clients, Race};

pub(crate) struct MassSession {
    settings: Settings,
    oracle: Oracle<Contents>,
    hooks: Hooks,
    injector: Injector,
    ledger: Arc<Ledger>,
    map: Arc<dyn Map>,
    /// A race has been judged since the tally last heard.
    has_raced: bool,
}

impl MassSession {
    pub(super) fn new(settings: Settings, hooks: Hooks, injector: &Injector) -> Self {
        let ledger = Arc::default();
        Self {
            map: map::new(settings, hooks.clone(), &ledger),
            settings,
            oracle: Oracle::default(),
            hooks,
            injector: injector.clone(),
            ledger,
            has_raced: false,
        }
    }

    fn request(&mut self, request: &Request) -> Result<Reply, Halt> {
        let found = self.map.serve(request);
        let found = found.map_err(|error| Halt::Error(Cause::Other, error.to_string()))?;
        match (request.apply(&mut self.oracle.live), &found) {
            (Answer::Pairs(expected), Answer::Pairs(found)) => {
                Check::Model.same_items("the range", &expected, found)?;
            }
            (expected, found) => Check::Model.same("the answer", &expected, found)?,
        }
        Ok(found.into())
    }

    fn scan(&self, span: Span<'_>, ends: Ends) -> Result<Reply, Halt> {
        let covers = |key: &[u8]| match span {
            Span::Between(from, to) => RangeBounds::<[u8]>::contains(&(from, to), key),
            Span::Prefix(prefix) => key.starts_with(prefix),
        };
        let expected = ends.drain(
            self.oracle
                .live
                .clone()
                .into_iter()
                .filter(|(key, _)| covers(key)),
        );
        let found = self.map.scan(span, ends);
        Check::Model.same_items("the scan", &expected, &found)?;
        Ok(Answer::Pairs(found).into())
    }

    fn race(&mut self, clients: &Clients) -> Result<Reply, Halt> {
        self.injector.probe(RACED);
        self.has_raced = true;
        let race = Race::of(clients, &self.map, &self.injector)?;
        if let Some(error) = race.errors().next() {
            return Err(Halt::Error(Cause::Other, error.to_string()));
        }
        let everything = Span::Between(Bound::Unbounded, Bound::Unbounded);
        let after = Contents::from_iter(self.map.scan(everything, Ends::Front));
        Judgement::of(&race.history, &self.oracle.live, Some(&after))?;
        self.oracle.live = after;
        Ok(Reply::Many(race.history.replies()))
    }
}

impl Session for MassSession {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        &Memory
    }

    fn open(&mut self) -> Result<(), Halt> {
        Ok(())
    }

    fn close(&mut self) -> Result<(), Halt> {
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        self.request(&op.clone().into())
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        let op: &MassOp = op.typed();

        match op.clone() {
            MassOp::PutIfAbsent { key, value } => {
                self.request(&Request::PutIfAbsent { key, value })
            }
            MassOp::Append { key, value } => self.request(&Request::Append { key, value }),
            MassOp::Scan {
                from,
                to,
                after,
                through,
                ends,
            } => {
                let span = Span::Between(
                    bound(from.as_deref(), !after),
                    bound(to.as_deref(), through),
                );
                self.scan(span, ends)
            }
            MassOp::Prefix { key, ends } => self.scan(Span::Prefix(&key), ends),
            MassOp::Race { clients } => self.race(&clients),
        }
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        if std::mem::take(&mut self.has_raced) {
            tally.ran(Check::Linearizability, ());
        }
        let survey = tally.ran(Check::NoDangling, self.map.survey());
        let lines = self.ledger.lines();
        let width = u8::from(self.settings.width).into();
        checks::structure(&survey, width, tally)?;
        let verdict = checks::contents(&survey, &lines, &self.oracle.live);
        tally.ran(Check::Model, verdict)?;
        if self.settings.values == Values::Shared {
            tally.ran(Check::Drops, checks::drops(Some(&survey), &lines))?;
        }
        Ok(())
    }

    /// This is the last step, so the tree can be dropped to see what becomes of its values.
    fn check_at_rest(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        self.map = map::new(self.settings, Hooks::default(), &Arc::default());
        if self.settings.values == Values::Shared {
            tally.ran(Check::Drops, checks::drops(None, &self.ledger.lines()))?;
        }
        Ok(())
    }

    fn picture(&self) -> Picture {
        let survey = self.map.survey();
        picture::of(&survey)
    }

    fn probes(&self) -> Vec<&'static str> {
        profile::reached(&self.hooks)
    }
}

/// The medium of an engine that stores nothing, on which nothing has any effect.
struct Memory;

impl Medium for Memory {
    fn lose_power(&self, _: &Survival) {}
    fn kill_process(&self) {}
    fn write_back(&self, _: u32) {}
    fn drop_cache(&self) {}
}
