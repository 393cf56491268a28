//! The subject that races the clients of a durable engine, under crashes and I/O errors.
//!
//! It judges answers, contents and recoveries. The engine's own subject checks its structure.

use std::marker::PhantomData;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use strum::VariantNames;
use treefall_core::engine::plan::Settings;
use treefall_core::linearize::{Answer, Contents, Durability, History, Judgement, Kind, Request};
use treefall_core::oracle::picture::Item;
use treefall_core::{
    Action, Actor, Adapter, AnyOracle, Bytes, Cause, Check, Draw, Generator, Halt, Io, MapOp, Op,
    Oracle, OwnOp, Picture, PlantedBug, Profile, Reply, Session, Step, Tally, Violation,
};
use treefall_disk::fault::{Effect, FaultKind};
use treefall_disk::{Injector, Medium};
use treefall_engine::harness::Hooks;
use treefall_engine::{Error, Result as EngineResult};

use super::{Clients, Race, Target, Workload};
use crate::profile;

/// An engine on its medium.
pub(crate) trait Racer: Sized + 'static {
    type Settings: Settings;

    /// What its clients can ask, each with its weight.
    const OFFERED: &[(Kind, u32)];

    fn draw_settings(generator: &mut Generator) -> Self::Settings;

    /// A blank medium.
    fn start(settings: &Self::Settings, injector: &Injector) -> Self;

    fn medium(&self) -> &dyn Medium;

    fn durability(&self) -> Durability;

    fn open(&self, hooks: Hooks) -> EngineResult<Arc<dyn Target>>;
}

pub(crate) struct Durable<R>(Profile, PhantomData<fn() -> R>);

impl<R> Durable<R> {
    /// With the faults of the engine's own subject, but for damage, which would excuse too much.
    pub(crate) fn like(mut profile: Profile, name: &str, about: &str) -> Self {
        (profile.name, profile.about) = (name.to_owned(), about.to_owned());
        profile.faults.retain(|&kind| kind != FaultKind::BitRot);
        profile.effects.retain(|&effect| effect != Effect::BitRot);
        (profile.bugs, profile.probes) = Default::default();
        Self(profile, PhantomData)
    }
}

#[derive(Clone, Debug, PartialEq, VariantNames, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum RaceOp {
    Race { clients: Clients },
}

impl Op for RaceOp {
    fn io(&self) -> Io {
        Io::Commits
    }

    fn plainer(self) -> Vec<Action<Self>> {
        let Self::Race { clients } = self;
        clients.plainer()
    }

    fn retimed(&self) -> Vec<Self> {
        let Self::Race { clients } = self;
        clients.retimed(|clients| Self::Race { clients })
    }
}

impl Draw<RaceOp> for Workload {
    fn next(&mut self, actor: Actor, generator: &mut Generator) -> Action<RaceOp> {
        match actor {
            Actor::Committer => MapOp::Commit {}.into(),
            Actor::Writer if generator.dice.one_in(2) => generator.put().into(),
            Actor::Reader if generator.dice.one_in(2) => MapOp::get(generator.key()).into(),
            _ => Action::Own(RaceOp::Race {
                clients: self.race(generator),
            }),
        }
    }
}

impl<R: Racer> Adapter for Durable<R> {
    type Settings = R::Settings;
    type Op = RaceOp;
    type Workload = Workload;

    fn profile(&self) -> &Profile {
        &self.0
    }

    fn admit(&self, step: &Step<RaceOp>) -> Result<(), String> {
        let clients = match &step.action {
            Action::Own(RaceOp::Race { clients }) => clients,
            Action::Map(op) => &Clients::alone(op.clone().into()),
            Action::Life(_) => return Ok(()),
        };
        let mut keys = clients.requests().flat_map(Request::keys);
        keys.try_for_each(|key| self.0.limits.admit_key(key))?;
        clients.admit(R::OFFERED)
    }

    fn draw_swarm(&self, generator: &mut Generator) -> (R::Settings, Workload) {
        generator.swarm_values(&[(8, 12), (40, 4), (200, 1)]);
        let settings = R::draw_settings(generator);
        (settings, Workload::swarm(generator, R::OFFERED))
    }

    fn start(
        &self,
        settings: R::Settings,
        _: Option<PlantedBug>,
        injector: &Injector,
    ) -> Box<dyn Session> {
        Box::new(DurableSession {
            racer: R::start(&settings, injector),
            oracle: Oracle::default(),
            hooks: Hooks::new(None),
            injector: injector.clone(),
            target: None,
            unreported: None,
            has_failed: false,
            is_poisoned: false,
            judged: Vec::new(),
            last_race: History::default(),
        })
    }
}

pub(crate) struct DurableSession<R> {
    racer: R,
    oracle: Oracle<Contents>,
    hooks: Hooks,
    injector: Injector,
    target: Option<Arc<dyn Target>>,
    /// What went wrong before the process died. The runner hears nothing from a step that dies.
    unreported: Option<Violation>,
    /// This handle has returned an error that may have poisoned it.
    has_failed: bool,
    is_poisoned: bool,
    /// The checks that have run since the tally last heard.
    judged: Vec<Check>,
    last_race: History,
}

