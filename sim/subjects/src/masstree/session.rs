//! One run of a MassTree.

use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use treefall_core::linearize::{Answer, Contents, Judgement, Request};
use treefall_core::{Cause, Check, Halt, MapOp, Oracle, Picture, Reply, Session, Tally, bound};
use treefall_disk::fault::Survival;
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::{Bug, Hooks};

use super::map;
use super::{Ends, Ledger, Map, MassOp, RACED, Settings, Span, Values, checks, picture};
use crate::profile;
use crate::race::{Clients, Race};

pub(crate) struct MassSession {
    settings: Settings,
    hooks: Hooks,
    injector: Injector,
    ledger: Arc<Ledger>,
    map: Arc<dyn Map>,
    /// A race has been judged since the tally last heard.
    has_raced: bool,
}

impl MassSession {
    pub(super) fn new(settings: Settings, bug: Option<Bug>, injector: Injector) -> Self {
        let (hooks, ledger) = (Hooks::new(bug), Arc::default());
        Self {
            map: map::new(settings, hooks.clone(), &ledger),
            settings,
            hooks,
            injector,
            ledger,
            has_raced: false,
        }
    }

    fn request(&self, request: &Request, model: &mut Contents) -> Result<Reply, Halt> {
        let found = self.map.serve(request);
        let found = found.map_err(|error| Halt::Error(Cause::Other, error.to_string()))?;
        match (request.apply(model), &found) {
            (Answer::Pairs(expected), Answer::Pairs(found)) => {
                Check::Model.same_items("the range", &expected, found)?;
            }
            (expected, found) => Check::Model.same("the answer", &expected, found)?,
        }
        Ok(found.into())
    }

    fn scan(&self, span: Span<'_>, ends: Ends, model: &Contents) -> Result<Reply, Halt> {
        let covers = |key: &[u8]| match span {
            Span::Between(from, to) => RangeBounds::<[u8]>::contains(&(from, to), key),
            Span::Prefix(prefix) => key.starts_with(prefix),
        };
        let expected = ends.drain(model.clone().into_iter().filter(|(key, _)| covers(key)));
        let found = self.map.scan(span, ends);
        Check::Model.same_items("the scan", &expected, &found)?;
        Ok(Answer::Pairs(found).into())
    }

    fn race(&mut self, clients: &Clients, model: &mut Contents) -> Result<Reply, Halt> {
        self.injector.probe(RACED);
        self.has_raced = true;
        let race = Race::of(clients, &self.map, &self.injector)?;
        if let Some(error) = race.errors().next() {
            return Err(Halt::Error(Cause::Other, error.to_string()));
        }
        let everything = Span::Between(Bound::Unbounded, Bound::Unbounded);
        let after = Contents::from_iter(self.map.scan(everything, Ends::Front));
        Judgement::of(&race.history, model, Some(&after))?;
        *model = after;
        Ok(Reply::Many(race.history.replies()))
    }
}

impl Session for MassSession {
    type Op = MassOp;
    type Model = Contents;

    fn medium(&self) -> &dyn Medium {
        &Memory
    }

    fn open(&mut self, _: &mut Oracle<Contents>) -> Result<(), Halt> {
        Ok(())
    }

    fn close(&mut self) -> Result<(), Halt> {
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp, oracle: &mut Oracle<Contents>) -> Result<Reply, Halt> {
        self.request(&op.clone().into(), &mut oracle.live)
    }

    fn own_op(&mut self, op: &MassOp, oracle: &mut Oracle<Contents>) -> Result<Reply, Halt> {
        let model = &mut oracle.live;
        match op.clone() {
            MassOp::PutIfAbsent { key, value } => {
                self.request(&Request::PutIfAbsent { key, value }, model)
            }
            MassOp::Append { key, value } => self.request(&Request::Append { key, value }, model),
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
                self.scan(span, ends, model)
            }
            MassOp::Prefix { key, ends } => self.scan(Span::Prefix(&key), ends, model),
            MassOp::Race { clients } => self.race(&clients, model),
        }
    }

    fn check(&mut self, oracle: &Oracle<Contents>, tally: &mut Tally) -> Result<(), Halt> {
        if std::mem::take(&mut self.has_raced) {
            tally.ran(Check::Linearizability, ());
        }
        let survey = tally.ran(Check::NoDangling, self.map.survey());
        let lines = self.ledger.lines();
        let width = u8::from(self.settings.width).into();
        checks::structure(&survey, width, tally)?;
        tally.ran(
            Check::Model,
            checks::contents(&survey, &lines, &oracle.live),
        )?;
        if self.settings.values == Values::Shared {
            tally.ran(Check::Drops, checks::drops(Some(&survey), &lines))?;
        }
        Ok(())
    }

    /// This is the last step, so the tree can be dropped to see what becomes of its values.
    fn check_at_rest(&mut self, _: &mut Oracle<Contents>, tally: &mut Tally) -> Result<(), Halt> {
        self.map = map::new(self.settings, Hooks::default(), &Arc::default());
        if self.settings.values == Values::Shared {
            tally.ran(Check::Drops, checks::drops(None, &self.ledger.lines()))?;
        }
        Ok(())
    }

    fn picture(&self, _: &Oracle<Contents>) -> Picture {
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
    fn rot(&self, _: u32) {}
    fn is_damaged(&self) -> bool {
        false
    }
    fn heal(&self) {}
}