impl<R: Racer> DurableSession<R> {
    fn race(&mut self, clients: &Clients) -> Result<Race, Halt> {
        let race = self.judged_race(clients);
        if self.injector.is_dead() {
            self.unreported = race.as_ref().err().cloned();
        }
        let race = race?;
        let is_poison = |error: &&Error| matches!(error, Error::Poisoned);
        let error = race.errors().min_by_key(is_poison);
        let halt = error.map(|error| self.halt(error));
        self.has_failed |= race.errors().any(|it| !matches!(it, Error::NoSpace));
        halt.map_or(Ok(race), Err)
    }

    fn judged_race(&mut self, clients: &Clients) -> Result<Race, Violation> {
        let target = self.target.as_ref();
        let target = target.expect("the runner opens the engine before it calls it");
        let race = Race::of(clients, target, &self.injector)?;
        let is_alone = clients.requests().nth(1).is_none();
        if !is_alone {
            self.last_race = race.history.clone();
        }
        let after = match is_alone || self.injector.is_dead() {
            true => None,
            false => Some(self.injector.suspend(|| contents(&**target))),
        };
        let after = after.transpose().map_err(|it| self.halt(&it).unexcused())?;
        self.judged.push(match is_alone {
            true => Check::Model,
            false => Check::Linearizability,
        });
        let judgement = Judgement::of(&race.history, &self.oracle.live, after.as_ref())?;
        let (is_acknowledged, states) = judgement.recoverable(self.racer.durability());
        self.oracle.live = after.unwrap_or_else(|| judgement.last());
        match is_acknowledged {
            true => self.oracle.acknowledge_one_of(states),
            false => states
                .into_iter()
                .for_each(|state| self.oracle.attempt(state)),
        }
        Ok(race)
    }

    fn halt(&mut self, error: &Error) -> Halt {
        let cause = match error {
            Error::Poisoned if self.has_failed => Cause::Poison,
            _ => Cause::Other,
        };
        self.is_poisoned |= cause == Cause::Poison;
        Halt::Error(cause, error.to_string())
    }
}

fn contents(target: &dyn Target) -> EngineResult<Contents> {
    Ok(match target.serve(&MapOp::range(None, None).into())? {
        Answer::Pairs(pairs) => pairs.into_iter().collect(),
        _ => Contents::new(),
    })
}

impl<R: Racer> Session for DurableSession<R> {
    fn oracle(&mut self) -> &mut dyn AnyOracle {
        &mut self.oracle
    }

    fn medium(&self) -> &dyn Medium {
        self.racer.medium()
    }

    fn open(&mut self) -> Result<(), Halt> {
        self.unreported.clone().map_or(Ok(()), Err)?;
        (self.has_failed, self.is_poisoned) = (false, false);
        let target = self.racer.open(self.hooks.clone());
        let target = target.map_err(|error| self.halt(&error))?;
        let found = self.injector.suspend(|| contents(&*target));
        self.target = Some(target);
        let found = found.map_err(|error| self.halt(&error))?;
        Ok(self.oracle.recovered(found, false)?)
    }

    fn close(&mut self) -> Result<(), Halt> {
        self.target = None;
        Ok(())
    }

    fn map_op(&mut self, op: &MapOp) -> Result<Reply, Halt> {
        let race = self.race(&Clients::alone(op.clone().into()))?;
        Ok(race.history.replies().pop().unwrap_or(Reply::Skipped))
    }

    fn own_op(&mut self, op: &OwnOp) -> Result<Reply, Halt> {
        let RaceOp::Race { clients } = op.typed();
        Ok(Reply::Many(self.race(clients)?.history.replies()))
    }

    fn carry_on(&mut self) -> Result<bool, Violation> {
        Ok(!self.is_poisoned)
    }

    fn check(&mut self, tally: &mut Tally) -> Result<(), Halt> {
        self.judged.drain(..).for_each(|check| tally.ran(check, ()));
        Ok(())
    }

    fn emptying(&self) -> Vec<Action> {
        MapOp::deleting(self.oracle.live.keys()).collect()
    }

    fn compacting(&self) -> Vec<Action> {
        let clients = Clients::alone(Request::Compact {});
        vec![Action::own(RaceOp::Race { clients })]
    }

    fn picture(&self) -> Picture {
        let item = |(key, value): (&Bytes, &Bytes)| Item {
            name: key.to_string(),
            contents: value.to_string(),
            state: "keys".to_owned(),
        };
        Picture {
            race: self.last_race.picture(),
            ..self.oracle.live.iter().map(item).collect()
        }
    }

    fn probes(&self) -> Vec<&'static str> {
        profile::reached(&self.hooks)
    }
}
